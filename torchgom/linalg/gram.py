"""The operator Σₚ αₚ (AₚAₚᵀ - diag(dₚ)) and its leading eigenpairs, with no N×N matrix unless that is the small one."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom._messages import warn
from torchgom.linalg.column_solver import ColumnSolver
from torchgom.linalg.krylov import KrylovSolver
from torchgom.linalg.matrix import SMALL_ORDER, DataMatrix, column_gram, spans
from torchgom.linalg.sparse import SparseMatrix

GUARDS = 3
"""Vectors carried beyond those wanted, so that convergence does not hang on the gap just behind the last one."""


def tolerance(dtype: torch.dtype) -> float:
    """The residual, relative to the eigenvalue, at which an eigenvector counts as exact."""
    return 1e-11 if dtype == torch.float64 else 3e-6


@dataclass(frozen=True)
class Eigenpairs:
    """Leading eigenpairs of B problems."""

    values: Tensor
    """(B, k + 1), descending. The last is only an estimate of the first eigenvalue that was not asked for."""
    vectors: Tensor
    """(B, k, N), orthonormal in the subjects' inner product."""
    sums: Tensor | None
    """(B, k, D): the vectors times the parts side by side, if that came for free."""
    converged: bool


class Gram:
    """Chooses a solver from the shape of the data, and keeps its state as a warm start for the next solve."""

    def __init__(self, parts: Sequence[DataMatrix], columns: Tensor | None = None) -> None:
        self.parts, self.subjects, self.dtype = parts, parts[0].subjects, parts[0].dtype
        n, width = self.subjects.n_total, sum(part.n_cols for part in parts)
        sparse = any(isinstance(part, SparseMatrix) for part in parts)
        self.wide = n <= min(width, SMALL_ORDER) and not (self.subjects.sharded or sparse)
        tall = not self.wide and (width <= 256 or (width <= min(SMALL_ORDER, n // 20) and not sparse))
        self.columns = column_gram(parts) if columns is None and tall else columns
        self._column_solver: ColumnSolver | None = None
        self._krylov: KrylovSolver | None = None

    def part(self, index: int) -> "Gram":
        """The operator of one part alone."""
        place = spans(self.parts)[index]
        return Gram([self.parts[index]], None if self.columns is None else self.columns[place, place])

    def rank_at_most(self, rank: int) -> bool:
        """Whether the data are known to have no direction beyond the first `rank`."""
        if sum(part.n_cols for part in self.parts) <= rank:
            return True
        small = sum(part.row_gram for part in self.parts) if self.wide else self.columns
        if not isinstance(small, Tensor):
            return False
        scale = torch.where(small.diagonal() > 0, small.diagonal().rsqrt(), 0)
        values = torch.linalg.eigvalsh(scale[:, None] * small * scale).flip(0)
        return bool((values[rank:] <= 10 * torch.finfo(self.dtype).eps * values[0]).all())

    def eigenpairs(self, diagonals: Tensor, k: int, balance: Tensor | None = None, *, tol: float = 0.0) -> Eigenpairs:
        """The k algebraically largest eigenpairs for each row of `balance` (B, parts); `diagonals` is (parts, N)."""
        subjects = self.subjects
        if balance is None:
            balance = subjects.zeros(1, len(self.parts)) + 1
        tol, eps = max(tol, tolerance(self.dtype)), torch.finfo(self.dtype).eps

        def allowed(values: Tensor) -> Tensor:
            sizes = values[..., :k].abs()
            return tol * sizes + 4 * eps * sizes[..., :1] + 1e-300

        values = subjects.zeros(len(balance), k + 1)
        quick = self._by_columns(balance, k + GUARDS)
        solved = quick.solve(diagonals, k, allowed) if quick else None
        if solved is None:
            vectors, done = subjects.zeros(len(balance), k, subjects.n, dtype=self.dtype), [False] * len(balance)
        else:
            found, vectors, sums, flags = solved
            values[:, : found.shape[1]] = found[:, : k + 1]
            done = flags.tolist()
            if all(done):
                return Eigenpairs(values, vectors, sums, True)

        if self._krylov is None or self._krylov.size < k + GUARDS:
            self._krylov = KrylovSolver(self.parts, k + GUARDS, self.wide)
        for index in [index for index, flag in enumerate(done) if not flag]:
            diagonal = balance[index].to(self.dtype) @ diagonals
            start = None if solved is None else vectors[index]
            found, leading, done[index] = self._krylov.solve(diagonal, balance[index], k, allowed, start)
            values[index], vectors[index] = 0, 0
            values[index, : len(found)], vectors[index, : len(leading)] = found[: k + 1], leading
        if not all(done):
            warn(
                "The eigensolver did not converge, so the result is approximate. This happens when the last profile "
                "cannot be told from noise: try a smaller n_profiles."
            )
        return Eigenpairs(values, vectors, None, all(done))

    def sums(self, vectors: Tensor) -> Tensor:
        """(B, k, N) to (B, k, D): the vectors times the parts side by side."""
        flat = vectors.flatten(0, 1)
        return torch.cat([part.sum_over_subjects(flat) for part in self.parts], dim=1).unflatten(0, vectors.shape[:2])

    def _by_columns(self, balance: Tensor, size: int) -> ColumnSolver | None:
        if self.columns is None:
            return None
        last = self._column_solver
        if last is None or last.size < min(size, len(self.columns)) or not torch.equal(last.balance, balance):
            self._column_solver = ColumnSolver(self.parts, self.columns, balance, size)
        return self._column_solver
