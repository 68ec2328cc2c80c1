"""Learning a view's summaries: a regression of scores from the answers on its principal components.

Each component's coefficient has a Gaussian prior, whose variance rises with the component's own in the way that the
marginal likelihood favours. That spans least squares, ridge regression, and keeping only the leading components.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgom.encoding.observations import Part
from torchgom.encoding.scanning import moments
from torchgom.estimators.bayes.covariates.summaries import Measures, Summary, free_columns
from torchgom.linalg.matrix import DataMatrix, column_gram

_EVIDENCE = 3.0
"""A view is used if its log Bayes factor is above this: 20 to 1."""
_LEAST_NOISE = 0.05
"""As a share of a column's variance, so that no one column becomes the whole view."""
_GAP_ROUNDS = 12
"""Further rounds, were every value missing. EM slows with the share that is."""
_MOST_FACTORS = 24
_MOST_COMPONENTS = 512
"""A view with over twice as many columns is known by this many components."""


class Reduction(NamedTuple):
    summaries: list[Summary]
    measures: Measures
    """Of the training subjects, each by the regression without it."""

    @property
    def sizes(self) -> list[int]:
        return [summary.projection.shape[1] for summary in self.summaries]


def reduce(covariates: Part | None, scores: Tensor) -> Reduction:
    """`scores` (N, K) are any linear or nearly linear signs of the memberships that come from the responses alone."""
    if covariates is None:
        return Reduction([], Measures.beside([], scores))
    whole, views = covariates.matrix, []
    for span in covariates.views or [slice(0, whole.n_cols)]:
        columns = whole.columns(span)
        views.append(_reduce_view(_evened(columns, covariates.gaps), covariates.gaps, scores))
    return Reduction([summary for summary, _ in views], Measures.beside([found for _, found in views], scores))


def _evened(columns: DataMatrix, gaps: bool) -> DataMatrix:
    """With more columns than subjects, a noisy subject would be a component of its own. So weigh each by its size."""
    subjects = columns.subjects
    if columns.n_cols <= subjects.n_total:
        return columns
    _, centre, variance = moments(columns, gaps)
    sizes = torch.cat([((x - centre).square() / variance.clamp(min=1e-300)).nanmean(1) for _, x in columns.blocks()])
    weights = 1 / sizes.nan_to_num(1).clamp(min=0.1)
    weights = (weights / subjects.mean(weights)).to(columns.dtype)
    own = weights if subjects.own_weights is None else weights * subjects.own_weights
    return columns.under(subjects.weighted(subjects.weigh(weights), own))


def _reduce_view(columns: DataMatrix, gaps: bool, scores: Tensor) -> tuple[Summary, Measures]:
    subjects, dtype, width = columns.subjects, columns.dtype, columns.n_cols
    count, centre, variance = moments(columns, gaps)
    spread, nothing = torch.where(variance > 0, variance.sqrt(), 1), centre.new_zeros(width, 0)
    summary = Summary(centre, spread, torch.ones_like(centre), nothing, nothing, centre.new_ones(()))
    present = torch.cat([~block.isnan().all(1) for _, block in columns.blocks()]).to(dtype)
    n = float(subjects.all_sum(subjects.weigh(present).sum().double()))
    targets = _whitened(scores, present, columns, n)

    unseen = (1 - count / max(n, 1)).relu() * (variance > 0)
    # The rounds before the last find each column's noise, and how to fill gaps. They are steps of EM.
    for remaining in reversed(range(2 + round(_GAP_ROUNDS * float(unseen.mean())))):
        z = _in_noise_units(columns, gaps, summary.to(dtype))
        values, vectors, total = _components(z, max(n, 1), unseen)
        basis = vectors / values.sqrt()
        slopes = basis.T @ z.sum_over_subjects(targets.T).T / max(n, 1)
        kept, evidence = _shrinkage(values, slopes, n)
        if not evidence > _EVIDENCE:
            summary = summary._replace(factors=nothing)
            return summary, Measures.beside([], scores)
        fitted = kept[:, None] * slopes
        factors, unit = _factors(values, vectors, total, n, scores.shape[1])
        if remaining:
            explained = (vectors * values.sqrt() @ torch.linalg.qr(fitted).Q).square().sum(1) * summary.noise**2
            change = (1 - explained).clamp(min=_LEAST_NOISE).sqrt() / summary.noise
            change = change / change.log().mean().exp()
            summary = summary._replace(noise=summary.noise * change * unit, factors=factors / change[:, None])

    coefficients = basis @ fitted * unit
    whitening = _inverse_root(coefficients.T @ coefficients + (coefficients.T @ factors) @ (factors.T @ coefficients))
    summary = summary._replace(noise=summary.noise * unit, factors=factors, projection=coefficients @ whitening)
    summary = summary._replace(dof=_noise_dof(columns, gaps, summary))

    # Leaving a subject out turns the summaries within their own span, which changes nothing, and out of it.
    used = kept > 1e-3 * kept.max()
    smoother, span = (basis * (kept / n).sqrt())[:, used].to(dtype), torch.linalg.qr(fitted @ whitening).Q
    within, blocks = torch.stack([basis @ span, basis @ (kept[:, None] * span) / n]).to(dtype), []
    for rows, block in columns.blocks():
        own = 1 if subjects.own_weights is None else subjects.own_weights[rows, None].to(dtype)
        leverage = (z.block(rows) @ smoother).square().sum(1, keepdim=True) * own
        outward = leverage - (z.block(rows) @ within).prod(0).sum(1, keepdim=True) * own
        found = summary.to(dtype).read(block, gaps)
        residual = (targets[rows] @ whitening.to(dtype) - found.values) / (1 - leverage.clamp(max=0.99))
        blocks.append(found._replace(values=found.values - outward * residual))
    values, known, scale = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return summary, Measures(values, known if gaps else known[:1], scale)


def _in_noise_units(columns: DataMatrix, gaps: bool, summary: Summary) -> DataMatrix:
    return columns.map(lambda block, _: summary.filled(block, gaps)[0]).resident()


def _whitened(scores: Tensor, present: Tensor, columns: DataMatrix, n: float) -> Tensor:
    """Scores with mean 0 and unit covariance among the subjects who have the view, and 0 for the others."""
    subjects, n = columns.subjects, max(n, 1)
    centred = (scores - subjects.inner(present[None], scores.T).to(scores.dtype) / n) * present[:, None]
    return centred @ _inverse_root(subjects.inner(centred.T, centred.T) / n).to(scores.dtype)


def _inverse_root(covariance: Tensor) -> Tensor:
    """A matrix that whitens, with a column for each direction that has more than rounding's variance."""
    values, vectors = torch.linalg.eigh(covariance)
    real = values > 1e-5 * values[-1].clamp(min=1e-300)
    return _signed(vectors[:, real]) / values[real].sqrt()


def _signed(vectors: Tensor) -> Tensor:
    return vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()


def _components(z: DataMatrix, n: float, unseen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The variances (m,) and directions (W, m) of the principal components, largest first, and the total variance.

    A filled gap lacks its unit of noise, so each column's share of gaps, `unseen`, is added to its variance.
    """
    if z.n_cols <= 2 * _MOST_COMPONENTS:
        values, vectors = torch.linalg.eigh(column_gram([z]) / n + unseen.diag())
        total = values.sum()
    else:
        start = np.random.default_rng(0).standard_normal((z.n_cols, _MOST_COMPONENTS))
        span = torch.from_numpy(start).to(z.subjects.device)
        for _ in range(2):
            span = torch.linalg.qr(z.sum_over_subjects(z.times(span.T)).T).Q
        within = span.to(z.dtype)
        values, vectors = torch.linalg.eigh(column_gram([z.map(lambda x, _: x @ within, _MOST_COMPONENTS)]) / n)
        vectors, total = span @ vectors, z.subjects.mean(z.row_norms) * z.subjects.total / n
        values, total = values + unseen.mean(), total + unseen.sum()
    real = values > 1e-5 * values[-1].clamp(min=1e-300)
    return values[real].flip(0), vectors[:, real].flip(1), total


def _shrinkage(values: Tensor, slopes: Tensor, n: float) -> tuple[Tensor, float]:
    """The share (m,) of each least-squares slope (m, d) to keep, and the log Bayes factor against keeping none.

    A slope's prior variance is g / (1 + (λ / variance)^γ) times its sampling variance, with the best of a grid.
    Half of the prior belief goes to the paper's model, in which only the first d components matter.
    """
    if not slopes.numel():
        return values, 0.0
    knees = values[0] * torch.logspace(-5, 1, 19, device=values.device, dtype=values.dtype)
    shapes = 1 / (1 + (knees[:, None] / values) ** values.new_tensor([1, 2, 6])[:, None, None]).flatten(0, 1)
    odds = math.log(len(shapes))
    shapes = torch.cat([(values >= values[: slopes.shape[1]].min())[None], shapes])
    sizes = n * torch.logspace(-4, 1, 21, device=values.device, dtype=values.dtype)
    ratios = (sizes[:, None] * (shapes / shapes[:, :1])[:, None]).flatten(0, 1)
    kept = ratios / (1 + ratios)
    unexplained = (1 - kept @ slopes.square().mean(1)).clamp(min=1e-6)
    evidence = -slopes.shape[1] / 2 * (ratios.log1p().sum(1) + (n - 1) * unexplained.log())
    strongest = float(evidence.max())
    evidence[: len(sizes)] += odds
    return kept[evidence.argmax()], strongest


def _factors(values: Tensor, vectors: Tensor, total: Tensor, n: float, k: int) -> tuple[Tensor, Tensor]:
    """Probabilistic PCA of the components that stand above the rest: L in noise units, and that unit."""
    width = len(vectors)
    most = min(_MOST_FACTORS + k, width - 1, len(values))
    taken = torch.ones(most + 1, most, device=values.device, dtype=values.dtype).tril(-1)
    rest = ((total - taken @ values[:most]) / (width - taken.sum(1))).maximum(1e-3 * total / width)
    edge = (1 + (width / n) ** 0.5) ** 2  # of the Marchenko-Pastur law
    rank = int((values[:most] > edge * rest[1:]).sum())
    return vectors[:, :rank] * (values[:rank] / rest[rank] - 1).relu().sqrt(), rest[rank].sqrt()


def _noise_dof(columns: DataMatrix, gaps: bool, summary: Summary) -> Tensor:
    """The log of a subject's mean squared residual varies by trigamma(columns / 2) if all are equally noisy.

    Scales that differ as those of Student's t add about 2 / (dof - 1) to that.
    """
    subjects, totals = columns.subjects, columns.subjects.zeros(3)
    for rows, block in columns.blocks():
        _, seen, doubt, residual = summary.to(columns.dtype).filled(block, gaps)
        half = (free_columns(seen, doubt).double() / 2).clamp(min=0.5)
        size, chance = residual.double().clamp(min=1e-12).log() - half.digamma(), half.polygamma(1)
        terms = torch.stack([torch.ones_like(size), size, size * size - chance]) * seen.amax(1) / chance
        totals += subjects.weigh(terms, rows).sum(1)
    count, size, square = subjects.all_sum(totals)
    return 1 + 2 / (square / count - (size / count) ** 2).clamp(1e-4, 2)
