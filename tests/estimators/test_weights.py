"""Very uneven sampling weights under `bayes`. tests/families/test_every_family.py has them for each family."""

import numpy as np
import pytest
import torch

from torchgom import GoM, InputError, simulate
from torchgom.estimators.spectral import prediction
from torchgom.metrics import mae


def test_a_few_heavy_subjects_do_not_break_the_fit_and_the_trimming_is_told():
    data, weights = simulate(1000, 50, 5, 3, seed=1), np.random.default_rng(1).lognormal(0, 1.5, 1000)
    spectral, bayes = (
        GoM(3, method=method).fit(data.responses, data.covariates, sample_weight=weights)
        for method in ("spectral", "bayes")
    )
    assert mae(bayes.memberships_, data.memberships) < 0.8 * mae(spectral.memberships_, data.memberships)
    assert "trimmed" in bayes.diagnostics()["warnings"][0]


def test_mild_weights_are_used_as_they_are():
    data, weights = simulate(1000, 30, 0), np.random.default_rng(0).lognormal(0, 0.6, 1000)
    assert GoM(3, method="bayes").fit(data.responses, sample_weight=weights).diagnostics()["warnings"] == []


@pytest.mark.parametrize("n_heavy", [100, 300])
def test_weights_that_choose_between_two_populations_are_not_trimmed_away(n_heavy):
    heavy, light = simulate(n_heavy, 50, 0, seed=1), simulate(1000 - n_heavy, 50, 0, seed=2)
    weights = np.where(np.arange(1000) < n_heavy, 1, 1e-3) * np.random.default_rng(0).uniform(0.9, 1.1, 1000)
    model = GoM(3, method="bayes").fit(torch.cat([heavy.responses, light.responses]), sample_weight=weights)
    alone = GoM(3, method="bayes").fit(heavy.responses)
    assert mae(model.item_probs_, heavy.item_probs) < 1.1 * mae(alone.item_probs_, heavy.item_probs)


def test_a_fit_that_is_not_finite_is_an_error(monkeypatch):
    monkeypatch.setattr(prediction, "_for_new_subjects", lambda covariance, *_: covariance * torch.nan)
    with pytest.raises(InputError, match="not finite"):
        GoM(3).fit(simulate(100, 20, 0).responses)
