"""One suite for every family. A new one joins it by an entry in `samples.DRAWS`."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import torch
from samples import encoded, of_family
from torch.autograd import grad

from torchgom import GoM
from torchgom import _tuning as tuning
from torchgom.estimators.bayes.quadratic import Passes
from torchgom.families import FAMILIES
from torchgom.families.likelihood import EVERY_COLUMN, PenaltyTerms
from torchgom.linalg.simplex import on_plane
from torchgom.metrics import align, mae

pytestmark = pytest.mark.filterwarnings("ignore::torchgom.GoMWarning")
close = partial(torch.testing.assert_close, atol=1e-6, rtol=1e-6)


@pytest.fixture(params=FAMILIES, ids=lambda family: f"{family.name}-{family.link}")
def family(request):
    return request.param


@pytest.fixture
def at_a_point(family, monkeypatch):
    """The logit link's derivatives are otherwise averaged over a least variance of η."""
    fitted(family)
    monkeypatch.setattr(tuning, "LEAST_LOGIT_VARIANCE", 1e-9)


def model_of(family, method="bayes", alpha=0.3):
    return GoM(3, alpha, family=family.name, link=family.link, method=method)


@cache
def fitted(family, method="bayes"):
    responses, covariates, _ = of_family(family)
    return model_of(family, method).fit(responses, covariates), responses, covariates


def entries(family):
    """A fitted likelihood, some subjects' values, and their memberships."""
    model, responses, _ = fitted(family)
    likelihood = model.fitted.estimator.likelihood(model.fitted.parameters)
    return (
        likelihood,
        likelihood.values(model.scorer.without_covariates(responses[:40]).responses),
        model.memberships_[:40],
    )


def with_gradients(likelihood, names):
    leaves = {name: getattr(likelihood, name).clone().requires_grad_() for name in names}
    return replace(likelihood, **leaves), leaves


def test_the_log_density_is_that_of_an_exponential_family(family):
    likelihood, values, memberships = entries(family)
    eta = memberships @ likelihood.coefficients.T
    terms = zip(likelihood.statistics(values), likelihood.natural_parameters(eta), strict=True)
    close(likelihood.log_density(values, eta), sum(statistic * parameter for statistic, parameter in terms))


def test_its_factors_give_the_log_density_at_any_points(family):
    likelihood, values, points = entries(family)
    by_value, table, linear = likelihood.factors(values, points)
    wanted = likelihood.log_density(values[:, None], points @ likelihood.coefficients.T).sum(2)
    close(by_value @ table + (0 if linear is None else linear @ points.T), wanted)


def test_the_gradient_is_autograds(family, at_a_point):
    likelihood, values, memberships = entries(family)
    eta = (memberships @ likelihood.coefficients.T).requires_grad_()
    (wanted,) = grad(likelihood.log_density(values, eta).sum(), eta)
    close(likelihood.derivatives(values, eta.detach(), None)[0], wanted)


def test_the_expected_curvature_is_autograds(family, at_a_point):
    """A family may give the observed or Fisher's. They agree at the expected responses."""
    likelihood, _, memberships = entries(family)
    values, eta = likelihood.values(likelihood.mean(memberships)), memberships @ likelihood.coefficients.T
    (first,) = grad(likelihood.log_density(values, eta.requires_grad_()).sum(), eta, create_graph=True)
    (second,) = grad(first.sum(), eta)
    close(likelihood.derivatives(values, eta.detach(), None)[1], -second)


def test_the_gradients_in_the_parameters_and_the_memberships_are_autograds(family, at_a_point):
    likelihood, values, memberships = entries(family)
    weights, passes = torch.linspace(0.5, 2, len(values)).double(), Passes(likelihood, torch.float64)
    given = passes.gradients(values, memberships, torch.zeros(len(values), 4).double(), weights)
    (tracked, leaves), points = with_gradients(likelihood, given), memberships.clone().requires_grad_()
    total = weights @ tracked.log_density(values, points @ tracked.coefficients.T).sum(1)
    *wanted, by_point = grad(total, [*leaves.values(), points])
    close(list(given.values()), wanted)
    quadratic = passes.by_subject(values, memberships, None)
    close(quadratic.gradient(memberships) * weights[:, None], on_plane(by_point))


def test_a_variance_moves_the_further_gradients_as_it_moves_the_expected_log_density(family):
    likelihood, values, memberships = entries(family)
    eta = memberships @ likelihood.coefficients.T
    given = likelihood.nuisance_gradients(values, eta, 0.04 + 0 * eta, EVERY_COLUMN)
    if not given:
        pytest.skip("it has no parameters but Θ")
    tracked, leaves = with_gradients(likelihood, given)
    expected = (tracked.log_density(values, eta + 0.2) + tracked.log_density(values, eta - 0.2)).sum() / 2
    close([terms.sum(0) for terms in given.values()], list(grad(expected, list(leaves.values()))))


def test_the_penalty_is_differentiable_and_its_preconditioner_is_positive(family):
    likelihood, values, memberships = entries(family)
    totals, identity = torch.cat(likelihood.statistics(values), dim=1).sum(0), torch.eye(3).double()
    model, responses, _ = fitted(family)
    part = encoded(responses, family=family.name).data.responses
    start = family.initial_likelihood(part, model.fitted.parameters.item_probs, model.memberships_)
    space = family.parameterisation(start, totals, 1e-3)
    terms = PenaltyTerms(memberships.T @ memberships / len(values), identity, identity.sum(0), len(values))
    vector = space.initial(start).clamp(min=-30).requires_grad_()
    assert len(vector) == space.size
    assert torch.autograd.gradcheck(lambda x: space.penalty(x, terms)[0], vector, fast_mode=True, atol=1e-4)
    value, precondition = space.penalty(vector, terms)
    (gradient,) = grad(value, vector)
    assert gradient @ precondition(gradient, gradient) > 0


def test_the_gradient_and_the_curvature_of_a_row_prior_are_autograds(family):
    part = encoded(of_family(family, 40, 60)[0], family=family.name).data.responses
    if not family.steps_by_row(40, part.matrix.n_cols, part.known):
        pytest.skip("it is always fitted by L-BFGS")
    prior = family.row_prior(part, 1e-3)
    item_probs = torch.linspace(0.05, 0.9, 3 * part.matrix.n_cols).double().view(-1, 3).requires_grad_()
    value, gradient, curvature = prior.divergence(item_probs)
    (first,) = grad(value.sum(), item_probs, create_graph=True)
    close(gradient, first)
    close(curvature, grad(first.sum(), item_probs)[0])


def test_a_likelihood_comes_back_from_its_state_and_from_its_profiles(family):
    likelihood, _, memberships = entries(family)
    parameters = fitted(family)[0].fitted.parameters
    again = family.likelihood(parameters.items, parameters.item_probs, likelihood.as_state())
    close(again.mean(memberships), likelihood.mean(memberships))
    close(likelihood.with_profiles(parameters.item_probs).mean(memberships), likelihood.mean(memberships))
    close(likelihood.blend(parameters.item_probs, memberships), likelihood.mean(memberships))
    close(likelihood.profiles(), parameters.item_probs)
    close(likelihood.shifted(0 * parameters.item_probs).mean(memberships), likelihood.mean(memberships))


def test_the_folds_hold_out_every_response_once(family):
    part = encoded(of_family(family)[0], family=family.name).data.responses
    held, whole = 0, part.matrix.block(slice(0, 300)).nan_to_num().sum()
    for fold in family.folds(part, range(5), 5, seed=0):
        own = sum((hidden.piece.values * hidden.is_held).sum() for hidden in fold.hidden())
        close(own + fold.training.matrix.block(slice(0, 300)).nan_to_num().sum(), whole)
        held += own
    close(held, whole, rtol=1e-9 if family.display.can_have_gaps else 0.02)  # counts are thinned at random


def test_other_item_probs_reach_every_way_of_scoring(family):
    for method in family.methods:
        _, responses, covariates = fitted(family)
        model, order = model_of(family, method, alpha=0.01).fit(responses, covariates), [2, 0, 1]
        scores, predictions = model.transform(responses, covariates), model.predict_proba(responses, covariates)
        model.item_probs_ = model.item_probs_[:, order]
        assert (model.transform(responses, covariates) - scores[:, order]).abs().mean() < 1e-3, method
        assert (model.predict_proba(responses, covariates) - predictions).abs().mean() < 1e-3, method
        model.item_probs_ = torch.lerp(model.item_probs_, model.item_probs_.mean(1, keepdim=True), 0.3)
        assert (model.transform(responses, covariates) - scores[:, order]).abs().mean() > 0.01, method


@pytest.mark.parametrize("width", [30, 100])
def test_very_uneven_weights_leave_bayes_better_than_spectral_and_its_intervals_honest(family, width):
    responses, _, truth = of_family(family, 600, width, seed=1)
    weights = np.random.default_rng(1).lognormal(0, 2, len(truth))
    model = model_of(family, alpha=0).fit(responses, sample_weight=weights)
    spectral = GoM(3, family=family.name).fit(responses, sample_weight=weights)
    assert mae(model.memberships_, truth) < mae(spectral.memberships_, truth)
    lower, upper = (end[:, align(model.memberships_, truth)].numpy() for end in model.membership_intervals(0.9))
    assert 0.83 < ((lower <= truth) & (truth <= upper)).mean() < 0.95


def test_the_score_prefers_the_model_that_is_right(family):
    responses, covariates, _ = of_family(family, 900, 24)
    for method in set(family.methods) - {"jml"}:  # which does overfit so few items
        models = [GoM(k, family=family.name, link=family.link, method=method) for k in (2, 3)]
        two, three = (x.fit(responses[:600], covariates[:600]).score(responses[600:], covariates[600:]) for x in models)
        assert two < three < 0, method


def test_bic_is_the_log_likelihood_of_log_prob_less_the_parameters(family):
    model, responses, covariates = fitted(family)
    summary = model.diagnostics()
    assert summary["log_likelihood"] == pytest.approx(float(model.log_prob(responses, covariates).sum()), rel=1e-6)
    assert summary["bic"] == pytest.approx(-2 * summary["log_likelihood"] + summary["n_parameters"] * np.log(300))
