"""Refusing, before it starts, work that cannot fit in memory."""

import sys
from pathlib import Path

import psutil
import torch

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.table import Table
from torchgom.estimators import estimator_for
from torchgom.estimators.settings import Settings
from torchgom.linalg.subjects import cells_at_once

_BLOCKS = 6
"""How many copies of a block of rows are alive at once, with masks and products."""


def needed_bytes(n: int, width: int, k: int, itemsize: int, settings: Settings, device: torch.device) -> int:
    """About the least that a fit holds beside its input: blocks, and vectors of length N and D for each profile."""
    blocks = _BLOCKS * itemsize * min(n * width, cells_at_once(device))
    vectors = 2 * k + tuning.GUARD_VECTORS + 8
    if settings.alpha == "auto" or isinstance(settings.alpha, list):
        vectors += 2 * settings.n_folds + 4 * k
    return (
        blocks
        + n * (vectors * itemsize + estimator_for(settings).bytes_per_subject(k))
        + 8 * width * 6 * (k + tuning.GUARD_VECTORS)
    )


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


def check_memory(tables: list[Table], settings: Settings, device: torch.device) -> None:
    n, k = tables[0].n, settings.n_profiles if isinstance(settings.n_profiles, int) else 3
    itemsize = 8 if any(table.is_float64 for table in tables) else 4
    needed = needed_bytes(n, sum(table.width for table in tables), k, itemsize, settings, device)
    if needed > 1 << 24 and needed > (free := free_bytes(device)):
        raise InputError(
            f"Fitting {k} profiles to {n:,} subjects needs about {needed / 1e9:,.2f} GB of memory on {device} beside "
            f"the data, and {max(free, 0) / 1e9:,.2f} GB is free. Use float32 input or fewer profiles, shard "
            "the subjects over more machines or devices, or fit a sample and transform the rest."
        )
