"""Eigenpairs of a sum of Gram matrices less a diagonal, from products alone: restarted block Davidson."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix

MAX_STEPS = 300
_WHOLE_SPACE = 160
"""With explicit Gram matrices up to this order, the basis is the whole space and one step is exact."""


class KrylovSolver:
    """Keeps a basis and its image under each AₚAₚᵀ. Neither depends on d or α, so each solve starts from the last."""

    def __init__(self, parts: Sequence[DataMatrix], size: int, explicit: bool) -> None:
        self.parts, self.size, self.explicit = parts, size, explicit
        self.subjects = subjects = parts[0].subjects
        self.dtype = torch.float64 if explicit else parts[0].dtype
        self.whole = explicit and subjects.n <= _WHOLE_SPACE
        capacity = subjects.n if self.whole else 6 * size
        self.basis = subjects.empty(capacity, subjects.n, dtype=self.dtype)
        self.images = subjects.empty(len(parts), capacity, subjects.n, dtype=self.dtype)
        self.count = 0

    def solve(
        self, diagonal: Tensor, balance: Tensor, k: int, allowed: Callable[[Tensor], Tensor], start: Tensor | None
    ) -> tuple[Tensor, Tensor, bool]:
        """The leading values, k vectors (k, N) and whether they converged, for one `balance` of the parts."""
        subjects = self.subjects
        diagonal, balance = diagonal.to(self.dtype), balance.to(self.dtype)
        if not self.count:
            self._begin(start)

        def image(rows: slice) -> Tensor:
            result = -diagonal * self.basis[rows]
            for weight, images in zip(balance, self.images, strict=True):
                result.addcmul_(images[rows], weight)
            return result

        projected = subjects.inner(image(slice(self.count)), self.basis[: self.count])
        for _ in range(MAX_STEPS):
            values, rotation = torch.linalg.eigh(projected)
            values, rotation = values.flip(0), rotation.flip(1).T.to(self.dtype)
            leading = rotation[: self.size]
            vectors = leading @ self.basis[: self.count]
            residuals = -(diagonal + values[: self.size, None].to(self.dtype)) * vectors
            for weight, images in zip(balance, self.images, strict=True):
                residuals.addmm_(weight * leading, images[: self.count])
            residuals = self._outside(subjects.only_counted(residuals))
            lengths = subjects.inner(residuals[:k], residuals[:k]).diagonal().sqrt()
            if self.whole or bool((lengths <= allowed(values)[: len(lengths)]).all()):
                return values[: self.size], vectors[:k], True
            if self.count + self.size > len(self.basis):
                kept = rotation[: 3 * self.size]
                self.basis[: len(kept)] = kept @ self.basis[: self.count]
                self.images[:, : len(kept)] = kept @ self.images[:, : self.count]
                self.count, projected = len(kept), values[: len(kept)].diag()
            old = self.count
            self._extend(residuals)
            if self.count == old:  # the basis spans everything
                return values[: self.size], vectors[:k], True
            grown = subjects.zeros(self.count, self.count)  # eigh reads the lower triangle
            grown[:old, :old] = projected
            grown[old:] = subjects.inner(image(slice(old, self.count)), self.basis[: self.count])
            projected = grown
        return values[: self.size], vectors[:k], False

    def _begin(self, start: Tensor | None) -> None:
        subjects = self.subjects
        if self.whole:
            self._extend(torch.eye(subjects.n, dtype=self.dtype, device=subjects.device))
            return
        if start is not None:
            self._extend(start.to(self.dtype))
        keys = hashing.keys(torch.arange(self.size, device=subjects.device), 1)[:, None]
        noise = hashing.uniform(keys * hashing.keys(subjects.positions(), 0), self.dtype) - 0.5
        noise[0] += 1  # the constant vector is close to the leading eigenvector of responses
        self._extend(self._outside(noise))

    def _outside(self, vectors: Tensor) -> Tensor:
        basis = self.basis[: self.count]
        return torch.addmm(vectors, self.subjects.inner(vectors, basis).to(self.dtype), basis, alpha=-1)

    def _extend(self, vectors: Tensor) -> None:
        """Add the independent directions among `vectors`, which are already about orthogonal to the basis."""
        subjects = self.subjects
        vectors = subjects.only_counted(vectors)
        gram = subjects.inner(vectors, vectors)
        scale = torch.where(gram.diagonal() > 0, gram.diagonal().rsqrt(), 0)
        vectors = self._whitened(vectors, scale[:, None] * gram * scale, scale, 100 * torch.finfo(self.dtype).eps)
        vectors = self._outside(vectors)
        vectors = self._whitened(vectors, subjects.inner(vectors, vectors), scale.new_ones(len(vectors)), 0.1)
        if not len(vectors):
            return
        new = slice(self.count, self.count + len(vectors))
        self.basis[new], self.count = vectors, new.stop
        for part, images in zip(self.parts, self.images, strict=True):
            if self.explicit:
                images[new] = subjects.weigh(vectors) @ part.row_gram
            else:
                part.times(part.sum_over_subjects(vectors), out=images[new])

    def _whitened(self, vectors: Tensor, gram: Tensor, scale: Tensor, least: float) -> Tensor:
        lengths, axes = torch.linalg.eigh(gram)
        kept = lengths > least
        return ((axes[:, kept] / lengths[kept].sqrt()).T * scale).to(self.dtype) @ vectors
