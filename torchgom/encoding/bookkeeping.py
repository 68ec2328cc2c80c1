"""Rows and columns among counts or genotypes that are no data: totals, ids and coordinates."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import either, listing, warn
from torchgom.encoding.codebook import Columns
from torchgom.encoding.table import Table
from torchgom.files.column_names import warn_of_left_out

_NAMES = {
    "a total": r"(grand|row|col|column)?_?(totals?|sums?|means?)|(total|sum)_.+|.+_(total|sum)|n_?(umis?|reads|counts?)"
    r"|n_?(counts?|features?|genes)(_.+)?|umis?|depth|lib(rary)?_?size|__.+|n_(unmapped|multimapping|nofeature)"
    r"|unmapped|unassigned",
    "an id": r"(.+_)?(id|index|barcode)|(gene|cell|spot|sample|subject|doc|tax|f|i)id|entrez.*|unnamed:_\d+|fov|batch"
    r"|pat|mat|sex|pheno(type)?",
    "a coordinate": r"[xyz]|[xyz]_?(pos|coord|centroid|um|px).*|(pos|coord|center|centroid|spatial|pixel)_?[xyz]"
    r"|(array_|image_?|pxl_)?(row|col)(_in_fullres)?|in_tissue|lat|long?|latitude|longitude"
    r"|chr(om(osome)?)?|pos(ition)?|start|end|stop|(gene_|eff_|effective_?)?len(gth)?|width",
}
"""In lower case, with an underscore for a space or a point."""
_PATTERNS = {what: re.compile(f"^(?:{names})$", re.MULTILINE) for what, names in _NAMES.items()}
_CELLS_EXAMINED, _FEWEST_ROWS, _NAMES_EXAMINED = 1 << 20, 12, 5000


def without_left_out(responses: Table) -> Table:
    """Without the columns that their file's reader marked."""
    names, notes = responses.names or [], responses.notes
    marked = {name: what for name in names if (what := notes.get(name, {}).get("left_out"))} if notes else {}
    if not marked or len(marked) == len(names):
        return responses
    warn_of_left_out(marked, "The table")
    return responses.take_columns([at for at, name in enumerate(names) if name not in marked])


def warn_of_bookkeeping(table: Table, columns: Columns, totals: Tensor | None = None) -> None:
    """Of a matrix of numbers, by its first rows. Counts come with their rows' `totals`.

    A word such as "total" is a feature too. But unlike a total, it is missing from most rows.
    """
    suspects = _by_name(table.names or [])
    if totals is not None and table.n >= _FEWEST_ROWS:
        n_rows = min(table.n, 200, max(_FEWEST_ROWS, _CELLS_EXAMINED // table.width))
        top = table.block(slice(n_rows), torch.device("cpu")).double().numpy()
        varies = (top != top[0]).any(0)
        suspects = {at: what for at, what in suspects.items() if not varies[at] or _is_filled(top[:, at])}
        suspects = {at: what for at, what in suspects.items() if top[:, at].any()}
        suspects |= dict.fromkeys(np.flatnonzero((np.diff(top, axis=0) > 0).all(0)).tolist(), "an id")
        suspects |= dict.fromkeys(_totals_among(top), "a total")
    remedy = either("leave it out", "delete it from the file, or give it another role such as --data.id_column")
    _warn({columns.name(at): what for at, what in suspects.items()}, f"a {columns.kind}", remedy)
    _warn(_suspect_rows(table, totals), "a subject", either("leave it out", "delete it from the file"))


def _is_filled(values: np.ndarray) -> bool:
    """Or in ascending order, as the coordinates of a grid are, whose first rows may all be 0."""
    return bool(np.mean(values > 0) >= 0.75 or (np.diff(values) >= 0).all())


def _totals_among(counts: np.ndarray) -> list[int]:
    """The columns that in every row are the sum of the others or, among many, at least that."""
    excess = 2 * counts - counts.sum(1, keepdims=True)
    is_total = (excess == 0) if counts.shape[1] < _FEWEST_ROWS else (excess >= 0)
    return np.flatnonzero(is_total.all(0) & counts.any(0)).tolist()


def _suspect_rows(table: Table, totals: Tensor | None) -> dict[object, str]:
    """Such rows stand at the ends of a table, and one that was transposed had few."""
    rows = [] if table.index is None or table.index.dtype.kind != "O" else list(range(table.n))
    rows = rows if table.n <= 2 * _NAMES_EXAMINED else rows[:_NAMES_EXAMINED] + rows[-_NAMES_EXAMINED:]
    names = [str(name) for name in table.index[rows]] if rows else []
    suspects = {rows[at]: what for at, what in _by_name(names).items()}
    suspects = suspects if 2 * len(suspects) < len(rows) else {}  # then they are the subjects' own names
    if totals is not None and table.n >= _FEWEST_ROWS:
        sums = totals.cpu().double().numpy()
        suspects |= {int(sums.argmax()): "a total"} if 2 * sums.max() >= sums.sum() > 0 else {}
    return {table.row_name(at): what for at, what in suspects.items()}


def _by_name(names: Sequence[str]) -> dict[int, str]:
    """What each suspect name looks like, by its place. One search of all the names is far quicker than one of each."""
    folded = [name.lower().replace(" ", "_").replace(".", "_") for name in names]
    text = "\n".join(folded)
    found = {name: what for what, pattern in _PATTERNS.items() for name in (x[0] for x in pattern.finditer(text))}
    return {at: found[name] for at, name in enumerate(folded) if name in found} if found else {}


def _warn(suspects: dict[object, str], role: str, remedy: str) -> None:
    for what in dict.fromkeys(suspects.values()):
        names = listing(name for name, own in suspects.items() if own == what)
        warn(f"{names} look(s) like {what}, but is being fitted as {role}. If it is none, {remedy}.")
