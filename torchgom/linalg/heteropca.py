"""HeteroPCA (Zhang, Cai and Wu; Algorithm 1 of Xu and Gu) as an iteration on the diagonal alone."""

from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom._progress import progress
from torchgom._runtime import full_precision
from torchgom.linalg.gram import Gram, tolerance
from torchgom.linalg.matrix import DataMatrix, as_floating
from torchgom.linalg.subjects import Subjects


@dataclass(frozen=True)
class Diagonal:
    """What HeteroPCA takes off the diagonal: its Gram matrix is AAᵀ - diag(`removed`)."""

    removed: Tensor
    steps: int = 0
    change: float = 0.0
    """The last step's largest move, relative to the K-th eigenvalue."""
    converged: bool = True
    """Whether every eigensolve converged."""


def noise_diagonal(gram: Gram, rank: int, steps: int, tol: float = 0.0) -> Diagonal:
    """Zero the diagonal, then replace it up to `steps` times by that of the best approximation of this rank."""
    (matrix,), subjects = gram.parts, gram.subjects
    if gram.rank_at_most(rank):  # there is no residual to estimate noise from
        return Diagonal(subjects.zeros(subjects.n, dtype=gram.dtype))
    own = 1 if subjects.own_weights is None else subjects.own_weights
    removed = own * matrix.row_norms
    # These eigenvectors reach the estimate only through the diagonal, which scales their error by a row's leverage.
    tol = max(tol, tolerance(gram.dtype))
    loose = min(0.02, tol * min(1e4, max(1.0, subjects.n_total / (10 * rank))))
    taken, change, converged = 0, 0.0, True
    for _ in progress(range(steps), "HeteroPCA"):
        pairs = gram.eigenpairs(removed[None], rank, tol=loose)
        values, squares = pairs.values[0], pairs.vectors[0].square_()
        updated = own * (matrix.row_norms - values[:rank].to(gram.dtype) @ squares)
        move, leverage = subjects.largest(torch.stack([(updated - removed).abs(), own * squares.sum(0)])).tolist()
        last, following = values[rank - 1 :].tolist()
        removed, taken, converged = updated, taken + 1, converged and pairs.converged
        change = move / max(abs(last), 1e-300)
        # The next move is at most about this one times the largest leverage, amplified by a narrow gap.
        if change * min(1.0, 10 * leverage * abs(last) / max(last - following, 1e-300)) <= tol:
            break
    return Diagonal(removed, taken, change, converged)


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
    gram = Gram([DataMatrix.of(data, Subjects(len(data), data.device))])
    noise = noise_diagonal(gram, rank, steps).removed
    pairs = gram.eigenpairs(noise[None], rank)
    return pairs.values[0, :rank].to(data.dtype), pairs.vectors[0].T.contiguous(), noise
