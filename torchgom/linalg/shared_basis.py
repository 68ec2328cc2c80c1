"""Leading eigenvectors of Σₚ αₚ (AₚAₚᵀ - diag(dₚ)) for several data sets and many α at once.

As α varies, the eigenvectors stay within a few dozen directions. Each data set has one basis for all α, which grows by
the leading directions of their residuals. Every shape is known beforehand, so a round is a few batched products.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom.linalg import hashing
from torchgom.linalg.gram import Gram
from torchgom.linalg.heteropca import noise_diagonal
from torchgom.linalg.matrix import DataMatrix

MOST_ROUNDS = 12
"""What has not converged by then lies in the noise, where one eigenvector is as good as the next."""
_PROBES = 6
"""How many of the values of α have their residuals looked at."""


@dataclass(frozen=True)
class Denoised:
    """HeteroPCA of F matrices with the same subjects."""

    matrices: Sequence[DataMatrix]
    removed: Tensor
    """(F, N): what is taken off the diagonal."""
    values: Tensor
    """(F, k)."""
    vectors: Tensor
    """(F, b, N): the k leading eigenvectors, and a few more."""


class SharedBasis:
    """`parts[p][f]` is part p of data set f. A vector of the basis is zero where no new direction was left."""

    def __init__(self, parts: Sequence[Sequence[DataMatrix]], k: int) -> None:
        self.parts, self.k, self.size = parts, k, k + 3
        self.subjects, self.dtype = parts[0][0].subjects, parts[0][0].dtype
        self.basis = self.subjects.empty(len(parts[0]), 0, self.subjects.n, dtype=self.dtype)
        self.images = self.basis.expand(len(parts), -1, -1, -1)

    def solve(self, removed: Tensor, balance: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """For diagonals (P, F, N) and weights (F, A, P): the leading values (F, A, count), their vectors' coordinates
        in the basis (F, A, count, m), and the basis under each part's operator (P, F, m, N).
        """
        shifted = torch.addcmul(self.images, removed[:, :, None], self.basis, value=-1)
        projected = self.subjects.inner(shifted, self.basis)
        mixed = balance @ projected.movedim(0, 1).flatten(2)
        values, vectors = torch.linalg.eigh(mixed.unflatten(2, projected.shape[2:]))
        return values[..., -count:].flip(-1), vectors[..., -count:].flip(-1).mT, shifted

    def vectors(self, coordinates: Tensor) -> Tensor:
        """(F, A, b, m) to (F, A, b, N)."""
        return (coordinates.flatten(1, 2).to(self.dtype) @ self.basis).unflatten(1, coordinates.shape[1:3])

    def residuals(self, values: Tensor, coordinates: Tensor, shifted: Tensor, balance: Tensor) -> Tensor:
        """(F, A·b, N), each relative to its eigenvalue."""
        relative = coordinates / values.abs().maximum(1e-5 * values[..., :1].abs()).clamp(min=1e-30)[..., None]
        total = self.vectors(-values[..., None] * relative).flatten(1, 2)
        for p, images in enumerate(shifted):
            total.baddbmm_((balance[..., p, None, None] * relative).flatten(1, 2).to(self.dtype), images)
        return total

    def extend(self, vectors: Tensor, count: int, tol: float = 0.0, watched: int | None = None) -> bool:
        """Add the `count` leading new directions among (F, b, N), unless the first `watched` are shorter than `tol`."""
        subjects = self.subjects
        vectors = self._outside(subjects.only_counted(vectors))
        gram = subjects.inner(vectors, vectors)
        if tol and not float(gram.diagonal(dim1=1, dim2=2)[:, :watched].max()) > tol**2:
            return False
        lengths, axes = (found[..., -count:] for found in torch.linalg.eigh(gram))
        eps = torch.finfo(self.dtype).eps
        scale = torch.where(lengths > (30 * eps * lengths[:, -1:]).clamp(min=(30 * eps) ** 2), lengths.rsqrt(), 0)
        vectors = self._outside((axes * scale[:, None]).mT.to(self.dtype) @ vectors)
        # A second pass removes what rounding left. The shift lets a vector that was all rounding fade away.
        gram, identity = subjects.inner(vectors, vectors), torch.eye(vectors.shape[1], device=subjects.device)
        faded = torch.where(gram.diagonal(dim1=1, dim2=2) > 0.1, 100 * eps**2, 1e30)
        root = torch.linalg.cholesky_ex(gram + faded[:, None] * identity).L
        whiten = torch.linalg.solve_triangular(root, identity.to(root), upper=False)
        vectors = whiten.nan_to_num(0, 0, 0).to(self.dtype) @ vectors
        images = torch.stack([_gram_times(matrices, vectors) for matrices in self.parts])
        self.basis, self.images = torch.cat([self.basis, vectors], dim=1), torch.cat([self.images, images], dim=2)
        return True

    def _outside(self, vectors: Tensor) -> Tensor:
        if not self.basis.shape[1]:
            return vectors
        return torch.baddbmm(vectors, self.subjects.inner(vectors, self.basis).to(self.dtype), self.basis, alpha=-1)


def _gram_times(matrices: Sequence[DataMatrix], vectors: Tensor) -> Tensor:
    if all(matrix is matrices[0] for matrix in matrices):
        return matrices[0].gram_times(vectors.flatten(0, 1)).view(vectors.shape)
    return torch.stack([matrix.gram_times(own) for matrix, own in zip(matrices, vectors, strict=True)])


def denoised(matrices: Sequence[DataMatrix], k: int, steps: int | None, tol: float) -> Denoised:
    """HeteroPCA whose steps go along with the eigensolver's. With `steps` None the diagonal stays whole."""
    if len(matrices) > 1 and all(matrix is matrices[0] for matrix in matrices):
        one = denoised(matrices[:1], k, steps, tol)
        return Denoised(
            matrices, *(x.expand(len(matrices), *x.shape[1:]) for x in (one.removed, one.values, one.vectors))
        )
    space, width = SharedBasis([matrices], k), matrices[0].n_cols
    subjects, norms = space.subjects, torch.stack([matrix.row_norms for matrix in matrices])
    own = 1 if subjects.own_weights is None else subjects.own_weights
    steps = steps if width > k else None  # there is no residual to estimate noise from
    removed, balance = 0 * norms if steps is None else own * norms, subjects.zeros(len(matrices), 1, 1) + 1

    start = torch.stack([matrix.times(hashing.matrix(space.size, width, subjects.device)) for matrix in matrices])
    space.extend(
        start / (subjects.mean(norms) * subjects.total).sqrt().clamp(min=1e-30).to(norms)[:, None, None], space.size
    )
    for count in range(MOST_ROUNDS + 1):
        values, coordinates, shifted = space.solve(removed[None], balance, space.size)
        vectors = space.vectors(coordinates)
        if 0 < count <= (steps or 0):
            updated = own * (norms - (values[..., :k].to(norms) @ vectors[:, 0, :k].square())[:, 0])
            shifted, removed = shifted.addcmul_((updated - removed)[:, None], space.basis, value=-1), updated
        if count == MOST_ROUNDS or width <= k:
            break
        if not space.extend(space.residuals(values, coordinates, shifted, balance), space.size, tol * (count > 0), k):
            break
    return Denoised(matrices, removed, values[:, 0, :k], vectors[:, 0])


def denoised_exactly(matrices: Sequence[DataMatrix], k: int, steps: int | None, tol: float) -> Denoised:
    """HeteroPCA with an eigensolve for each step, a matrix at a time. It differs where the steps do not settle."""
    found = []
    for matrix in matrices:
        gram = Gram([matrix])
        removed = 0 * matrix.row_norms if steps is None else noise_diagonal(gram, k, steps, tol).removed
        pairs = gram.eigenpairs(removed[None], k, tol=tol)
        found.append((removed, pairs.values[0, :k], pairs.vectors[0].to(matrix.dtype)))
    return Denoised(matrices, *map(torch.stack, zip(*found, strict=True)))


def joint_eigenvectors(first: Denoised, second: Denoised, alphas: Tensor, tol: float) -> tuple[SharedBasis, Tensor]:
    """A basis, and in it the coordinates (F, A, k, m) of the eigenvectors of G₁ + α G₂, for `alphas` (F, A)."""
    k = first.values.shape[1]
    space = SharedBasis([first.matrices, second.matrices], k)
    removed, balance = torch.stack([first.removed, second.removed]), torch.stack([torch.ones_like(alphas), alphas], -1)
    space.extend(torch.cat([first.vectors, second.vectors], dim=1), 2 * space.size)
    last = alphas.shape[1] - 1
    probes = balance[:, sorted({round(last * at / (_PROBES - 1)) for at in range(_PROBES)})]
    for _ in range(MOST_ROUNDS // 2):
        if not space.extend(space.residuals(*space.solve(removed, probes, k), probes), 2 * k + 2, tol):
            break
    return space, space.solve(removed, balance, k)[1]
