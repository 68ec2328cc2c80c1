"""A narrow stand-in for very tall data, so that a pass of the sweep reads the data twice, not twice for each α.

With many subjects, HeteroPCA's diagonal is nearly constant beside the eigenvalues, so U(α) is the data times the
leading eigenvectors of AᵀA. Over a whole grid of α those span a few dozen directions. The data's coordinates along them
give the same eigenspaces, and the sweep runs on those.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgom.estimators.spectral.subspace import Basis, Subspace
from torchgom.linalg.column_solver import ColumnSolver
from torchgom.linalg.matrix import DataMatrix, spans

LEAST_SUBJECTS = 30_000
_NEGLIGIBLE = 2e-3
"""What may be dropped: of a unit direction, and of the diagonal's spread as a share of the K-th eigenvalue."""


@dataclass(frozen=True)
class Narrowed:
    subspace: Subspace
    coordinates: Tensor
    """(m, N), the responses' above the covariates'."""
    response_axes: Tensor
    """(m_R, D): takes profiles back to the response columns."""

    def linear_map(self, basis: Basis, alphas: list[float]) -> Tensor:
        """(B, K, m): with `basis.bias`, takes `coordinates` to U. Unlike a new row, these meet the diagonal."""
        subspace = self.subspace
        values, diagonal = basis.values[:, :-1], subspace.balance(alphas) @ subspace.subjects.mean(subspace.removed)
        shrink = torch.where(basis.bias.any(1, keepdim=True), 1, values / (values + diagonal[:, None]))
        return basis.weights * shrink[..., None]


def narrowed(subspace: Subspace, alphas: list[float]) -> Narrowed | None:
    """None where the data are not tall enough for the stand-in to be accurate."""
    subjects, columns, k, parts = subspace.subjects, subspace.gram.columns, subspace.k, subspace.parts
    if columns is None or subjects.n_total < LEAST_SUBJECTS:
        return None
    balance = subspace.balance(alphas)
    solver = ColumnSolver(parts, columns, balance, k)
    spread = torch.stack([subjects.mean((row - float(subjects.mean(row))).square()) for row in subspace.removed]).sqrt()
    if solver.size < k or bool((balance @ spread > _NEGLIGIBLE * solver.levels[:, k - 1]).any()):
        return None

    directions, axes = solver.axes[..., :k].mT.flatten(0, 1), []
    for place in spans(parts):
        _, sizes, found = torch.linalg.svd(torch.nn.functional.normalize(directions[:, place]), full_matrices=False)
        axes.append(found[: max(1, int((sizes > _NEGLIGIBLE).sum()))])
    coordinates = subjects.empty(sum(map(len, axes)), subjects.n, dtype=subspace.gram.dtype)
    pieces = coordinates.split([len(own) for own in axes])
    for part, own, piece in zip(parts, axes, pieces, strict=True):
        part.times(own, out=piece)
    both = torch.block_diag(*axes)
    known = replace(subspace.denoised, columns=both @ columns @ both.T)
    narrow = Subspace([DataMatrix.of(piece.T, subjects) for piece in pieces], k, None, known)
    narrow.widths = subspace.widths
    return Narrowed(narrow, coordinates, axes[0])
