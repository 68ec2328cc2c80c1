"""Eigenpairs of AAᵀ - diag(d) for tall data, found in the D-dimensional column space.

An eigenvector satisfies (λ + d) u = A v with v = Aᵀu, so it is known from v. With d replaced by its mean, v would be an
eigenvector of AᵀA. Starting there, one pass over the data gives u and Aᵀu, and from those come a Rayleigh-Ritz step,
the true residual and a Newton correction of v, all in small matrices. The error shrinks by about (spread of d) /
(eigengap) a pass, so more subjects need fewer passes.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgom.linalg.matrix import DataMatrix, spans, tall_product

MAX_PASSES = 30


class ColumnSolver:
    """Solves a batch of B problems Σₚ balance[:, p] (AₚAₚᵀ - diag(dₚ)) at once, and remembers where it stopped."""

    def __init__(self, parts: Sequence[DataMatrix], columns: Tensor, balance: Tensor, size: int) -> None:
        self.parts, self.balance, self.subjects, self.dtype = parts, balance, parts[0].subjects, parts[0].dtype
        scale = torch.cat([balance[:, [p]].sqrt().expand(-1, part.n_cols) for p, part in enumerate(parts)], dim=1)
        levels, axes = torch.linalg.eigh((scale[:, :, None] * columns * scale[:, None]).to(self.dtype))
        self.levels = levels.flip(-1).double().clamp(min=0)
        self.axes = scale[:, :, None] * axes.flip(-1).double()
        rank = (self.levels > 20 * torch.finfo(self.dtype).eps * self.levels[:, :1]).sum(1)
        self.size = min(size, int(rank.min()))
        # Vector j is u = (A axes xⱼ) / (1 + (d - mean d) / shiftⱼ), with x in `coordinates`.
        self.shifts = self.levels[:, : self.size].clone()
        start = torch.eye(self.size, len(columns), dtype=torch.float64, device=columns.device)
        self.coordinates = start / self.shifts.sqrt()[..., None]

    def solve(
        self, diagonals: Tensor, k: int, allowed: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
        """Values (B, size), vectors (B, k, N), their sums Aᵀu (B, k, D) and which problems converged.

        `diagonals` is (parts, N), and `allowed` gives the residuals that count as converged. Returns None where the
        method does not apply: the rank is below k, or d is as large as the eigenvalues.
        """
        if self.size < k:
            return None
        centres = self.subjects.mean(diagonals)
        offsets = self.subjects.only_counted(diagonals - centres.to(self.dtype)[:, None])
        centre = (self.balance @ centres)[:, None]
        below, above = (self.balance @ self.subjects.largest(side).double() for side in (-offsets, offsets))
        least_shift = 1.2 * below
        if bool((self.levels[:, k - 1] <= least_shift).all()):
            return None

        size, levels = self.size, self.levels[:, None]
        if size > k:  # by Weyl's inequality nothing can overtake across a gap this wide, so no guards are needed
            following = self.levels[:, k]
            clear = 20 * (below + above) < following.minimum(self.levels[:, k - 1] - following)
            size = k if bool(clear.all()) else size
        block = self.subjects.empty(len(levels), size, self.subjects.n, dtype=self.dtype)
        x, shifts, best = self.coordinates[:, :size], self._guarded(self.shifts[:, :size], k, least_shift), None
        for count in range(MAX_PASSES):
            sums, overlap = self._pass(x @ self.axes.mT, offsets, shifts, block)
            z = sums @ self.axes
            misfit = z - shifts[..., None] * x
            projected = misfit @ z.mT + shifts[..., None] * overlap
            values, rotation = _ritz((projected + projected.mT) / 2, overlap)

            # The residual of a Ritz vector is the part of A·misfit that lies outside the block.
            rotated = rotation[:, :k] @ misfit
            inside = rotated @ (rotation @ z).mT
            residual = ((rotated.square() * levels).sum(-1) - inside.square().sum(-1)).abs().sqrt()
            excess = (residual / allowed(values - centre)).amax(1)
            done = (excess <= 1) & (values[:, k - 1] > least_shift)

            gaps = (shifts[..., None] - levels[..., size:]).maximum(1e-6 * shifts[..., None])
            x = rotation @ torch.cat([x[..., :size], x[..., size:] + misfit[..., size:] / gaps], dim=-1)
            shifts = self._guarded(values, k, least_shift)
            stalled = excess > 0.7 * best if best is not None and count > 2 else torch.zeros_like(done)
            best = excess if best is None else best.minimum(excess)
            if bool((done | stalled).all()):
                break
        if bool(done.all()):
            self.coordinates[:, :size], self.shifts[:, :size] = x, shifts
        values = torch.cat([values, self.levels[:, size : self.size]], dim=1)
        return values - centre, rotation[:, :k].to(self.dtype) @ block, rotation[:, :k] @ sums, done

    @staticmethod
    def _guarded(values: Tensor, k: int, least: Tensor) -> Tensor:
        """Vectors past the k-th share its shift: they only have to show whether anything lies above it."""
        return values.maximum(values[:, k - 1].maximum(least)[:, None])

    def _pass(self, directions: Tensor, offsets: Tensor, shifts: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
        """Fill `block` with the vectors U, and return UA and UUᵀ, reading each chunk of data once."""
        subjects, places = self.subjects, spans(self.parts)
        batch, size, width = directions.shape
        flat = directions.flatten(0, 1).to(self.dtype)
        slopes = (self.balance[:, None] / shifts[..., None]).flatten(0, 1).to(self.dtype)
        sums, overlap = subjects.zeros(batch * size, width), subjects.zeros(batch, size, size)
        one = flat.new_ones(())
        for rows in subjects.chunks(128 if width <= 256 else width, least=256):
            data = [part.block(rows) for part in self.parts]
            vectors = flat[:, places[0]] @ data[0].T
            for place, chunk in zip(places[1:], data[1:], strict=True):
                vectors.addmm_(flat[:, place], chunk.T)
            vectors /= torch.addmm(one, slopes, offsets[:, rows])
            weighted = subjects.weigh(vectors, rows)
            for place, chunk in zip(places, data, strict=True):
                sums[:, place] += tall_product(weighted, chunk)
            block[..., rows] = vectors = vectors.view(batch, size, -1)
            overlap += weighted.view(batch, size, -1) @ vectors.mT
        return subjects.all_sum(sums).view(batch, size, width), subjects.all_sum(overlap)


def _ritz(projected: Tensor, overlap: Tensor) -> tuple[Tensor, Tensor]:
    """Descending solutions of projected·y = θ overlap·y, with the vectors y as rows."""
    lengths, axes = torch.linalg.eigh(overlap)
    whiten = axes / lengths.maximum(1e-14 * lengths[..., -1:]).sqrt()[..., None, :]
    values, vectors = torch.linalg.eigh(whiten.mT @ projected @ whiten)
    return values.flip(-1), (whiten @ vectors).flip(-1).mT
