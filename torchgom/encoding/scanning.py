"""Passes over a table that complete its codebook: ranges, levels, useless columns and suspect values."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.codebook import MAX_LEVELS, Columns
from torchgom.encoding.encoder import Encoder, Unseen
from torchgom.encoding.labels import Label, undeclared_codes
from torchgom.encoding.observations import Part
from torchgom.encoding.table import Table, Views, view
from torchgom.files.no_answers import is_missing_code
from torchgom.linalg.matrix import DataMatrix, take_columns
from torchgom.linalg.subjects import Subjects, gather, together


@dataclass(frozen=True)
class Ranges:
    """For each column of a matrix, over all processes."""

    low: Tensor
    high: Tensor
    """-inf for an empty column."""
    gaps: Tensor
    whole: Tensor


def encoded(
    table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen | None = None
) -> DataMatrix:
    """The table through the encoder, a chunk at a time. Pass `unseen` unless the codebook was made from this table."""
    check = unseen is not None
    unchanged = encoder.changes_nothing and not check

    def block(rows: slice) -> Tensor:
        raw = table.block(rows, subjects.device)
        return raw.to(dtype) if unchanged else encoder.forward(raw, dtype, check, unseen)

    indexed = isinstance(table.values, Tensor) and table.values.device == subjects.device
    return DataMatrix(subjects, encoder.n_cols, dtype, block, indexed)


def unit_range(table: Table, subjects: Subjects) -> tuple[bool, bool]:
    """Whether every entry lies in [0, 1], none missing, and if so whether any is a fraction. One quick pass."""
    if table.is_sparse:
        stored = view(table.values.data)
        entries = Table(stored[:, None])
        blocks = (entries.block(slice(at, at + (1 << 19)), subjects.device) for at in range(0, entries.n, 1 << 19))
    else:
        blocks = (table.block(rows, subjects.device) for rows in subjects.chunks(table.width, least=1))
    flags = subjects.zeros(2).bool()  # in place: a small tensor kept from each block would fragment the heap
    for block in blocks:
        if block.dtype != torch.bool:
            block = block.float() if block.dtype in (torch.float16, torch.bfloat16) else block
            low, high = torch.aminmax(block)
            fraction = torch.addcmul(block, block, block, value=-1).amax() if block.is_floating_point() else 0 * low
            flags |= torch.stack([~((low >= 0) & (high <= 1)), fraction > 0])
    outside, fractional = subjects.all_max(flags.int()).tolist()
    return not outside, bool(fractional)


def through_codebook(table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen) -> Part:
    """New data as the columns of an earlier fit."""
    table = table.near(subjects.device)
    own = together(lambda: _flags(encoded(table, encoder, subjects, dtype, unseen)), subjects.sharded)
    gaps, fractional = (subjects.all_sum(own) > 0).tolist()
    matrix = encoded(table, encoder, subjects, dtype, {}).resident()
    return Part(matrix, encoder.groups, gaps, fractional, views=tuple(encoder.views.values()))


def _flags(matrix: DataMatrix) -> Tensor:
    """Whether this process holds a gap, and whether it holds a value other than 0 and 1, as two counts."""
    flags = matrix.subjects.zeros(2)
    for _, block in matrix.blocks():
        flags += torch.stack([block.isnan().any(), (block * (1 - block)).nan_to_num_(0).any()])
    return flags


def ranges(matrix: DataMatrix, columns: Columns, *, check_whole: bool) -> Ranges:
    subjects = matrix.subjects
    extremes = subjects.zeros(4, matrix.n_cols) - torch.inf
    for _, block in matrix.blocks():
        low, high = _by_column(torch.amin, block), _by_column(torch.amax, block)
        gaps = low.isnan()
        if bool(gaps.any()):
            low = _by_column(torch.amin, block.nan_to_num(torch.inf, torch.inf, -torch.inf))
            high = _by_column(torch.amax, block.nan_to_num(-torch.inf, torch.inf, -torch.inf))
        fraction = _by_column(torch.amax, block.frac().abs_().nan_to_num_(0)) if check_whole else low.new_ones(len(low))
        extremes = extremes.maximum(torch.stack([-low, high, gaps.to(low.dtype), fraction]))
    least, high, gaps, fraction = subjects.all_max(extremes)
    columns.refuse_infinities(((least == torch.inf) | (high == torch.inf)).nonzero()[:, 0].tolist())
    return Ranges(-least, high, gaps > 0, fraction <= 0)


def _by_column(extreme: Callable[[Tensor, int], Tensor], block: Tensor) -> Tensor:
    """Reduce over rows. Only long rows are vectorised, so short ones are first laid end to end, 64 at a time."""
    whole, width = len(block) // 64 * 64, block.shape[1]
    if whole and width < 1024 and block.is_contiguous():
        block = torch.cat([extreme(block[:whole].view(-1, 64 * width), 0).view(64, width), block[whole:]])
    return extreme(block, 0)


def learn_codes(matrix: DataMatrix, columns: Columns, ranges: Ranges, coded: Tensor) -> None:
    """Enter the levels of the columns marked in `coded`, which must hold whole numbers."""
    subjects, places = matrix.subjects, coded.nonzero()[:, 0]
    if not len(places):
        return
    wrong = coded & ~(ranges.whole & (ranges.low > -(2**24)) & (ranges.high < 2**24))
    if bool(wrong.any()):
        names = listing(map(columns.name, wrong.nonzero()[:, 0].tolist()))
        raise InputError(
            f"Categories must be labels or whole numbers of up to 7 digits, and probabilities lie in [0, 1]; "
            f"{names} among the {columns.role} hold other values. Leave ids out. Pass a measurement as a numeric "
            'covariate or cut it into levels, or if all are measurements use family="gaussian".'
        )
    low, span = ranges.low[places], int((ranges.high - ranges.low)[places].max()) + 2
    starts, seen = torch.arange(len(places), device=low.device) * span, places[:0]
    for _, block in matrix.blocks():
        cells = take_columns(block, places).sub_(low).nan_to_num_(span - 1).long().add_(starts).flatten()
        cells = cells.bincount().nonzero()[:, 0] if span * len(places) <= 1 << 22 else cells
        seen = torch.cat([seen, cells]).unique()
        if int((seen // span).bincount().max()) > MAX_LEVELS + 1:
            break
    everywhere = np.unique(np.concatenate(gather(seen[seen % span < span - 1].cpu().numpy(), subjects.sharded)))
    by_column = np.split(everywhere % span, np.searchsorted(everywhere // span, np.arange(1, len(places))))
    for column, least, offsets in zip(places.tolist(), low.tolist(), by_column, strict=True):
        columns.refuse_many_levels(column, len(offsets), len(offsets) > subjects.n_total / 2)
        columns.levels[column] = (offsets + int(least)).tolist()


def as_numbers(table: Table, columns: Columns, subjects: Subjects) -> DataMatrix:
    """Every column as it stands, but for its missing codes."""
    bare = Encoder(replace(columns, levels={}, ranks=columns.levels | columns.ranks, set_aside={}), subjects.device)
    return encoded(table, bare, subjects, torch.float32 if table.fits_float32 else torch.float64)


def warn_of_undeclared_codes(columns: Columns, matrix: DataMatrix, ranges: Ranges) -> None:
    """Levels, and extreme values of measurements, that look like codes for a missing answer."""
    suspects: dict[int, list[Label]] = {
        at: [code for code in undeclared_codes(levels) if code not in columns.off_scale(at)]
        for at, levels in (columns.levels | columns.ranks).items()
    }
    if columns.kind != "item":
        ends = torch.stack([ranges.low, ranges.high], dim=1).tolist()
        for column, (low, high) in enumerate(ends):
            labelled = column in columns.levels or column in columns.ranks or column in columns.set_aside
            if not labelled and (is_missing_code(low) or is_missing_code(high)):
                suspects[column] = _isolated(matrix, column, [end for end in (low, high) if is_missing_code(end)])
    if suspects := {column: codes for column, codes in suspects.items() if codes}:
        codes = list(dict.fromkeys(code for codes in suspects.values() for code in codes))
        warn(
            f"{listing(codes)} in {listing(map(columns.name, suspects), 4)} may stand for a missing answer, but is "
            f"being used as a real one. If it means missing, declare it: missing_values={codes} "
            "(--data.missing_values on the command line)."
        )


def _isolated(matrix: DataMatrix, column: int, ends: list[float]) -> list[Label]:
    """Those of a column's `ends` that lie far from its other values. Codes come in runs, such as 8 and 9."""
    subjects = matrix.subjects
    reach = subjects.zeros(2) - torch.inf
    for _, block in matrix.blocks():
        values = block[:, column]
        for end in ends:
            values = torch.where((values - end).abs() <= 1 + (abs(end) > 90), torch.nan, values)
        reach = reach.maximum(torch.stack([-values, values]).nan_to_num(-torch.inf).amax(1))
    least, high = subjects.all_max(reach).tolist()
    low, room = -least, max(2, 0.4 * (high + least))
    if not high > low:
        return []
    # -1 is no code among other negative values, and any negative code stands out among positive ones.
    far = [end for end in ends if end - 1 - high > room or (low - end - 1 > room and (low >= 0 or end < -9))]
    return [int(end) for end in ends if end in far or (end < 0 and low >= 1 and end < -1) or (end == -1 and low >= 3)]


def numeric(table: Table, columns: Columns, nominal: set[int], subjects: Subjects) -> Table:
    """The table as numbers, on the device if it fits there with room to spare."""
    if table.views:
        tables = {}
        for block in columns.views:
            own = columns.of_view(block)
            tables[block.name] = numeric(table.views[block.name], own, {at - block.start for at in nominal}, subjects)
            columns.enter_view(block, own)
        return replace(table, values=Views(tables))
    if table.is_frame:
        from torchgom.encoding.frame_levels import learn_labels
        from torchgom.encoding.frame_numbers import to_numbers

        learn_labels(table, columns, nominal, subjects.sharded)
        table = to_numbers(table, columns, {})
    return table.near(subjects.device)


def set_aside(columns: Columns, ranges: Ranges, constant: Tensor) -> None:
    marks = torch.stack([ranges.low > ranges.high, constant]).cpu().numpy()
    for reason, marked in zip(("empty", "constant"), marks, strict=True):
        for column in marked.nonzero()[0].tolist():
            columns.set_aside.setdefault(column, reason)
        if names := [columns.name(at) for at in sorted(columns.set_aside) if columns.set_aside[at] == reason]:
            warn(f"These {columns.kind}s are {reason}, and are set aside: {listing(names)}.")


def undecided(columns: Columns, like: Tensor) -> Tensor:
    """Marks the columns that are still plain numbers."""
    marks = torch.ones_like(like, dtype=torch.bool)
    marks[[*columns.levels, *columns.set_aside]] = False
    return marks
