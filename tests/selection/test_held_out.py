"""Every held-out figure is what hiding answers and calling `predict_proba` gives."""

import numpy as np
import pytest
import torch
from samples import arrays, encoded

from torchgom import GoM, InputError
from torchgom.families.folds import EntryFold

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
each_method = pytest.mark.parametrize("method", ["spectral", "bayes", "jml"])


def short_test(seed=0):
    """Few items and gaps, where filling the held-out answers with zeros does the most harm."""
    return arrays(600, 8, 3, 3, missing=0.15, concentration=0.3, seed=seed)


def hidden_in(responses, fold):
    (own,) = EntryFold.several(encoded(responses).data.responses, [fold], 5, seed=0)
    return (own.kept(slice(None)) == 0).numpy() & ~np.isnan(responses)


@each_method
def test_the_reported_error_is_that_of_a_fit_with_the_answers_hidden(method):
    responses, covariates = short_test()
    hidden = hidden_in(responses, 0)
    training = np.where(hidden, np.nan, responses)
    errors = (
        GoM(3, 0.4, method=method).fit(training, covariates).predict_proba(training, covariates).numpy() - responses
    )
    model = GoM(3, 0.4, method=method).fit(responses, covariates)
    reported = model.diagnostics(responses, covariates)["held_out"]
    assert reported["brier"] == pytest.approx((errors[hidden] ** 2).mean(), rel=1e-6)
    assert reported["mae"] == pytest.approx(np.abs(errors[hidden]).mean(), rel=1e-6)
    assert reported["item_means_brier"] == pytest.approx(((np.nanmean(training, 0) - responses)[hidden] ** 2).mean())
    assert model.diagnostics()["held_out"] in (None, pytest.approx(reported))


@each_method
def test_the_score_is_the_mean_log_probability_under_predict_proba(method):
    model, (responses, covariates) = GoM(3, 0.4, method=method).fit(*short_test()), short_test()
    weights, logs = np.random.default_rng(0).uniform(0, 2, len(responses)), np.full_like(responses, np.nan)
    for fold in range(5):
        hidden = hidden_in(responses, fold)
        probs = model.predict_proba(np.where(hidden, np.nan, responses), covariates).numpy()
        logs[hidden] = np.log(np.where(responses == 1, probs, 1 - probs))[hidden]
    assert model.score(responses, covariates) == pytest.approx(np.nanmean(logs), rel=1e-6)
    weighted = np.nansum(weights[:, None] * logs) / (weights[:, None] * np.isfinite(logs)).sum()
    assert model.score(responses, covariates, sample_weight=weights) == pytest.approx(weighted, rel=1e-6)


def test_a_fold_of_the_sweep_learns_nothing_from_the_answers_that_it_hides():
    """So its MAE is linear in them: with them all 0 and with them all 1, the two add up to 1."""
    responses, covariates = short_test()
    hidden, grid = hidden_in(responses, 0), [0, 0.3]
    zeros, ones = (GoM(3, grid).fit(np.where(hidden, x, responses), covariates).cv_.mae[0] for x in (0, 1))
    torch.testing.assert_close(zeros + ones, torch.ones_like(ones), atol=1e-4, rtol=0)


def test_subjects_with_no_answer_have_no_score():
    responses, covariates = short_test()
    with pytest.raises(InputError, match="no response to score"):
        GoM(3, 0.4).fit(responses, covariates).score(responses * np.nan, covariates)
