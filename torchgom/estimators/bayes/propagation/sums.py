"""The E-step: one pass that improves every subject's belief and gathers the sums that the updates need."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.propagation.posterior import Belief, Evidence, Posterior
from torchgom.estimators.levels import item_totals
from torchgom.linalg.matrix import outer

Sums = dict[str, Tensor]


def visit(data: Observations, posterior: Posterior, beliefs: Belief) -> Iterator[tuple[slice, Evidence, Belief]]:
    """This process's subjects, a chunk at a time."""
    width = 2 * sum(part.matrix.n_cols for part in data.parts) + 4 * beliefs.mean.shape[1] ** 2
    for rows in list(data.subjects.chunks(width)) or [slice(0, 0)]:
        covariates = None if data.covariates is None else data.covariates.matrix.block(rows)
        evidence = posterior.evidence(data.responses.matrix.block(rows), covariates)
        yield rows, evidence, Belief(*(whole[rows] for whole in beliefs))


def expect(data: Observations, posterior: Posterior, beliefs: Belief, rounds: int) -> Sums:
    """Update `beliefs` in place, and return weighted sums over all subjects, in float64."""
    subjects, sums = data.subjects, Sums()
    for rows, evidence, belief in visit(data, posterior, beliefs):
        before = belief.mean
        belief = posterior.infer(evidence, belief, rounds)
        weights = subjects.weigh(torch.ones_like(before[:, 0]), rows)[:, None]
        terms = dict(_terms(posterior, evidence, belief, weights, data.responses.fractional))
        terms["movement"] = (weights * (belief.mean - before).abs()).sum()
        sums = {name: term.double() + sums.get(name, 0) for name, term in terms.items()}
        for whole, part in zip(beliefs, belief, strict=True):
            whole[rows] = part
    pieces = subjects.all_sum(torch.cat([value.flatten() for value in sums.values()]))
    pieces = pieces.split([value.numel() for value in sums.values()])
    return {name: piece.view(value.shape) for (name, value), piece in zip(sums.items(), pieces, strict=True)}


def _terms(
    posterior: Posterior, evidence: Evidence, belief: Belief, weights: Tensor, fractional: bool
) -> Iterator[tuple[str, Tensor]]:
    informed = weights * (evidence.n_answers + evidence.n_seen > 0)
    scores = _geometry_scores(posterior, belief)
    yield "shape_slope", (informed * scores[:, -len(posterior.identity) :]).sum(0)
    yield "geometry_information", (informed * scores).T @ scores

    square, weights = posterior.identity.shape, weights.to(posterior.dtype)
    mean, covariance = belief.memberships().to(posterior.dtype), belief.covariance.to(posterior.dtype)
    spread, moments = covariance.flatten(1), covariance.flatten(1) + outer(mean)
    yield "spread", (informed * spread).sum(0).view(square)
    yield "moments", (informed * moments).sum(0).view(square)
    fitted, variance, left_out = posterior.answers(mean, covariance)
    counts = evidence.counts * weights
    ratio = counts / left_out
    bend = ratio / left_out
    # The slope in θ is E[π] / E[θ·π] with the answer left out, and leaving it out moves the mean by -Σθ / E[θ·π].
    pull = ((bend.T @ spread).unflatten(1, square) * posterior.contrasts[:, None]).sum(2)
    yield "level_slope", ratio.T @ mean - pull
    yield "level_information", (bend.T @ moments).unflatten(1, square)
    yield "level_counts", counts.sum(0)
    exposure = torch.add(outer(mean), spread, alpha=0.1)  # the spread keeps a dimension without evidence invertible
    yield "item_exposure", (counts.sum(1) @ exposure).view(square)
    if fractional:
        draws = item_totals(evidence.counts.T, posterior.items).T.repeat(1, 2)
        share = evidence.counts / draws.clamp(min=1e-30)
        yield "level_fractions", (weights * draws * share * (1 - share)).sum(0)
        yield "level_errors", (weights * draws * ((share - fitted) ** 2 + variance)).sum(0)
    if not evidence.seen.shape[1]:
        return

    residual, squares, reliability = posterior.residuals(evidence, mean, covariance)
    trust = weights * reliability * evidence.seen
    pull = ((trust.T @ spread).unflatten(1, square) * posterior.loadings[:, None]).sum(2)
    yield "covariate_slope", (trust * residual).T @ mean - pull
    yield "covariate_information", (trust.T @ moments).unflatten(1, square)
    yield "covariate_squares", (trust * squares).sum(0)
    yield "covariate_trust", trust.sum(0)
    yield "covariate_exposure", (trust.sum(1) @ exposure).view(square)

    # The log of a subject's mean squared residual varies by trigamma(W/2) under Gaussian noise, and more under t.
    half = (evidence.n_seen / 2).clamp(min=0.5)
    size = squares.sum(1, keepdim=True).clamp(min=1e-12).log() - half.digamma()
    chance = half.polygamma(1)
    tails = torch.cat([torch.ones_like(size), size, size * size - chance], dim=1)
    yield "tails", (weights * evidence.seen.amax(1, keepdim=True) / chance * tails).sum(0)


def _geometry_scores(posterior: Posterior, belief: Belief) -> Tensor:
    """(B, K² + K): the slope of each subject's log marginal likelihood in (E, log a), as `geometry` defines them."""
    z, scale = belief.cavity()
    slope, curvature, mean_log = posterior.factors.derivatives(z)
    # Row k: the expectation of -π ∂ log prior / ∂π_k, from the mean and covariance without factor k.
    direction = belief.covariance / belief.covariance.diagonal(dim1=1, dim2=2)[..., None]
    cavity_mean = belief.mean[:, None] + direction * (z / scale - belief.mean)[..., None]
    transform = (curvature - slope * slope)[..., None] * direction - (slope * scale)[..., None] * cavity_mean
    transform = transform - posterior.identity
    concentration = posterior.parameters.concentration
    expected_log = concentration.digamma() - concentration.sum().digamma()
    shape = concentration * (mean_log - scale.log() - expected_log)
    return torch.cat([(transform - transform.mean(1, keepdim=True)).flatten(1), shape], dim=1)
