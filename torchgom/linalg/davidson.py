"""Block Davidson: leading eigenpairs of Σₚ wₚ (AₚAₚᵀ - diag(dₚ)) from products alone.

It solves F data sets with the same subjects, each under A sets of weights, at once. As the weights vary, the
eigenvectors stay within a few dozen directions, so each data set has one basis for all of them. Every shape is known
beforehand, so a step is a few batched products.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix


class Davidson:
    """Keeps a basis and its image under each AₚAₚᵀ. Neither depends on d or w, so each solve starts from the last.

    `parts[p][f]` is part p of data set f. `start` (F, b, N) holds first guesses, if there are any. All the solves
    together take at most `max_steps` steps. A vector of the basis is zero where no new direction was left.
    """

    def __init__(
        self, parts: Sequence[Sequence[DataMatrix]], k: int, start: Tensor | None, max_steps: int, n_weights: int
    ) -> None:
        self.parts, self.k, self.steps_left = parts, k, max_steps
        self.subjects, self.dtype = subjects, dtype = parts[0][0].subjects, parts[0][0].dtype
        self.size = k + tuning.GUARD_VECTORS
        self.step_size = self.size if n_weights == 1 else 2 * k + 2
        if start is None or start.shape[1] < self.size:
            start = self._random_start() if start is None else torch.cat([start, self._random_start()], dim=1)
        # With several sets of weights there is no restart, and the basis grows until it is full.
        capacity = 6 * self.size if n_weights == 1 else start.shape[1] + tuning.SHARED_BASIS_STEPS * self.step_size
        self._basis = subjects.empty(len(start), capacity, subjects.n, dtype=dtype)
        self._images = [subjects.empty(*self._basis.shape, dtype=dtype) for _ in parts]
        self._is_real = subjects.zeros(len(start), capacity)
        self.count = 0
        self._extend(start, start.shape[1])

    @property
    def basis(self) -> Tensor:
        """(F, m, N), orthonormal in the subjects' inner product."""
        return self._basis[:, : self.count]

    def solve(
        self, diagonals: Tensor, weights: Tensor, allowed: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, bool]:
        """For diagonals (P, F, N) and weights (F, A, P): values (F, A, b), vectors (F, A, b, N) and whether they
        converged. b is k and the guard vectors; with several sets of weights, the vectors stop at k.

        `allowed` takes the values and gives the residuals (F, A, k) that count as converged.
        """
        k, last = self.k, weights.shape[1] - 1
        width = k if last else self.size
        watched = weights[
            :, sorted({round(last * at / tuning.WATCHED_ALPHAS) for at in range(tuning.WATCHED_ALPHAS + 1)})
        ]
        diagonal = (watched.to(self.dtype) @ diagonals.transpose(0, 1))[:, :, None]
        projected = self._projected(diagonals, 0)
        while True:
            values, rotation = self._rayleigh_ritz(projected, watched)
            leading = rotation[:, :, :width].to(self.dtype)
            vectors = self._combined(leading, self.basis)
            residuals = (-values[..., :width, None].to(self.dtype) - diagonal).mul_(vectors)
            for p, images in enumerate(self._images):
                weighted = watched[..., p, None, None].to(self.dtype) * leading
                residuals.flatten(1, 2).baddbmm_(weighted.flatten(1, 2), images[:, : self.count])
            residuals = self._outside(self.subjects.only_counted(residuals.flatten(1, 2)))
            gram = self.subjects.inner(residuals, residuals)
            lengths = gram.diagonal(dim1=1, dim2=2).sqrt().unflatten(1, (-1, width))
            converged = not bool((lengths[..., :k] > allowed(values)).any())
            is_full = self.count + self.step_size > self._basis.shape[1]
            if converged or not self.steps_left or (is_full and last):
                break
            if is_full:
                projected = self._restart(projected, rotation[:, 0, : 3 * self.size])
            # Of more residuals than a step has room for, those that are furthest from converged count most.
            scale = 1 / (allowed(values) if last else lengths).flatten(1).clamp(min=1e-150)
            old, self.steps_left = self.count, self.steps_left - 1
            self._extend(residuals, self.step_size, gram, scale)
            grown = projected.new_zeros(*projected.shape[:2], self.count, self.count)
            grown[..., :old, :old], grown[..., old:, :] = projected, self._projected(diagonals, old)
            grown[..., :old, old:] = grown[..., old:, :old].mT
            projected = grown
        if last:
            values, rotation = self._rayleigh_ritz(projected, weights)
            vectors = self._combined(rotation[:, :, :k].to(self.dtype), self.basis)
        return values[..., : self.size], vectors, converged

    def _projected(self, diagonals: Tensor, first: int) -> Tensor:
        """(P, F, m - first, m): each part's operator in the basis, from this row on."""
        rows = slice(first, self.count)
        images = self.subjects.empty(len(diagonals), *self.basis[:, rows].shape, dtype=self.dtype)
        for own, diagonal, result in zip(self._images, diagonals, images, strict=True):
            torch.addcmul(own[:, rows], diagonal[:, None], self._basis[:, rows], value=-1, out=result)
        return self.subjects.inner(images, self.basis)

    def _rayleigh_ritz(self, projected: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Descending values (F, A, m), and their vectors' coordinates in the basis as rows (F, A, m, m)."""
        mixed = (weights @ projected.transpose(0, 1).flatten(2)).unflatten(2, projected.shape[2:])
        # The basis's zero vectors are put below every true eigenvalue, and then given the value 0.
        is_real, floor = self._is_real[:, None, : self.count], -2 * torch.linalg.matrix_norm(mixed)[..., None] - 1e-300
        values, vectors = torch.linalg.eigh(mixed + (floor * (1 - is_real)).diag_embed())
        return torch.where(values > 0.75 * floor, values, 0).flip(-1), vectors.flip(-1).mT

    def _restart(self, projected: Tensor, kept: Tensor) -> Tensor:
        """Shrink the basis to the vectors with the coordinates `kept` (F, b, m), and return the operators in it."""
        count, rotation = kept.shape[1], kept.to(self.dtype)
        for vectors in (self._basis, *self._images):
            vectors[:, :count] = rotation @ vectors[:, : self.count]
        self._is_real[:, :count] = (kept.square() @ self._is_real[:, : self.count, None])[..., 0].round()
        self.count = count
        return kept @ projected @ kept.mT

    def _extend(self, vectors: Tensor, count: int, gram: Tensor | None = None, scale: Tensor | None = None) -> None:
        """Add the `count` leading directions among `vectors` (F, b, N), which are about orthogonal to the basis.

        `gram` holds their inner products, and each counts `scale` (F, b) times. By default all count alike.
        """
        subjects, eps = self.subjects, torch.finfo(self.dtype).eps
        if gram is None or scale is None:
            vectors = subjects.only_counted(vectors)
            gram = subjects.inner(vectors, vectors)
            scale = gram.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
        scale = torch.where(gram.diagonal(dim1=1, dim2=2) > 0, scale, 0)
        squares, axes = (part[..., -count:] for part in torch.linalg.eigh(scale[..., None] * gram * scale[:, None]))
        inverse = torch.where(squares > 100 * eps * squares[:, -1:], squares.rsqrt(), 0)
        vectors = self._outside((scale[..., None] * axes * inverse[:, None]).mT.to(self.dtype) @ vectors)
        # A second pass removes what rounding left. A vector that was all rounding becomes zero.
        gram = subjects.inner(vectors, vectors)
        is_real = (gram.diagonal(dim1=1, dim2=2) > 0.5).to(gram.dtype)
        root = torch.linalg.cholesky_ex(gram * is_real[:, None] * is_real[..., None] + (1 - is_real).diag_embed()).L
        whitening = torch.linalg.solve_triangular(root, is_real.diag_embed(), upper=False)
        new = slice(self.count, self.count + vectors.shape[1])
        vectors = self._basis[:, new].baddbmm_(whitening.nan_to_num(0, 0, 0).to(self.dtype), vectors, beta=0)
        self._is_real[:, new], self.count = is_real, new.stop
        for matrices, images in zip(self.parts, self._images, strict=True):
            if all(matrix is matrices[0] for matrix in matrices):
                images[:, new] = matrices[0].gram_times(vectors.flatten(0, 1)).view(vectors.shape)
            else:
                images[:, new] = torch.stack([x.gram_times(own) for x, own in zip(matrices, vectors, strict=True)])

    def _outside(self, vectors: Tensor) -> Tensor:
        """Take the basis out of `vectors` (F, b, N), in place."""
        if not self.count:
            return vectors
        return vectors.baddbmm_(self.subjects.inner(vectors, self.basis).to(self.dtype), self.basis, alpha=-1)

    @staticmethod
    def _combined(coordinates: Tensor, rows: Tensor) -> Tensor:
        """(F, A, b, m) and (F, m, N) to (F, A, b, N)."""
        return (coordinates.flatten(1, 2) @ rows).unflatten(1, coordinates.shape[1:3])

    def _random_start(self) -> Tensor:
        """Random combinations of the columns; for wide data, of the columns of AAᵀ, which take no pass."""
        width = max(self.subjects.n if matrices[0].is_wide else matrices[0].n_cols for matrices in self.parts)
        random = hashing.matrix(self.size, width, self.subjects.device)

        def combinations(x: DataMatrix) -> Tensor:
            return x.gram_times(random[:, : self.subjects.n]) if x.is_wide else x.times(random[:, : x.n_cols])

        return torch.cat([torch.stack([combinations(matrix) for matrix in matrices]) for matrices in self.parts], dim=1)
