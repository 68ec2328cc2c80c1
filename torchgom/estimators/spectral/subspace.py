"""The joint eigenspace of G_R + α G_X, for any number of α at the price of one HeteroPCA."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom.linalg.gram import Gram
from torchgom.linalg.heteropca import Diagonal, noise_diagonal
from torchgom.linalg.matrix import DataMatrix, spans


@dataclass(frozen=True)
class Basis:
    """U for each of B values of α. A new row l has coordinates l·`weights`ᵀ + `bias`."""

    values: Tensor
    """(B, K + 1) eigenvalues."""
    vectors: Tensor
    """(B, K, N)."""
    sums: Tensor
    """(B, K, D): UᵀR beside UᵀX."""
    weights: Tensor
    bias: Tensor
    converged: bool


def noise_variance(matrix: DataMatrix, values: Tensor) -> Tensor:
    """The variance of an entry about the approximation that has these K leading eigenvalues."""
    subjects, spare = matrix.subjects, matrix.n_cols - len(values)
    squares = subjects.mean(matrix.row_norms)
    if spare < 1:  # nothing is left over to go by
        return squares / (2 * matrix.n_cols)
    return ((squares - values.sum() / subjects.total) / spare).maximum(1e-3 * squares / matrix.n_cols)


class Subspace:
    """HeteroPCA on each of the complete matrices `parts`: the responses, then any covariates.

    `known` holds the results for the first of them, if it has been run on those before.
    """

    def __init__(self, parts: Sequence[DataMatrix], k: int, steps: int | None, known: Sequence[Diagonal] = ()) -> None:
        self.parts, self.k, self.subjects = parts, k, parts[0].subjects
        self.widths = [part.n_cols for part in parts]
        self.gram = gram = Gram(parts)
        untouched = Diagonal(self.subjects.zeros(1, dtype=gram.dtype).expand(self.subjects.n))
        self.diagonals = list(known)
        for p in range(len(known), len(parts)):
            own = gram if len(parts) == 1 else gram.part(p)
            self.diagonals.append(untouched if steps is None else noise_diagonal(own, k, steps))
        self.removed = torch.stack([diagonal.removed for diagonal in self.diagonals])

    def balance(self, alphas: Sequence[float]) -> Tensor:
        """(B, parts): each part's weight at each α."""
        weights = [[1.0, alpha][: len(self.parts)] for alpha in alphas]
        return torch.tensor(weights, dtype=torch.float64, device=self.subjects.device)

    def noise_edge(self, alpha: float) -> float:
        """About the largest eigenvalue that noise alone would give, from the variance that HeteroPCA removed."""
        widths, n = self.subjects.zeros(1).new_tensor(self.widths), self.subjects.total
        variances = self.balance([alpha])[0] * self.subjects.mean(self.removed) / widths
        uneven = 1.2  # the noisiest column against the average one
        return float(uneven * n * variances.max() + 2 * (n * widths @ variances.square()).sqrt())

    def basis(self, alphas: Sequence[float], tol: float = 0.0) -> Basis:
        k, subjects, balance = self.k, self.subjects, self.balance(alphas)
        pairs = self.gram.eigenpairs(self.removed, k, balance, tol=tol)
        values, vectors = pairs.values, pairs.vectors
        sums = self.gram.sums(vectors) if pairs.sums is None else pairs.sums
        scale = torch.cat([balance[:, [p]].expand(-1, part.n_cols) for p, part in enumerate(self.parts)], dim=1)
        present = values[:, :k].abs() > 4 * torch.finfo(vectors.dtype).eps * values[:, :1].abs()
        weights = torch.where(present[..., None], sums * scale[:, None] / values[:, :k, None], 0)
        basis = Basis(values, vectors, sums, weights, subjects.zeros(len(alphas), k), pairs.converged)

        last, before = values[:, k - 1], values[:, k - 2]
        doubtful = ~present[:, -1] | ((last < 1.12 * values[:, k]) & (before > 1.3 * last))
        for index in doubtful.nonzero()[:, 0].tolist():
            vectors[index] *= present[index, :, None]
            sums[index] *= present[index, :, None]
            self._add_constant(basis, index, exact=not bool(present[index, -1]))
        return basis

    def _add_constant(self, basis: Basis, index: int, exact: bool) -> None:
        """Where the signal has rank K - 1 and the constant vector lies outside it, make that the K-th vector.

        This is the second identifiable case of Theorem 1. With noise, the constant always lies a little outside, so
        it must lie much further out than the noise explains.
        """
        subjects, vectors = self.subjects, basis.vectors[index]
        inside = subjects.mean(vectors[:-1]) * subjects.total
        rest = 1 - inside.to(vectors.dtype) @ vectors[:-1]
        outside = float(subjects.mean(rest.square()))
        if exact:
            wanted = outside > torch.finfo(vectors.dtype).eps ** 0.5
        else:
            direction = inside @ basis.weights[index, :-1]
            lengths = torch.stack([direction[place].square().sum() for place in spans(self.parts)])
            noise = float((subjects.mean(self.removed) / inside.new_tensor(self.widths)) @ lengths)
            wanted = 0 < 4 * noise < outside < 0.5
        if wanted:
            length = (outside * subjects.total) ** 0.5
            vectors[-1] = rest / length
            basis.sums[index, -1] = self.gram.sums(vectors[None, -1:])[0, 0]
            basis.weights[index, -1] = -inside @ basis.weights[index, :-1] / length
            basis.bias[index, -1] = 1 / length
