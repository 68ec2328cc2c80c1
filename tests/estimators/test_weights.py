"""Very uneven sampling weights under `bayes`. tests/families/test_every_family.py has them for each family."""

import numpy as np
import pytest
import torch

from torchgom import GoM, GoMWarning, InputError, simulate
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


@pytest.mark.parametrize("weight", [30.5, 1500.5, 1e6])
def test_one_subject_who_outweighs_many_costs_nothing(weight):
    data, weights = simulate(1000, 50, 0, seed=1), np.ones(1000)
    weights[0] = weight
    weights *= np.random.default_rng(0).uniform(0.9, 1.1, 1000)
    plain, weighted = (GoM(3, method="bayes").fit(data.responses, sample_weight=x) for x in (None, weights))
    assert mae(weighted.memberships_, data.memberships) < 1.05 * mae(plain.memberships_, data.memberships)


def test_very_uneven_whole_weights_warn_that_they_count_rows_and_the_remedy_works():
    data, weights = simulate(600, 50, 0), np.ceil(np.random.default_rng(0).lognormal(1, 1.5, 600))
    with pytest.warns(GoMWarning, match="add 0.01 to each"):
        GoM(3, method="bayes").fit(data.responses, sample_weight=weights)
    spectral, bayes = (
        GoM(3, method=x).fit(data.responses, sample_weight=weights + 0.01) for x in ("spectral", "bayes")
    )
    assert mae(bayes.memberships_, data.memberships) < mae(spectral.memberships_, data.memberships)


def test_a_table_of_patterns_and_their_counts_does_not_warn(recwarn):
    patterns, counts = simulate(3000, 6, 0, 2, concentration=0.2).responses.unique(dim=0, return_counts=True)
    GoM(2, method="bayes").fit(patterns, sample_weight=counts)
    assert not [warning for warning in recwarn if "whole numbers" in str(warning.message)]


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
