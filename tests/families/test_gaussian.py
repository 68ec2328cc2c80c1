"""Continuous responses. test_every_family.py has what they share with the other families."""

import numpy as np
import pandas as pd
import pytest
import torch
from designs import measurements
from floor import metropolis
from scipy import integrate, stats
from scipy.special import logsumexp

from torchgom import GoM, GoMWarning, InputError, metrics
from torchgom.sklearn import GoMTransformer

each_method = pytest.mark.parametrize("method", ["spectral", "bayes"])


def fit(responses, covariates=None, k=3, method="bayes"):
    return GoM(k, family="gaussian", method=method).fit(responses, covariates)


@pytest.mark.parametrize("concentration", [0.3, 1.0])
def test_the_error_is_near_the_floor_and_the_means_are_in_the_datas_units(concentration):
    truth = measurements(1000, 20, concentration=concentration, seed=5)

    def log_likelihood(points):
        return -(((truth.responses - points @ truth.item_probs.T) / truth.sds) ** 2).sum(1) / 2

    model = fit(truth.responses)
    order = truth.order(model.memberships_)
    assert truth.error(model.memberships_) < 1.05 * truth.error(
        metropolis(log_likelihood, 1000, 3, concentration, 2000)
    )
    assert np.abs((model.item_probs_.numpy()[:, order] - truth.item_probs) / truth.sds[:, None]).mean() < 0.15
    lower, upper = (end.numpy()[:, order] for end in model.membership_intervals(0.9))
    assert 0.85 < ((lower <= truth.memberships) & (truth.memberships <= upper)).mean() < 0.94


@each_method
def test_the_columns_units_and_origins_do_not_matter(method):
    responses, units = measurements(300, 10).responses, np.geomspace(1e-3, 1e3, 10) * (-1) ** np.arange(10)
    model, other = fit(responses, method=method), fit(responses * units + 1e4, method=method)
    torch.testing.assert_close(other.memberships_, model.memberships_, atol=1e-4, rtol=0)
    wanted = model.predict_proba(responses).numpy()
    np.testing.assert_allclose((other.predict_proba(responses * units + 1e4).numpy() - 1e4) / units, wanted, rtol=1e-3)


@each_method
def test_covariates_help_and_gaps_are_predicted_almost_as_well_as_the_noise_allows(method):
    truth = measurements(600, 12, noise=1.5)
    hidden = np.random.default_rng(0).random(truth.responses.shape) < 0.2
    responses = np.where(hidden, np.nan, truth.responses)
    model, alone = fit(responses, truth.covariates, method=method), fit(responses, method=method)
    assert truth.error(model.memberships_) < 0.75 * truth.error(alone.memberships_)
    errors = (model.predict_proba(responses, truth.covariates).numpy() - truth.responses) / truth.sds
    assert (errors[hidden] ** 2).mean() < 1.15


def test_bayes_improves_on_spectral_with_far_more_columns_than_subjects():
    truth = measurements(100, 2000, noise=4.0)
    spectral, bayes = (fit(truth.responses.astype("float32"), method=x).memberships_ for x in ("spectral", "bayes"))
    assert truth.error(bayes) < truth.error(spectral) < 0.06


@each_method
def test_the_corners_of_a_triangle_are_found_from_two_columns(method):
    rng, corners = np.random.default_rng(0), np.array([[0.0, 4, 1], [0, 1, 3]])
    points = rng.dirichlet([0.5] * 3, 500) @ corners.T + rng.normal(0, 0.05, (500, 2))
    assert metrics.mae(fit(points, method=method).item_probs_, corners) < 0.1


def test_log_prob_is_a_density_in_the_datas_units():
    truth = measurements(400, 8)
    model, rows = fit(truth.responses), truth.responses[:20]
    grid = np.full((2001, 8), np.nan)
    grid[:, 2] = truth.responses[:, 2].mean() + truth.responses[:, 2].std() * np.linspace(-8, 8, len(grid))
    assert integrate.trapezoid(model.log_prob(grid).exp().numpy(), grid[:, 2]) == pytest.approx(1, abs=1e-4)

    points = np.random.default_rng(0).dirichlet(model.diagnostics()["convergence"]["concentration"], 20_000)
    sds = (model.fitted.state["response_log_variance"] / 2).exp().numpy() * truth.responses.std(0, ddof=1)
    logs = stats.norm.logpdf(rows[:, None], points @ model.item_probs_.numpy().T, sds).sum(2)
    np.testing.assert_allclose(model.log_prob(rows), logsumexp(logs, axis=1) - np.log(len(points)), atol=0.15)
    np.testing.assert_allclose(sds, truth.sds, rtol=0.15)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
def test_whole_scores_with_dozens_of_levels_are_not_taken_for_categories_in_silence(container):
    scores = np.round(30 + 6 * stats.zscore(measurements(300, 6).responses))
    with pytest.warns(GoMWarning, match='family="gaussian"'):
        GoM(3).fit(container(scores))


def test_the_transformer_takes_negative_values():
    responses = stats.zscore(measurements(100, 6).responses)
    assert GoMTransformer(3, family="gaussian").fit_transform(responses).shape == (100, 3)


def test_columns_that_hold_no_measurement_are_refused():
    frame = pd.DataFrame(measurements(50, 4).responses).add_prefix("v")
    with pytest.raises(InputError, match="these are not: 'site'"):
        fit(frame.assign(site="north"))
    with pytest.warns(GoMWarning, match="constant"), pytest.raises(InputError, match="nothing to fit"):
        fit(frame * 0)
