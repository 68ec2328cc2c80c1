"""Where `bayes` starts: from the spectral fit, or from random memberships. Counts can screen many starts by EM."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations, Part
from torchgom.estimators.bayes.quadratic import Passes, multinomial_gradient
from torchgom.estimators.estimator import Estimate
from torchgom.estimators.linear_scores import linear_scores, working_model
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import Start, matching_order, other_start
from torchgom.families import Family
from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix, observed
from torchgom.linalg.sparse import SparseMatrix, in_lanes
from torchgom.linalg.tiles import pieces


class Blend(NamedTuple):
    """Rough values, under which the responses have about the mean Θπ."""

    memberships: Tensor
    """(K, N)"""
    item_probs: Tensor
    """(D, K)"""


def starts(data: Observations, start: Estimate, settings: Settings) -> Iterator[Blend]:
    """`n_init` of them, or one if that is "auto". Each is made when it is drawn."""
    yield first_start(data, start, settings)
    for number in range(1, 1 if isinstance(settings.n_init, str) else settings.n_init):
        yield further_start(data, start, settings, number)


def first_start(data: Observations, start: Estimate, settings: Settings) -> Blend:
    """The spectral fit, or that of the family's `starting_columns`, or the best that EM finds.

    Only the first has its profiles where they are known to be.
    """
    family, responses, k = settings.response_family, data.responses, len(start.memberships)
    spectral = Blend(start.memberships.nan_to_num(1 / k), start.item_probs)
    if responses.known.anchored or (isinstance(start, Start) and start.spectrum is None):
        return spectral
    if (columns := family.starting_columns(responses, k)) is not None:
        memberships = other_start(columns, start, settings).memberships
        return Blend(memberships, _profile_means(responses, memberships, family))
    if settings.n_init == "auto" and responses.totals is not None and _leaves_structure(start):
        return _in_order(_screened(responses, spectral, settings), start, responses)
    return spectral


def further_start(data: Observations, start: Estimate, settings: Settings, number: int) -> Blend:
    """A random start, with its profiles in the order of `start`."""
    blend = _random(data.responses, len(start.memberships), settings, number)
    if data.responses.totals is not None:
        blend = _em(data.responses.matrix, blend)
    return _in_order(blend, start, data.responses)


def _leaves_structure(start: Estimate) -> bool:
    """Whether direction K + 1 stands clear of the noise too. Which K to take is then a choice, with local optima."""
    spectrum = start.spectrum if isinstance(start, Start) else None
    return spectrum is not None and spectrum.eigenvalues[-1] > tuning.CLEAR * spectrum.noise_edge


def _in_order(blend: Blend, start: Estimate, responses: Part) -> Blend:
    order = matching_order(start.memberships, blend.memberships, responses.matrix.subjects)
    return Blend(blend.memberships[order], blend.item_probs[:, order])


def _profile_means(responses: Part, memberships: Tensor, family: Family) -> Tensor:
    """Θ (D, K), by least squares on `memberships` (K, N)."""
    matrix, overlap = responses.matrix, responses.matrix.subjects.inner(memberships, memberships)
    counts = overlap.sum(0)
    if responses.gaps:
        counts = matrix.map(lambda block, _: observed(block)).sum_over_subjects(memberships).T
        matrix = matrix.map(lambda block, _: block.nan_to_num())
    means = matrix.sum_over_subjects(memberships).T / counts.clamp(min=1e-9)
    return family.into_range((means @ torch.linalg.pinv(overlap / overlap.sum(0))).T, responses.groups, 1e-3).T


def _random(responses: Part, k: int, settings: Settings, number: int) -> Blend:
    """Random directions among the subjects, drawn toward those in which the responses vary, as by the power method."""
    subjects, family, dtype = responses.matrix.subjects, settings.response_family, responses.matrix.dtype
    profiles = hashing.keys(torch.arange(k, device=subjects.device), settings.seed, 12, number)
    scores = hashing.uniform(profiles[:, None] * hashing.keys(subjects.positions(), settings.seed, 11, number))
    for remaining in reversed(range(tuning.RANDOM_START_STEPS + 1)):
        scores = scores - subjects.mean(scores)[:, None]
        memberships = (scores / subjects.mean(scores.square()).sqrt().clamp(min=1e-300)[:, None]).softmax(0).to(dtype)
        item_probs = _profile_means(responses, memberships, family)
        if remaining:
            model = working_model(family, responses.groups, item_probs, subjects.mean(memberships))
            scores = linear_scores(model, responses)[0].T
            scores = scores if responses.totals is None else scores / responses.totals.clamp(min=1)
    return Blend(memberships, item_probs)


def _screened(responses: Part, spectral: Blend, settings: Settings) -> Blend:
    """EM from the spectral start and from random ones, on a sample if the counts are many. The likeliest wins."""
    k = len(spectral.memberships)
    rows, sample = Observations(responses, None).sample(tuning.LEAST_SAMPLE, settings.seed)
    own, fewest, most = sample.responses, *tuning.RANDOM_STARTS
    products = sample.subjects.n_total * responses.stored_a_row() * k
    numbers = range(1, 1 + min(max(int(tuning.SCREENING_PRODUCTS / products), fewest), most))

    def passes(blend: Blend) -> Passes:
        likelihood = settings.response_family.likelihood(responses.groups, blend.item_probs, {})
        return Passes(likelihood, responses.matrix.dtype, sparse=isinstance(responses.matrix, SparseMatrix))

    def log_likelihood(blend: Blend) -> float:
        return float(sample.subjects.mean(passes(blend).log_likelihood(own.matrix, blend.memberships.T).double()))

    inside = 0.9 * (spectral.memberships if rows is None else spectral.memberships[:, rows]) + 0.1 / k
    starts = chain([Blend(inside, spectral.item_probs)], (_random(own, k, settings, number) for number in numbers))
    best = max((_em(own.matrix, start) for start in starts), key=log_likelihood)
    if rows is None:
        return best
    prior = torch.full_like(inside[:, 0], tuning.EM_PSEUDOCOUNTS[0])
    return Blend(passes(best).by_em(responses.matrix, prior, tuning.EM_STEPS // 4).T.contiguous(), best.item_probs)


def _em(counts: DataMatrix, blend: Blend) -> Blend:
    """Multinomial EM. With the ratios r = y / Θπ: π ∝ π ∘ Θᵀr, and then Θ ∝ Θ ∘ Σ rπᵀ, each with a pseudocount."""
    subjects, weights = counts.subjects, counts.subjects.row_weights(counts.dtype)[:, None]
    k, shares, probs = len(blend.memberships), blend.memberships.T.contiguous(), blend.item_probs.to(counts.dtype)
    shares, probs = (in_lanes(x) if isinstance(counts, SparseMatrix) else x for x in (shares, probs.contiguous()))
    for _ in range(tuning.EM_STEPS):
        shares = multinomial_gradient(counts, shares, probs) * shares
        shares[:, :k] += tuning.EM_PSEUDOCOUNTS[0]
        shares /= shares.sum(1, keepdim=True)
        weighted, by_feature = weights * shares, torch.zeros_like(probs)
        for piece in pieces(counts, by_column=True):
            by_feature[piece.lines] += piece.times(piece.values / piece.dots(probs, shares), weighted)
        probs = subjects.all_sum(by_feature).mul_(probs)
        probs[:, :k] += tuning.EM_PSEUDOCOUNTS[1]
        probs[:, :k] /= probs[:, :k].sum(0)
    return Blend(shares[:, :k].T.contiguous(), probs[:, :k].double())
