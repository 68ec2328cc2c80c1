"""Algorithm 1 of Xu and Gu: HeteroPCA (Zhang, Cai and Wu).

The algorithm changes only the diagonal of the Gram matrix AAᵀ. So its iterate is held as AAᵀ - diag(noise), and the
N×N matrix is never formed.
"""

from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, warn
from torchgom._progress import progress
from torchgom._runtime import full_precision
from torchgom.linalg.eigen import Gram, rounding_tolerance
from torchgom.linalg.matrix import DataMatrix, as_floating
from torchgom.linalg.subjects import Subjects


@dataclass(frozen=True)
class Denoised:
    """The result of Algorithm 1 for F matrices: each one's Gram matrix less diag(`noise`)."""

    gram: Gram
    noise: Tensor
    """(F, N): an estimate of each row's total noise variance."""
    steps: int = 0
    change: float = 0.0
    """The last step's largest move, relative to the K-th eigenvalue."""
    converged: bool = True
    """Whether every eigensolve converged."""

    @property
    def matrices(self) -> list[DataMatrix]:
        return list(self.gram.parts[0])


def algorithm_1(gram: Gram, steps: int | None, tol: float = 0.0) -> Denoised:
    """HeteroPCA at the rank `gram.k`, for at most `steps` steps. With None the diagonal stays whole, as in an SVD."""
    subjects, rank = gram.subjects, gram.k
    if steps is None or gram.rank_at_most(rank):  # the second leaves no residual to estimate noise from
        return Denoised(gram, subjects.zeros(1, 1, dtype=gram.dtype).expand(gram.n_sets, subjects.n))
    own = 1 if subjects.own_weights is None else subjects.own_weights
    diagonal = torch.stack([matrix.row_norms for matrix in gram.parts[0]])
    # The eigenvectors reach the result only through the diagonal, which scales their error by a row's leverage.
    tol = max(tol, rounding_tolerance(gram.dtype))
    loose = min(0.02, tol * min(1e4, max(1.0, subjects.n_total / (10 * rank))))
    lenient = tol >= tuning.FOLD_TOLERANCE and rank > 1

    # Line 1: set the diagonal to zero.
    noise, taken, change, converged = own * diagonal, 0, 0.0, True
    for _ in progress(range(steps), "HeteroPCA"):
        # Line 3: the best approximation of this rank.
        pairs = gram.eigenpairs(noise[None], tol=loose, lenient=lenient)
        values, squares = pairs.values[:, 0], pairs.vectors[:, 0].square()
        # Line 4: take its diagonal.
        imputed = (values[:, None, :rank].to(gram.dtype) @ squares)[:, 0]
        noise, previous = own * (diagonal - imputed), noise
        taken, converged = taken + 1, converged and pairs.converged
        # Line 5. The next move is at most about this one times the largest leverage, amplified by a narrow gap.
        move, leverage = subjects.largest((noise - previous).abs_()), subjects.largest(own * squares.sum(1))
        last, gap = values[:, -2].abs().clamp(min=1e-300), (values[:, -2] - values[:, -1]).clamp(min=1e-300)
        amplification = (10 * leverage * last / gap).clamp(max=1)
        last = last.maximum(values[:, -3]) if lenient else last
        change, following = torch.stack([move / last, move / last * amplification]).amax(1).tolist()
        if following <= tol:
            break
    return Denoised(gram, noise, taken, change, converged)


def warn_unless_converged(converged: bool) -> None:
    if not converged:
        warn(
            "The eigensolver did not converge, so the result is approximate. This happens when the last profile "
            "cannot be told from noise: try a smaller n_profiles."
        )


@full_precision
def hetero_pca(data: Tensor, rank: int, *, steps: int = 10) -> tuple[Tensor, Tensor, Tensor]:
    """HeteroPCA of the Gram matrix of `data`, without forming it.

    Parameters
    ----------
    data : (N, D)
        The data matrix A, not its Gram matrix.
    rank
        K, the rank of the signal.
    steps
        The most times that the diagonal is imputed.

    Returns
    -------
    values : (K,), vectors : (N, K)
        The largest eigenpairs of AAᵀ - diag(noise).
    noise : (N,)
        What was taken off the diagonal: an estimate of each row's total noise variance.
    """
    data = as_floating(data).detach()
    if data.ndim != 2 or data.layout != torch.strided or not bool(data.isfinite().all()):
        raise InputError(f"data must be a dense matrix of finite numbers; got shape {tuple(data.shape)}.")
    if not isinstance(rank, Integral) or not 1 <= rank <= min(data.shape):
        raise InputError(f"rank must be a whole number from 1 to {min(data.shape)}; got {rank!r}.")
    if not isinstance(steps, Integral) or steps < 0:
        raise InputError(f"steps must be a whole number, 0 or more; got {steps!r}.")
    data = data if data.dtype == torch.float64 else data.float()
    denoised = algorithm_1(Gram([[DataMatrix.of(data, Subjects(len(data), data.device))]], rank), steps)
    pairs = denoised.gram.eigenpairs(denoised.noise[None])
    warn_unless_converged(denoised.converged and pairs.converged)
    return pairs.values[0, 0, :rank].to(data.dtype), pairs.vectors[0, 0].T.contiguous(), denoised.noise[0].contiguous()
