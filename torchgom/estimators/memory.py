"""Refusing, before it starts, work that cannot fit in memory."""

import torch

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.table import Table
from torchgom.estimators import estimator_for
from torchgom.estimators.settings import Settings
from torchgom.linalg import devices
from torchgom.linalg.devices import cells_at_once, free_bytes
from torchgom.linalg.subjects import gather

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


def size_work(device: torch.device, sharded: bool) -> None:
    """By the memory that is free now. All processes must size theirs alike."""
    if device.type == "cuda":
        devices.size_work(device, min(gather(free_bytes(device), sharded)))


def check_memory(tables: list[Table], settings: Settings, device: torch.device) -> None:
    n, k = tables[0].n, settings.n_profiles if isinstance(settings.n_profiles, int) else 3
    itemsize = 8 if any(table.is_float64 for table in tables) else 4
    needed = needed_bytes(n, sum(table.width for table in tables), k, itemsize, settings, device)
    devices.reserve(device, needed)
    if needed > 1 << 24 and needed > (free := free_bytes(device)):
        raise InputError(
            f"Fitting {k} profiles to {n:,} subjects needs about {needed / 1e9:,.2f} GB of memory on {device} beside "
            f"the data, and {max(free, 0) / 1e9:,.2f} GB is free. Use float32 input or fewer profiles, shard "
            "the subjects over more machines or devices, or fit a sample and transform the rest."
        )
