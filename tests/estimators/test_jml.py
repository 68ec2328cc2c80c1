"""Joint maximum likelihood."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torchgom import GoM, GoMWarning, simulate
from torchgom import _tuning as tuning
from torchgom.encoding.observations import Groups
from torchgom.estimators.jml import most_likely_memberships
from torchgom.families.categorical import Categorical
from torchgom.metrics import mae


def fit(*data, k=3, weights=None):
    return GoM(k, method="jml").fit(*data, sample_weight=weights)


def history(model):
    return np.array(model.diagnostics()["convergence"]["log_likelihood"])


def scores_under(item_probs, responses):
    items = Groups(torch.arange(len(item_probs)), len(item_probs), len(item_probs))
    return most_likely_memberships(Categorical().likelihood(items, item_probs, {}), responses)


def awkward():
    return simulate(120, 30, 2, n_levels=3, missing=0.2, seed=3, dtype=torch.float64)


def test_the_likelihood_rises_to_that_of_the_result():
    truth = awkward()
    model = fit(truth.responses)
    probs = (model.memberships_ @ model.item_probs_.T).view(120, 30, 3)
    chosen = probs.gather(2, truth.responses.nan_to_num().long()[..., None])[..., 0]
    values = history(model)
    assert (np.diff(values) >= 0).all()
    assert values[-1] > values[0]
    assert values[-1] == pytest.approx(float(chosen[~truth.responses.isnan()].log().sum()))
    torch.testing.assert_close(probs.sum(2), torch.ones(120, 30, dtype=torch.float64))


def test_a_long_test_does_not_underflow():
    truth = simulate(60, 5000, 0)
    model = fit(truth.responses)
    assert np.isfinite(history(model)).all()
    assert (np.diff(history(model)) >= 0).all()
    assert history(model)[-1] / 60 < np.log(np.finfo(float).tiny)
    assert mae(model.memberships_, truth.memberships) < 0.1


def test_it_is_more_accurate_than_its_start():
    truth = simulate(1000, 100, 0)
    start = GoM(3).fit(truth.responses)
    assert mae(fit(truth.responses).memberships_, truth.memberships) < mae(start.memberships_, truth.memberships)


def test_scores_match_a_general_optimiser():
    truth = simulate(12, 40, 0, 4, missing=0.2, concentration=0.3, dtype=torch.float64)
    scores = scores_under(truth.item_probs, truth.responses)
    probs = truth.item_probs.numpy()
    for row, found in zip(truth.responses.numpy(), scores, strict=True):
        chosen = np.vstack([probs[row == 1], 1 - probs[row == 0]])
        best = minimize(
            lambda point, chosen=chosen: -np.log(chosen @ point).sum(),
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints={"type": "eq", "fun": lambda point: point.sum() - 1},
            tol=1e-12,
        )
        np.testing.assert_allclose(found, best.x, atol=2e-3)


def test_scores_have_exact_gradients_and_none_for_gaps():
    truth = simulate(4, 12, 0, missing=0.2, dtype=torch.float64)
    responses = (0.1 + 0.8 * truth.responses).requires_grad_()

    def score(values):
        return scores_under(truth.item_probs, values)

    assert torch.autograd.gradcheck(score, responses)
    assert torch.equal(torch.autograd.grad(score(responses)[:, 0].sum(), responses)[0] == 0, responses.isnan())


def test_training_rows_are_scored_nearly_as_they_were_fitted():
    truth = awkward()
    model = fit(truth.responses)
    assert (model.transform(truth.responses) - model.memberships_).abs().max() < 0.02


def test_covariates_are_regressed_on_the_memberships_and_do_not_move_them():
    truth = awkward()
    model = fit(truth.responses, truth.covariates)
    torch.testing.assert_close(model.memberships_, fit(truth.responses).memberships_, atol=1e-3, rtol=0)
    for column, means in zip(truth.covariates.T, model.covariate_means_, strict=True):
        seen = ~column.isnan()
        torch.testing.assert_close(means, torch.linalg.lstsq(model.memberships_[seen], column[seen]).solution)


def test_an_alpha_has_no_effect_and_says_so():
    truth = awkward()
    with pytest.warns(GoMWarning, match="uses none, so it has no effect"):
        model = GoM(3, 2.0, method="jml").fit(truth.responses, truth.covariates)
    assert model.alpha_ == 0
    assert torch.equal(model.memberships_, fit(truth.responses, truth.covariates).memberships_)


def test_running_out_of_iterations_warns(monkeypatch):
    monkeypatch.setattr(tuning, "JML_ITERATIONS", 3)
    with pytest.warns(GoMWarning, match="had not converged after 3 iterations"):
        model = fit(simulate(100, 20, 0).responses)
    assert not model.diagnostics()["converged"]
