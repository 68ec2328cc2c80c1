"""Eigenpairs of AAᵀ - diag(d) for tall data, found in the D-dimensional column space.

An eigenvector satisfies (λ + d) u = A v with v = Aᵀu, so it is known from v. With d replaced by its mean, v would be an
eigenvector of AᵀA. Starting there, one pass over the data gives u and Aᵀu, and from those come a Rayleigh-Ritz step,
the true residual and a Newton correction of v, all in small matrices. The error shrinks by about (range of d) /
(eigengap) a pass, so more subjects need fewer passes.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.linalg.matrix import DataMatrix, spans, tall_product


class TallSolver:
    """Solves Σₚ weights[p] (AₚAₚᵀ - diag(dₚ)), given AᵀA of the parts side by side. It remembers where it stopped."""

    def __init__(self, parts: Sequence[DataMatrix], column_gram: Tensor, weights: Tensor, k: int) -> None:
        self.parts, self.weights, self.k = parts, weights, k
        self.subjects, self.dtype = parts[0].subjects, parts[0].dtype
        scale = torch.cat([weight.sqrt().expand(part.n_cols) for weight, part in zip(weights, parts, strict=True)])
        levels, axes = torch.linalg.eigh((scale[:, None] * column_gram * scale).to(self.dtype))
        self.levels, self.axes = levels.flip(0).double().clamp(min=0), scale[:, None] * axes.flip(1).double()
        rank = int((self.levels > 20 * torch.finfo(self.dtype).eps * self.levels[0]).sum())
        self.size = min(k + tuning.GUARD_VECTORS, rank)
        # Vector j is u = (A axes xⱼ) / (1 + (d - mean d) / shiftⱼ), with x in `coordinates`.
        self.shifts = self.levels[: self.size].clone()
        start = torch.eye(self.size, len(scale), dtype=torch.float64, device=scale.device)
        self.coordinates = start / self.shifts.sqrt()[:, None]

    def solve(
        self, diagonals: Tensor, allowed: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, bool] | None:
        """At least k values, the vectors (k, N), their sums Aᵀu (k, D), and whether they converged.

        `diagonals` is (parts, N), and `allowed` gives the residuals that count as converged. Returns None where the
        method does not apply: the rank is below k, or d is as large as the eigenvalues.
        """
        k, size, levels, subjects = self.k, self.size, self.levels, self.subjects
        if size < k:
            return None
        centres = subjects.mean(diagonals)
        offsets = subjects.only_counted(self.weights.to(self.dtype) @ (diagonals - centres.to(self.dtype)[:, None]))
        centre, below, above = self.weights @ centres, subjects.largest(-offsets), subjects.largest(offsets)
        least_shift = 1.2 * below.double()
        # By Weyl's inequality nothing can overtake across a gap this wide, so no guard vectors are needed.
        following = levels[min(k, size - 1)]
        is_clear = 20 * (below + above) < following.minimum(levels[k - 1] - following)
        applies, is_clear = torch.stack([levels[k - 1] > least_shift, is_clear]).tolist()
        if not applies:
            return None

        size = k if is_clear else size
        block, best = subjects.empty(size, subjects.n, dtype=self.dtype), torch.inf
        x, shifts = self.coordinates[:size], self._guarded(self.shifts[:size], least_shift)
        for count in range(tuning.TALL_PASSES):
            sums, overlap = self._pass(x @ self.axes.T, offsets, shifts, block)
            z = sums @ self.axes
            misfit = z - shifts[:, None] * x
            projected = misfit @ z.T + shifts[:, None] * overlap
            values, rotation = _rayleigh_ritz((projected + projected.T) / 2, overlap)

            # The residual of a Ritz vector is the part of A·misfit that lies outside the block.
            rotated = rotation[:k] @ misfit
            inside = rotated @ (rotation @ z).T
            residual = (rotated.square() @ levels - inside.square().sum(1)).abs().sqrt()
            excess, room = torch.stack(
                [(residual / allowed(values - centre)).max(), values[k - 1] - least_shift]
            ).tolist()

            gaps = (shifts[:, None] - levels[size:]).maximum(1e-6 * shifts[:, None])
            x = rotation @ torch.cat([x[:, :size], x[:, size:] + misfit[:, size:] / gaps], dim=1)
            shifts = self._guarded(values, least_shift)
            converged, stalled, best = excess <= 1 and room > 0, count > 2 and excess > 0.7 * best, min(best, excess)
            if converged or stalled:
                break
        if converged:
            self.coordinates[:size], self.shifts[:size] = x, shifts
        values = torch.cat([values, levels[size : self.size]])
        return values - centre, rotation[:k].to(self.dtype) @ block, rotation[:k] @ sums, converged

    def _guarded(self, values: Tensor, least: Tensor) -> Tensor:
        """Vectors past the k-th share its shift: they only have to show whether anything lies above it."""
        return values.maximum(values[self.k - 1].maximum(least))

    def _pass(self, directions: Tensor, offsets: Tensor, shifts: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
        """Fill `block` with the vectors U, and return UA and UUᵀ, reading each chunk of data once."""
        subjects, places, (size, width) = self.subjects, spans(self.parts), directions.shape
        directions, inverse_shifts = directions.to(self.dtype), (1 / shifts).to(self.dtype)
        sums, overlap, one = subjects.zeros(size, width), subjects.zeros(size, size), directions.new_ones(())
        for rows in subjects.chunks(128 if width <= 256 else width, least=256):
            data = [part.block(rows) for part in self.parts]
            vectors = directions[:, places[0]] @ data[0].T
            for place, chunk in zip(places[1:], data[1:], strict=True):
                vectors.addmm_(directions[:, place], chunk.T)
            vectors /= torch.addr(one, inverse_shifts, offsets[rows])
            weighted = subjects.weigh(vectors, rows)
            for place, chunk in zip(places, data, strict=True):
                sums[:, place] += tall_product(weighted, chunk)
            block[:, rows] = vectors
            overlap += weighted @ vectors.T
        return subjects.all_sum(sums), subjects.all_sum(overlap)


def _rayleigh_ritz(projected: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """Descending solutions of projected·y = θ overlap·y, with the vectors y as rows."""
    identity = torch.ones_like(overlap[0]).diag()
    root = torch.linalg.cholesky_ex(overlap + 1e-14 * overlap.trace() * identity).L
    whiten = torch.linalg.solve_triangular(root, identity, upper=False).T.nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(whiten.T @ projected @ whiten)
    return values.flip(0), (whiten @ vectors).flip(1).T
