"""The covariates under `bayes`: the likelihood of their scores, and the profiles' means M."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Groups, Part
from torchgom.estimators.bayes.quadratic import Quadratic
from torchgom.estimators.covariate_scores import CovariateScores, ScoreMap
from torchgom.families.likelihood import State
from torchgom.linalg.matrix import observed, outer
from torchgom.linalg.simplex import on_plane
from torchgom.linalg.subjects import Subjects


class Evidence(NamedTuple):
    """With m = Bπ, the scores' log likelihood is Σ natural_mean·m - precision·m²/2 + a constant. Each is (B, T)."""

    natural_mean: Tensor
    precision: Tensor

    def rows(self, rows: slice | Tensor) -> "Evidence":
        return Evidence(*(part[rows] for part in self))


class ScoreLikelihood(NamedTuple):
    """The scores are t = Bπ plus Gaussian noise, which is uncorrelated along the T columns of `axes`."""

    loadings: Tensor
    """(T, K): B, along those axes."""
    axes: Tensor
    """(T, T): orthogonal, with a block for each view."""
    variance: Tensor
    noise: Tensor
    """(T,) each: a subject's is variance + noise · its noise ratio. The first is the covariates' own structure."""

    def as_state(self) -> dict[str, Tensor]:
        return {f"score_{name}": value for name, value in self._asdict().items()}

    @staticmethod
    def of(state: State) -> "ScoreLikelihood":
        return ScoreLikelihood(*(state[f"score_{name}"] for name in ScoreLikelihood._fields))

    def to(self, dtype: torch.dtype) -> "ScoreLikelihood":
        return ScoreLikelihood(*(part.to(dtype) for part in self))

    def evidence(self, scores: CovariateScores) -> Evidence:
        values, variance = self._along_axes(scores)
        known, total = self._with_gaps(scores, variance)
        return Evidence(values / total, known / total)

    def evidence_and_constant(self, scores: CovariateScores, gaps: bool) -> tuple[Evidence, Tensor]:
        """The second (B, T) is what `Evidence` leaves out. Without `gaps`, every score must be wholly known."""
        values, variance = self._along_axes(scores)
        known, total = self._with_gaps(scores, variance) if gaps else (None, variance)
        inverse = total.reciprocal()
        natural_mean = values * inverse
        # Terms that no parameter changes are left out.
        squares = natural_mean * values if known is None else natural_mean * values * (1 - variance)
        return Evidence(natural_mean, inverse if known is None else known * inverse), (inverse.log() - squares) * 0.5

    def _along_axes(self, scores: CovariateScores) -> tuple[Tensor, Tensor]:
        """The values and their variances, each (B, T)."""
        axes, own, noise = (part.to(scores.values.dtype) for part in self[1:])
        return scores.values @ axes, torch.addcmul(tuning.LEAST_SCORE_VARIANCE + own, noise, scores.noise_ratio)

    def _with_gaps(self, scores: CovariateScores, variance: Tensor) -> tuple[Tensor, Tensor]:
        """If a share ρ of a score is known, its filled value has the mean ρm and the variance ρ(ρ·variance + 1 - ρ).

        Returns ρ and that bracket.
        """
        known = (scores.known.flatten(1) @ outer(self.axes.T.to(variance.dtype)).T).clamp(0, 1)
        return known, torch.addcmul(1 - known, known, variance)

    def quadratic(self, evidence: Evidence) -> Quadratic:
        """The same log likelihood in a subject's coordinates, in this model's dtype."""
        natural_mean, precision = (part.to(self.loadings.dtype) for part in evidence)
        contrasts = on_plane(self.loadings)
        return Quadratic((natural_mean - precision * self.loadings[:, -1]) @ contrasts, precision @ outer(contrasts))

    @staticmethod
    def initial(
        maps: Sequence[ScoreMap], scores: CovariateScores, subjects: Subjects, memberships: Tensor
    ) -> "ScoreLikelihood":
        """From memberships (N, K) that are taken for true. They may lean on the covariates, so noise has a floor."""
        size, (n, k) = scores.values.shape[1], memberships.shape
        half, certain = subjects.zeros(size) + 0.5, memberships.new_zeros(1, k, k).expand(n, k, k)
        blank = ScoreLikelihood(subjects.zeros(size, k), half.diag() * 2, half, half)
        model = blank.em_step(maps, scores, subjects, memberships, certain)
        model = blank._replace(loadings=model.axes @ model.loadings).em_step(
            maps, scores, subjects, memberships, certain
        )
        variance = (model.variance + model.noise).maximum(model.column_noise(maps))
        return model._replace(variance=variance / 2, noise=variance / 2)

    def column_noise(self, maps: Sequence[ScoreMap]) -> Tensor:
        """(T,): the part of the scores' variance that comes from the columns' independent noise."""
        covariance = torch.block_diag(self.axes[:0, :0], *(view.projection.T @ view.projection for view in maps))
        return (self.axes.T @ covariance @ self.axes).diagonal()

    def em_step(
        self, maps: Sequence[ScoreMap], scores: CovariateScores, subjects: Subjects, mean: Tensor, covariance: Tensor
    ) -> "ScoreLikelihood":
        """From the subjects' posterior means (N, K) and covariances (N, K, K)."""
        (size, k), sizes = self.loadings.shape, [view.projection.shape[1] for view in maps]
        if not size:
            return self
        chunks = subjects.chunks(4 * (size + k) ** 2)
        sums = zip(*(self._sums(scores.rows(x), mean[x], covariance[x], subjects, x) for x in chunks), strict=True)
        gradient, information, squares, totals = (subjects.all_sum(torch.stack(terms).sum(0)) for terms in sums)
        identity = torch.eye(k, device=gradient.device, dtype=gradient.dtype)
        loadings = self.loadings + torch.linalg.solve_ex(information + 1e-6 * identity, gradient).result
        variances = torch.stack([self.variance, self.noise]) * totals[:, 0] / totals[:, 1].clamp(min=1e-300)
        # Turn each view's axes to where its residuals are uncorrelated, and share their variance out as before.
        unit = (variances / squares.diagonal().clamp(min=1e-300)).sqrt()
        covariances = squares * unit[:, :, None] * unit[:, None]
        whole = squares * unit.norm(dim=0).outer(unit.norm(dim=0))
        blocks = (rows.split(sizes, dim=1)[at] for at, rows in enumerate(whole.split(sizes)))
        turn = torch.block_diag(*(torch.linalg.eigh(block).eigenvectors for block in blocks))
        return ScoreLikelihood(turn.T @ loadings, self.axes @ turn, *(turn * (covariances @ turn)).sum(1))

    def _sums(
        self, scores: CovariateScores, mean: Tensor, covariance: Tensor, subjects: Subjects, rows: slice
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The gradient and information in B, the weighted residuals' squares, and those against their expected size."""
        natural_mean, precision = (part.double() for part in self.evidence(scores))
        mean, covariance = mean.double(), covariance.flatten(1).double()
        (size, k), loadings = self.loadings.shape, self.loadings.contiguous()
        information = (subjects.weigh(precision.T, rows) @ (outer(mean) + covariance)).view(size, k, k)
        gradient = subjects.weigh(natural_mean.T, rows) @ mean - (information @ loadings[..., None])[..., 0]
        uncertainty = covariance @ torch.kron(loadings, loadings).T
        squares = outer(natural_mean - precision * (mean @ loadings.T)) + outer(precision) * uncertainty
        both = torch.stack([squares[:, :: size + 1], precision])
        totals = subjects.weigh(torch.stack([both, both * scores.noise_ratio]).mT, rows).sum(3)
        return gradient, information, subjects.weigh(squares.T, rows).sum(1).view(size, size), totals


def covariate_means(covariates: Part | None, mean: Tensor, covariance: Tensor) -> Tensor:
    """(W, K), from posterior means (N, K) and covariances (N, K, K).

    Every mean lies within its column's range, so a level's share lies in [0, 1]. Weighted by the memberships of the
    subjects who have the value, the means give back the sample's.
    """
    k = mean.shape[1]
    if covariates is None:
        return mean.new_zeros(0, k, dtype=torch.float64)
    subjects, width = covariates.matrix.subjects, covariates.matrix.n_cols
    sums, information = subjects.zeros(width, k), subjects.zeros(width, k * k)
    ends = subjects.zeros(2, width) - torch.inf
    for rows, block in covariates.matrix.blocks():
        seen = observed(block) if covariates.gaps else torch.ones_like(block[:, :1])
        second = outer(mean[rows]) + covariance[rows].flatten(1)
        sums += (subjects.weigh(mean[rows].T, rows).double() @ block.nan_to_num().double()).T
        information += (subjects.weigh(second.T, rows).double() @ seen.double()).T
        counted = block if subjects.weights is None else torch.where(subjects.weights[rows, None] > 0, block, torch.nan)
        ends = ends.maximum(torch.stack([(sign * counted).nan_to_num(-torch.inf).amax(0) for sign in (-1, 1)]))
    sums, information, ends = (
        subjects.all_sum(sums),
        subjects.all_sum(information).view(-1, k, k),
        subjects.all_max(ends),
    )
    count = information.sum((1, 2))[:, None].clamp(min=1e-300)
    average, shares = sums.sum(1, keepdim=True) / count, information.sum(2) / count
    identity = torch.eye(k, device=sums.device, dtype=sums.dtype)
    slopes = torch.linalg.solve_ex(information + 1e-6 * identity, sums - average * information.sum(2)).result
    room = (ends[..., None] + torch.stack([average, -average])).relu()
    return average + _within(slopes, -room[0], room[1], shares, covariates.groups)


def _within(offsets: Tensor, low: Tensor, high: Tensor, shares: Tensor, groups: Groups) -> Tensor:
    """Offsets near the given ones, within bounds, that average to 0 over profiles and over a variable's levels."""
    sizes = groups.sizes()[:, None]
    for _ in range(1 if bool(((low <= offsets) & (offsets <= high)).all()) else tuning.ALTERNATING_PROJECTIONS):
        offsets = offsets.clamp(low, high)
        offsets = offsets - (sizes > 1) * groups.sum(offsets.T).T[groups.index] / sizes
        offsets = offsets - (offsets * shares).sum(1, keepdim=True)
    # Alternating projections end close to the bounds, but outside. Shrink what is left, a whole variable at a time.
    beyond = torch.where(offsets > 0, offsets / high, offsets / low).nan_to_num(0).abs().amax(1)
    worst = beyond.new_ones(groups.count).scatter_reduce(0, groups.index, beyond, "amax")
    return offsets / worst[groups.index, None]
