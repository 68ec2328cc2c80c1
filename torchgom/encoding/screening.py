"""The first look at a table's columns: making them numbers, and setting aside those that say nothing."""

from dataclasses import replace

import torch
from torch import Tensor

from torchgom._messages import listing, warn
from torchgom.encoding import scanning
from torchgom.encoding.codebook import Columns
from torchgom.encoding.table import Table, Views
from torchgom.linalg.subjects import Subjects


def numeric(table: Table, columns: Columns, nominal: set[int], subjects: Subjects) -> Table:
    """The table as numbers, on the device if it fits there with room to spare."""
    if table.views:
        tables = {}
        for view in columns.views:
            own = columns.of_view(view)
            tables[view.name] = numeric(table.views[view.name], own, {at - view.start for at in nominal}, subjects)
            columns.enter_view(view, own)
        return replace(table, values=Views(tables))
    if table.is_frame:
        from torchgom.encoding.frame_levels import learn_labels
        from torchgom.encoding.frame_numbers import to_numbers

        learn_labels(table, columns, nominal, subjects.sharded)
        table = to_numbers(table, columns, {})
    values, device = table.values, subjects.device
    if device.type == "cuda" and isinstance(values, Tensor) and values.nbytes < torch.cuda.mem_get_info(device)[0] / 3:
        return replace(table, values=values.to(device))
    return table


def set_aside(columns: Columns, found: scanning.Ranges, constant: Tensor) -> None:
    for reason, marked in [("empty", found.low > found.high), ("constant", constant)]:
        for column in marked.nonzero()[:, 0].tolist():
            columns.set_aside.setdefault(column, reason)
        if names := [columns.name(at) for at in sorted(columns.set_aside) if columns.set_aside[at] == reason]:
            warn(f"These {columns.kind}s are {reason}, and are set aside: {listing(names)}.")


def undecided(columns: Columns, like: Tensor) -> Tensor:
    """Marks the columns that are still plain numbers."""
    marks = torch.ones_like(like, dtype=torch.bool)
    marks[[*columns.levels, *columns.set_aside]] = False
    return marks
