"""The two passes over the data: each subject's log likelihood as a quadratic in π, and each column's as one in θ."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.estimators.bayes.beliefs import on_plane
from torchgom.estimators.bayes.covariates.likelihood import CovariateModel
from torchgom.estimators.bayes.covariates.summaries import Measures
from torchgom.estimators.bayes.wide.likelihoods import Likelihood
from torchgom.linalg.compressed import in_lanes
from torchgom.linalg.matrix import outer
from torchgom.linalg.tiles import Piece


class Triangle:
    """Symmetric matrices of one size as their upper triangles, which halves the products with the data."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, (self.first, self.second) = size, torch.triu_indices(size, size, device=device)
        index = torch.arange(size, device=device)
        low, high = index[:, None].minimum(index).flatten(), index[:, None].maximum(index).flatten()
        self.places = low * size - low * (low + 1) // 2 + high

    def outer(self, rows: Tensor) -> Tensor:
        return rows.index_select(1, self.first) * rows.index_select(1, self.second)

    def of(self, flat: Tensor) -> Tensor:
        return flat.index_select(1, self.first * self.size + self.second)

    def doubled(self, flat: Tensor) -> Tensor:
        """As `of`, so that a product with another triangle is that of the whole matrices."""
        return self.of(flat) * (1 + (self.first != self.second))

    def whole(self, triangles: Tensor) -> Tensor:
        """(n, size²). Any further columns are left out."""
        return triangles.index_select(1, self.places)


class Quadratic(NamedTuple):
    """B subjects' log likelihoods near `origin` (B, K), on the simplex's plane."""

    origin: Tensor
    slope: Tensor
    precision: Tensor
    """(B, (K - 1)²)"""

    def rows(self, rows: slice, dtype: torch.dtype) -> "Quadratic":
        return Quadratic(*(part[rows].to(dtype) for part in self))

    def beside(self, covariates: CovariateModel, measures: Measures) -> "Quadratic":
        """With the covariates' log likelihood added."""
        pull, weight, _ = covariates.evidence(measures)
        loadings = covariates.loadings.to(pull.dtype)
        slope = (pull - weight * (self.origin.to(pull.dtype) @ loadings.T)) @ on_plane(loadings)
        return Quadratic(self.origin, self.slope + slope, self.precision + weight @ outer(on_plane(loadings)))

    def factor(self, mean: Tensor, spread: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The slope and precision at `mean`, as `Beliefs` takes them."""
        size = self.slope.shape[1]
        away = (mean - self.origin)[:, None, :-1]
        return self.slope - (self.precision.unflatten(1, (size, size)) * away).sum(2), self.precision


class Passes:
    """Under one Θ (D, K), with the work over entries in `dtype`. Both take a `Belief`'s means and spreads."""

    def __init__(self, likelihood: Likelihood, probs: Tensor, dtype: torch.dtype) -> None:
        self.likelihood, self.probs, self.dtype, self.k = likelihood, probs, dtype, probs.shape[1]
        self.flat = Triangle(self.k - 1, probs.device)
        contrasts = on_plane(probs).to(dtype)
        self.table, self.contrasts, self.pairs = map(self._ready, (probs, contrasts, self.flat.outer(contrasts)))

    def _ready(self, table: Tensor) -> Tensor:
        return in_lanes(table.to(self.dtype))

    def _terms(self, piece: Piece, own: tuple[Tensor, Tensor], other: tuple[Tensor, Tensor]) -> tuple[Tensor, ...]:
        p = piece.dots(own[0], other[0])
        variance = piece.dots(own[1], other[1]) if self.likelihood.needs_variance else None
        return p, *self.likelihood.terms(piece.values.to(self.dtype), p, variance)

    def by_subject(self, rows: Iterable[Piece], mean: Tensor, spread: Tensor) -> Quadratic:
        """Differentiable."""
        own = self._ready(mean), self._ready(self.flat.doubled(spread))
        found: dict[int | None, Tensor] = {}
        for piece in rows:
            _, slope, curvature = self._terms(piece, own, (self.table, self.pairs))
            sums = torch.cat([piece.times(slope, self.contrasts), piece.times(curvature, self.pairs)], dim=1)
            found[piece.lines.start] = found.get(piece.lines.start, 0) + sums
        sums = torch.cat(list(found.values()))
        return Quadratic(mean, sums[:, : self.k - 1], self.flat.whole(sums[:, self.contrasts.shape[1] :]))

    def by_column(
        self, columns: Iterable[Piece], mean: Tensor, spread: Tensor, covariance: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The expected slope (D, K) and curvature (D, K, K), summed over this process's subjects."""
        k, full = self.k, Triangle(self.k, mean.device)
        other = self._ready(mean), self._ready(self.flat.doubled(spread))
        first, second = (self._ready(weights[:, None] * x) for x in (mean, full.outer(mean) + full.of(covariance)))
        pull, firmness = (self.probs.new_zeros(len(self.probs), x.shape[1]) for x in (first, second))
        for piece in columns:
            p, slope, curvature = self._terms(piece, (self.table, self.pairs), other)
            pull[piece.lines] += piece.times(slope.addcmul_(curvature, p), first)
            firmness[piece.lines] += piece.times(curvature, second)
        firmness = full.whole(firmness).view(-1, k, k)
        return pull[:, :k] - (firmness * self.probs[:, None]).sum(2), firmness
