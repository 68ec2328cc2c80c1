"""Noticing counts and genotypes that are about to be read as category codes."""

import numpy as np
import torch

from torchgom._messages import warn
from torchgom.encoding.table import Table

_CELLS = 200_000
_WIDE = 500
"""Columns. Few questionnaires have as many."""
_MOST_CODES = 15
"""Different numbers on a rating scale, with its codes for no answer."""


def warn_of_another_family(table: Table) -> None:
    """Judged by the first rows."""
    rows = slice(0, min(table.n, max(2, _CELLS // max(table.width, 1))))
    if not table.is_frame:
        values = table.block(rows, torch.device("cpu")).float().numpy()
    elif all(kind.kind in "iuf" for kind in set(table.values.dtypes)):
        values = table.values.iloc[rows].to_numpy(np.float32, na_value=np.nan)
    else:
        return
    if not values.size or not np.fmax.reduce(values, None) > 1:
        return
    numbers, times = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(numbers) < 3 or numbers[0] or (numbers % 1).any():
        return
    is_skewed = numbers @ times < numbers[-1] * times.sum() / 4
    falls_off = table.width >= _WIDE and len(numbers) > 3 and times[0] > times[1] > times[2] > times[3]
    if (len(numbers) > _MOST_CODES and is_skewed) or falls_off:
        warn(
            f"The responses look like counts: whole numbers from 0 to {numbers[-1]:,.0f}, most of them small. Each "
            'number is being read as a category of its own. If they are counts, stop and use family="counts".'
        )
    elif table.width >= 10 * _WIDE and numbers.tolist() == [0, 1, 2]:
        warn(f'The {table.width:,} columns of 0, 1 and 2 look like genotypes. If they are, use family="dosage".')
