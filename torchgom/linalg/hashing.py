"""Random numbers that depend on a seed and a position alone, and so not on chunks, shards or devices."""

import torch
from torch import Tensor

_MASK = (1 << 32) - 1


def _mix(values: Tensor) -> Tensor:
    for multiplier in (0x21F0AAAD, 0x735A2D97):  # below 2³¹, so the products stay inside int64
        values = ((values ^ (values >> 15)) * multiplier) & _MASK
    return values ^ (values >> 15)


def keys(positions: Tensor, *seeds: int) -> Tensor:
    """An odd int32 for each position.

    The wrapped product of a row's key and a column's key is uniform over int32 (multiply-shift hashing), so a random
    number for every entry of a matrix costs one multiplication.
    """
    state = _mix(positions & _MASK) ^ (positions >> 32)
    for seed in seeds:
        state = _mix((state + (seed * 0x9E3779B1 + (seed >> 32) + 1) % (1 << 32)) & _MASK)
    return ((state | 1) - (1 << 31)).to(torch.int32)


def uniform(hashed: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Keys, or products of keys, as numbers in (0, 1)."""
    return hashed.to(dtype) / (1 << 32) + 0.5


def matrix(n_rows: int, n_cols: int, device: torch.device) -> Tensor:
    """A fixed matrix of numbers that are uniform on (-1/2, 1/2), to start an iteration from."""
    rows, columns = keys(torch.arange(n_rows + n_cols, device=device), 0).split([n_rows, n_cols])
    return uniform(rows[:, None] * columns, torch.float32) - 0.5
