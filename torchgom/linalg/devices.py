"""A device's memory: how much work it takes at once, whether data may stay on it, and moving values to it."""

import math
import sys
from collections.abc import Callable
from copy import copy
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import psutil
import torch
from torch import Tensor

from torchgom import _tuning as tuning

T = TypeVar("T")

_HUGE_BYTES = 1 << 22
"""From this size, NumPy asks Linux for huge pages."""
_cells: dict[torch.device, int] = {}
_reserved: dict[torch.device, int] = {}
"""By device: the entries that a GPU handles at once, and the bytes that the last fit needed beside its data."""


def free_bytes(device: torch.device) -> int:
    """What this process can still allocate, under the tightest of the limits that it can see."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in [(psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)]:
            if (cap := process.rlimit(limit)[0]) != psutil.RLIM_INFINITY:
                room.append(cap - taken)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            file = Path("/sys/fs/cgroup", name)
            if file.exists() and (text := file.read_text().strip()).isdigit():
                room.append(int(text) - (used.rss - used.shared))
    return min(room)


def size_work(device: torch.device, free: int) -> None:
    """Set a GPU's `cells_at_once` for this many free bytes. It is a power of two, so that small changes change nothing.

    Call it before a fit and not within one, whose chunks must stay as they are.
    """
    if device.type == "cuda":
        affordable = 1 << max(0, (free // tuning.FREE_BYTES_A_CELL).bit_length() - 1)
        _cells[_indexed(device)] = min(tuning.CELLS["cuda"], max(tuning.LEAST_CELLS, affordable))


def reserve(device: torch.device, needed: int) -> None:
    """Note what a fit needs beside its data, which keeps those from taking it on a GPU."""
    _reserved[_indexed(device)] = needed


def reserved(device: torch.device) -> int:
    return _reserved.get(_indexed(device), 0)


def cells_at_once(device: torch.device) -> int:
    """How many entries of a matrix are handled at once on this device."""
    if device.type != "cuda":
        return tuning.CELLS["cpu"]
    return _cells.get(_indexed(device), tuning.CELLS["cuda"])


def batch_cells(device: torch.device) -> int:
    """How many entries a batch of problems may hold, such as folds or their eigenvectors."""
    return tuning.BATCH_CELLS if device.type != "cuda" else 2 * cells_at_once(device)


def resident_bytes(device: torch.device) -> int:
    """A derived matrix up to this size is computed once and kept."""
    return tuning.RESIDENT_BYTES if device.type != "cuda" else min(tuning.RESIDENT_BYTES, 4 * cells_at_once(device))


def storage(device: torch.device, n_bytes: int) -> torch.device:
    """Where to keep data that `device` works on: there, if they leave room for two more copies, or else the host."""
    if device.type == "cuda" and 3 * n_bytes > free_bytes(device) - reserved(device):
        return torch.device("cpu")
    return device


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A large one on the host comes from NumPy, whose huge pages make the first write and random reads far quicker."""
    if device.type != "cpu" or (n_bytes := math.prod(shape) * dtype.itemsize) < _HUGE_BYTES:
        return torch.empty(shape, dtype=dtype, device=device)
    padded = np.empty(n_bytes + 64, np.uint8)  # to start on a cache line, as torch does
    return torch.from_numpy(padded[-padded.ctypes.data % 64 :][:n_bytes]).view(dtype).view(shape)


def with_tensors(value: T, change: Callable[[Tensor], Tensor]) -> T:
    """A copy with `change` applied to each tensor within it: in lists, named tuples and attributes, at any depth."""
    if isinstance(value, Tensor):
        return cast(T, change(value))
    if isinstance(value, list | tuple):
        parts = [with_tensors(part, change) for part in value]
        return cast(T, getattr(type(value), "_make", type(value))(parts))
    if not hasattr(value, "__dict__"):
        return value
    other = copy(value)
    vars(other).update({name: with_tensors(part, change) for name, part in vars(value).items()})
    return other


class Uploader:
    """Sends values of one form to a device, again and again, in one differentiable copy. Their indices go only once."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._indices: list[Tensor] | None = None

    def __call__(self, value: T) -> T:
        tensors: list[Tensor] = []

        def noted(tensor: Tensor) -> Tensor:
            tensors.append(tensor)
            return tensor

        with_tensors(value, noted)
        if self._indices is None:
            self._indices = [x.to(self.device) for x in tensors if not x.is_floating_point()]
        numbers = [x.flatten() for x in tensors if x.is_floating_point()]
        sent, indices = iter(torch.cat(numbers).to(self.device).split([len(x) for x in numbers])), iter(self._indices)
        return with_tensors(value, lambda x: next(sent).view(x.shape) if x.is_floating_point() else next(indices))


def _indexed(device: torch.device) -> torch.device:
    if device.type != "cuda" or device.index is not None or not torch.cuda.is_available():
        return device
    return torch.device("cuda", torch.cuda.current_device())
