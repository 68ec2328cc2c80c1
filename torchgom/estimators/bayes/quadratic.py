"""Log likelihoods as quadratics, and the two passes over the data that give them: by subject, and by row of Θ.

A subject's coordinates u are its first K - 1 memberships, which fix the last.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgom._runtime import constant
from torchgom.families.likelihood import Likelihood
from torchgom.linalg.matrix import DataMatrix, symmetric_times, take_columns
from torchgom.linalg.simplex import on_plane
from torchgom.linalg.sparse import in_lanes
from torchgom.linalg.tiles import Piece, pieces, row_sums


class Quadratic(NamedTuple):
    """B subjects' log likelihoods as natural_mean·u - u·precision·u / 2, but for a constant."""

    natural_mean: Tensor
    """(B, K - 1)"""
    precision: Tensor
    """(B, (K - 1)²)"""

    @staticmethod
    def at(memberships: Tensor, gradient: Tensor, precision: Tensor) -> "Quadratic":
        """The one with this gradient (B, K - 1) at these memberships (B, K), in their dtype."""
        precision = precision.to(memberships.dtype)
        return Quadratic(gradient + symmetric_times(precision, memberships[:, :-1]), precision)

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.natural_mean + other.natural_mean, self.precision + other.precision)

    def add_(self, other: "Quadratic") -> None:
        self.natural_mean.add_(other.natural_mean)
        self.precision.add_(other.precision)

    def rows(self, rows: slice, dtype: torch.dtype) -> "Quadratic":
        return Quadratic(*(part[rows].to(dtype) for part in self))

    def value(self, memberships: Tensor) -> Tensor:
        u = memberships[:, :-1]
        return ((self.natural_mean - symmetric_times(self.precision, u) / 2) * u).sum(1)

    def gradient(self, memberships: Tensor) -> Tensor:
        return self.natural_mean - symmetric_times(self.precision, memberships[:, :-1])

    def transformed(self, transform: Tensor) -> "Quadratic":
        """The likelihood of Tπ as one of π, where the columns of T (K, K) sum to 1."""
        linear = on_plane(transform[:-1])
        precision = (self.precision.unflatten(1, linear.shape) @ linear).mT @ linear
        return Quadratic(self.gradient(transform[:, -1][None]) @ linear, precision.flatten(1))

    def transform_gradient(self, mean: Tensor, covariance: Tensor, transform: Tensor | None = None) -> Tensor:
        """(B, K - 1, K): the gradient in the first K - 1 rows of T, averaged over π with this mean and covariance.

        The likelihood is that of Tπ. T is the identity unless it is given.
        """
        size, moved = mean.shape[1] - 1, mean if transform is None else mean @ transform.T
        covariance = covariance[:, :-1] if transform is None else (covariance @ transform[:-1].T).mT
        return self.gradient(moved)[..., None] * mean[:, None] - self.precision.unflatten(1, (size, size)) @ covariance


def observation_counts(likelihood: Likelihood, values: DataMatrix | Tensor) -> Tensor:
    """(B,): how many observations each subject gave."""
    return row_sums(values, lambda piece: piece.totals(likelihood.observations(piece.values)))


def multinomial_gradient(counts: DataMatrix | Tensor, memberships: Tensor, item_probs: Tensor) -> Tensor:
    """(B, K): Θᵀ(y / Θπ), for `memberships` (B, K) and `item_probs` (D, K). Times π, it is the E-step of plain EM."""
    return row_sums(counts, lambda piece: piece.times(piece.values / piece.dots(memberships, item_probs), item_probs))


class _Triangle:
    """Symmetric matrices of one size as their upper triangles, which halves the products with the data."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.first, self.second = torch.triu_indices(size, size, device=device)
        self.upper, numbers = (
            torch.add(self.second, self.first, alpha=size),
            torch.arange(len(self.first), device=device),
        )
        places = numbers.new_zeros(size, size).index_put_((self.first, self.second), numbers)
        self.places = places.maximum(places.T).flatten()

    def of(self, matrices: Tensor) -> Tensor:
        return take_columns(matrices.flatten(1), self.upper)

    def of_products(self, rows: Tensor) -> Tensor:
        """Of each row's product with itself."""
        return take_columns(rows, self.first) * take_columns(rows, self.second)

    def doubled(self, matrices: Tensor) -> Tensor:
        """As `of`, so that a product with another triangle is that of the whole matrices."""
        return self.of(matrices) * (1 + (self.first != self.second))

    def whole(self, triangles: Tensor) -> Tensor:
        """(n, size²). Any further columns are left out."""
        return take_columns(triangles, self.places)


@constant
def _triangle(size: int, device: torch.device) -> _Triangle:
    return _Triangle(size, device)


class Passes:
    """Under one likelihood, with the work on entries in `dtype`.

    `values` are the likelihood's, as a matrix or as a dense or CSR tensor. The subjects' posteriors have the `mean`
    (B, K) and the `covariance` of their coordinates, (B, (K - 1)²) or (B, K - 1, K - 1). Without that they are points.
    """

    def __init__(
        self, likelihood: Likelihood, dtype: torch.dtype, *, sparse: bool = False, normalisers: Tensor | None = None
    ) -> None:
        """Subjects of several batches have their own `normalisers` c (B, K), in place of the likelihood's."""
        self.likelihood, self.dtype, self.sparse = likelihood.to(dtype), dtype, sparse
        self.normalisers = likelihood.normalisers() if normalisers is None else normalisers
        self.coefficients, self.k = likelihood.coefficients, likelihood.coefficients.shape[1]
        self.triangle = _triangle(self.k - 1, self.coefficients.device)
        self.table, self.contrasts = self._ready(self.coefficients), self._ready(on_plane(self.coefficients))
        self.pairs = self.for_variance = self._ready(self.triangle.of_products(self.contrasts))
        if likelihood.eta_variance == "diagonal":  # exact at K = 2, and wherever the posterior is round
            centred = self.coefficients - self.coefficients.mean(1, keepdim=True)
            self.for_variance = self._ready(centred.square() * (self.k / (self.k - 1)))

    def by_em(self, values: DataMatrix | Tensor, concentration: Tensor, steps: int) -> Tensor:
        """(B, K): rough memberships from counts, as a plus the counts expected of each profile."""
        prior = self._ready(concentration[None])
        amounts = prior.expand(values.shape[0] if isinstance(values, Tensor) else values.subjects.n, -1).contiguous()
        scale = None if self.normalisers is None else self._ready(self.normalisers.mean(1, True) / self.normalisers)
        for _ in range(steps):
            gradient = multinomial_gradient(values, amounts, self.table)
            amounts = torch.addcmul(prior, amounts, gradient if scale is None else gradient * scale)
        return (amounts / amounts.sum(1, keepdim=True))[:, : self.k].to(concentration.dtype)

    def by_subject(self, values: DataMatrix | Tensor, mean: Tensor, covariance: Tensor | None) -> Quadratic:
        """Each subject's log likelihood near its `mean`. Differentiable.

        A normaliser adds -n log(c·π). Its curvature is a small part of the counts' own, and is left out, unless the
        normalisers are far from equal.
        """
        moments = self._moments(mean, covariance)

        def sums(piece: Piece) -> Tensor:
            gradient, curvature = self.likelihood.derivatives(*self._entries(piece, moments, by_column=False))
            terms = [piece.times(gradient, self.contrasts), piece.times(curvature, self.pairs)]
            terms += [] if self.normalisers is None else [piece.totals(piece.values.to(self.dtype))[:, None]]
            return torch.cat(terms, dim=1)

        total = row_sums(values, sums)
        gradient = total[:, : self.k - 1]
        precision = self.triangle.whole(total[:, self.contrasts.shape[1] :])
        if (c := self.normalisers) is None:
            return Quadratic.at(mean, gradient, precision)
        n, g = total[:, -1:], on_plane(c) / (mean * c).sum(1, keepdim=True)
        if not self.likelihood.has_unequal_normalisers:
            return Quadratic.at(mean, gradient - n * g, precision)

        # One count has the gradient a - g, where a = θ / θ·π. The precision Σ y (a - g)(a - g)ᵀ is always positive.
        of_counts = on_plane(multinomial_gradient(values, moments[0], self.table)[:, : self.k])
        half = (of_counts - n * g / 2)[:, :, None] * g[:, None]
        # As a's is by the variance of θ·π, g's mean is raised by that of c·π.
        variance = 0 if covariance is None else (symmetric_times(covariance.flatten(1), g) * g).sum(1, keepdim=True)
        return Quadratic.at(mean, gradient - n * g * (1 + variance), precision - (half + half.mT).flatten(1))

    def log_likelihood(self, values: DataMatrix | Tensor, mean: Tensor) -> Tensor:
        """(B,): each subject's at its `mean`, but for the base measure. Differentiable."""
        c = self.normalisers
        moments = self._moments(mean if c is None else mean / (mean * c).sum(1, keepdim=True), None)

        def sums(piece: Piece) -> Tensor:
            entries, eta, _, at = self._entries(piece, moments, by_column=False)
            return piece.totals(self.likelihood.log_density(entries, eta, at)).to(mean.dtype)

        return row_sums(values, sums)

    def gradients(self, values: Tensor, mean: Tensor, covariance: Tensor, weights: Tensor) -> dict[str, Tensor]:
        """Those of the subjects' weighted log marginal likelihood, by the name of the likelihood's parameter."""
        moments, triangle = self._moments(mean, covariance), self.triangle
        first, second = (weights[:, None] * part.to(self.dtype) for part in (mean, triangle.of(covariance)))
        by_mean, by_covariance = (first.new_zeros(len(self.table), part.shape[1]) for part in (first, second))
        gradients: dict[str, Tensor] = {}
        for piece in pieces(values):
            entries, eta, variance, at = self._entries(piece, moments, by_column=False)
            gradient, curvature = self.likelihood.derivatives(entries, eta, variance, at)
            by_mean[at] += gradient.T @ first[piece.rows]
            by_covariance[at] += curvature.T @ second[piece.rows]
            for name, terms in self.likelihood.nuisance_gradients(entries, eta, variance, at).items():
                gradients.setdefault(name, first.new_zeros(len(self.table)))[at] += weights[piece.rows] @ terms
        # Leaving a value out moves the mean against the covariance times that value's coefficients.
        moved = symmetric_times(triangle.whole(by_covariance), self.contrasts[:, : self.k - 1])
        return gradients | {"coefficients": by_mean - torch.cat([moved, -moved.sum(1, keepdim=True)], dim=1)}

    def by_row(self, values: DataMatrix, mean: Tensor, whole: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (L, K) and the curvature (L, K, K) in each row of coefficients, over this process's subjects.

        `whole` (B, K, K) is the covariance of all K memberships.
        """
        k, weights, triangle = self.k, values.subjects.row_weights(self.dtype)[:, None], _triangle(self.k, mean.device)
        moments = self._moments(mean, whole[:, :-1, :-1])
        first = self._ready(weights * mean)
        second = self._ready(triangle.of(whole).add_(triangle.of_products(mean)).mul_(weights))
        natural_mean, precision = (self.coefficients.new_zeros(len(self.table), x.shape[1]) for x in (first, second))
        for piece in pieces(values, by_column=True):
            entries, eta, variance, at = self._entries(piece, moments, by_column=True)
            gradient, curvature = self.likelihood.derivatives(entries, eta, variance, at)
            natural_mean[piece.lines] += piece.times(gradient.addcmul_(curvature, eta), first)
            precision[piece.lines] += piece.times(curvature, second)
        precision = triangle.whole(precision.to(self.dtype)).view(-1, k, k)
        return natural_mean[:, :k] - symmetric_times(precision, self.table[:, :k]), precision

    def _ready(self, table: Tensor) -> Tensor:
        return in_lanes(table.to(self.dtype)) if self.sparse else table.to(self.dtype)

    def _moments(self, mean: Tensor, covariance: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if covariance is None or self.likelihood.eta_variance == "unused":
            return self._ready(mean), None
        if self.likelihood.eta_variance == "exact":
            return self._ready(mean), self._ready(self.triangle.doubled(covariance))
        square = covariance.reshape(covariance.shape[0], self.k - 1, self.k - 1)
        variances = torch.cat([square.diagonal(dim1=1, dim2=2), square.sum((1, 2))[:, None]], dim=1)
        return self._ready(mean), self._ready(variances)

    def _entries(
        self, piece: Piece, moments: tuple[Tensor, Tensor | None], by_column: bool
    ) -> tuple[Tensor, Tensor, Tensor | None, slice]:
        """What the likelihood's functions take: y, the posterior mean and variance of η, and the columns."""

        def dots(of_subjects: Tensor, of_columns: Tensor) -> Tensor:
            return piece.dots(of_columns, of_subjects) if by_column else piece.dots(of_subjects, of_columns)

        variance = None if moments[1] is None else dots(moments[1], self.for_variance)
        return piece.values.to(self.dtype), dots(moments[0], self.table), variance, piece.columns
