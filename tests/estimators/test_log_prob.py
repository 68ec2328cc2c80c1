"""The marginal likelihood of a `bayes` fit."""

from itertools import product

import numpy as np
import pytest
import torch
from designs import counts, genotypes
from samples import of_family
from scipy import sparse, stats
from scipy.special import logsumexp

from torchgom import GoM, InputError, simulate
from torchgom import _tuning as tuning
from torchgom.families import family_named

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")


@pytest.mark.parametrize("width", [5, 400])
@pytest.mark.parametrize(
    ("name", "link"), [("categorical", "identity"), ("categorical", "logit"), ("dosage", "identity")]
)
def test_the_probabilities_of_all_patterns_add_up_to_one(name, link, width):
    """Of five items. Any others are gaps, so that the fits by expectation propagation are tried too."""
    responses, covariates, _ = of_family(family_named(name, link, "bayes"), 300, width)
    model = GoM(3, 0.3, family=name, link=link, method="bayes").fit(responses, covariates)
    levels = [np.unique(column[~np.isnan(column)]) for column in responses.T[:5]]
    patterns = np.pad(list(product(*levels)), [(0, 0), (0, width - 5)], constant_values=np.nan)
    for given in (covariates[0], [np.nan, 3, -3], np.full(3, np.nan)):
        total = model.log_prob(patterns, np.tile(given, (len(patterns), 1))).exp().sum()
        assert float(total) == pytest.approx(1, abs=1e-6)


def test_the_probabilities_of_all_ways_to_share_out_a_total_add_up_to_one():
    model = GoM(3, family="counts", method="bayes").fit(counts(300, 4, depth=30).responses)
    patterns = np.array([row for row in product(range(7), repeat=4) if sum(row) == 6], float)
    assert float(model.log_prob(patterns).exp().sum()) == pytest.approx(1, abs=1e-6)


def by_monte_carlo(model, log_likelihood):
    points = np.random.default_rng(0).dirichlet(model.diagnostics()["convergence"]["concentration"], 40_000)
    return logsumexp(log_likelihood(points @ model.item_probs_.numpy().T), axis=1) - np.log(len(points))


@pytest.mark.parametrize(("n_items", "largest_error"), [(15, 0.1), (500, 0.5)])
def test_answers_have_the_log_probability_of_a_plain_integral(n_items, largest_error):
    """A sharp posterior covers few of the fit's points."""
    data = simulate(400, n_items, 0, concentration=0.6, dtype=torch.float64)
    model, rows = GoM(3, method="bayes").fit(data.responses), data.responses[10:40].numpy()
    wanted = by_monte_carlo(model, lambda p: rows @ np.log(p).T + (1 - rows) @ np.log1p(-p).T)
    errors = np.abs(model.log_prob(rows).numpy() - wanted)
    assert errors.mean() < 0.1
    assert errors.max() < largest_error


def test_wide_counts_and_genotypes_have_the_log_probability_of_a_plain_integral():
    rows = counts(300, 200, depth=300).responses
    model = GoM(3, family="counts", method="bayes").fit(rows)
    rows = np.vstack([rows[:30], 2 * np.eye(3, 200, 7)])  # the last have too few counts for a Gaussian posterior
    orderings = [stats.multinomial.logpmf(row, row.sum(), [1 / 200] * 200) + row.sum() * np.log(200) for row in rows]
    wanted = by_monte_carlo(model, lambda p: rows @ np.log(p).T) + orderings
    np.testing.assert_allclose(model.log_prob(rows), wanted, atol=0.4)
    assert float(model.log_prob(np.zeros((1, 200)))) == pytest.approx(0, abs=1e-9)
    torch.testing.assert_close(model.log_prob(sparse.csr_array(rows)), model.log_prob(rows))

    rows = genotypes(200, 600).responses
    model = GoM(3, family="dosage", method="bayes").fit(rows)
    rows = rows[:30]
    wanted = by_monte_carlo(model, lambda p: rows @ np.log(p).T + (2 - rows) @ np.log1p(-p).T)
    np.testing.assert_allclose(model.log_prob(rows), wanted + np.log(2) * (rows == 1).sum(1), atol=0.4)


@pytest.mark.parametrize("n_items", [15, 500])
def test_it_is_differentiable_takes_any_leading_shape_and_gives_gaps_nothing(n_items):
    data = simulate(300, n_items, 3, dtype=torch.float64)
    model = GoM(3, 0.5, method="bayes").fit(data.responses, data.covariates)
    responses, covariates = data.responses[:6], data.covariates[:6].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.log_prob(responses, x), covariates, atol=1e-4, fast_mode=True)
    logs = model.log_prob(responses.view(2, 3, -1), covariates.view(2, 3, -1))
    torch.testing.assert_close(logs, model.log_prob(responses, covariates).view(2, 3))
    assert model.log_prob(responses * torch.nan, covariates).abs().max() < 1e-9


def test_wide_posteriors_under_a_fit_by_ep_take_the_points(monkeypatch):
    """On steep items, EP's estimate is too high."""
    monkeypatch.setattr(tuning, "COARSEST", 1e-9)
    rng = np.random.default_rng(0)
    odds = rng.dirichlet([0.25] * 8, 500) @ rng.normal(0, 10, (8, 24))
    responses = (odds + rng.logistic(size=odds.shape) > 0).astype(float)
    model = GoM(8, method="bayes", link="logit").fit(responses)
    assert (model.fitted.choices["quadrature"], model.fitted.choices["points_suffice"]) == (False, True)
    points = torch.tensor(rng.dirichlet(model.fitted.state["concentration"], 40_000))
    probs, rows = model.fitted.estimator.likelihood(model.fitted.parameters).mean(points).numpy(), responses[:150]
    wanted = logsumexp(rows @ np.log(probs).T + (1 - rows) @ np.log1p(-probs).T, axis=1) - np.log(len(points))
    on_points = model.log_prob(rows).numpy() - wanted
    model.fitted.choices["points_suffice"] = False
    assert abs(on_points.mean()) < 0.1 < (model.log_prob(rows).numpy() - wanted).mean()


def test_bic_picks_the_true_number_of_profiles():
    responses = simulate(1500, 30, 0, concentration=0.4).responses
    assert min((2, 3, 4), key=lambda k: GoM(k, method="bayes").fit(responses).diagnostics()["bic"]) == 3


@pytest.mark.parametrize("method", ["spectral", "jml"])
def test_a_method_with_no_prior_says_which_has_one(method):
    responses = simulate(100, 20, 0).responses
    model = GoM(3, method=method).fit(responses)
    assert model.diagnostics()["bic"] is None
    with pytest.raises(InputError, match='method="bayes"'):
        model.log_prob(responses)
