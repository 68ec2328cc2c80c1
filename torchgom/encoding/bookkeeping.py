"""Rows and columns among counts or genotypes that are no data: totals, ids and coordinates."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import either, listing, warn
from torchgom.encoding.batches import Spool
from torchgom.encoding.codebook import Columns
from torchgom.encoding.table import Table
from torchgom.files.column_names import warn_of_left_out
from torchgom.linalg.sparse import Compressed

_CONTROL = "a negative control"
_NAMES = {
    "a total": r"(grand|row|col|column)?_?(totals?|sums?|means?)|(total|sum)_.+|.+_(total|sum)|n_?(umis?|reads|counts?)"
    r"|n_?(counts?|features?|genes)(_.+)?|umis?|depth|lib(rary)?_?size|__.+|n_(unmapped|multimapping|nofeature)"
    r"|unmapped|unassigned(_.+)?|.+_counts?|basemean",
    "an id": r"(.+_)?(id|index|barcode)|(gene|cell|spot|sample|subject|doc|tax|f|i)id|entrez.*|unnamed:_\d+|fov|batch"
    r"|pat|mat|sex|pheno(type)?",
    "a coordinate": r"[xyz]|[xyz]_?(pos|coord|centroid|um|px).*|(pos|coord|center|centroid|spatial|pixel)_?[xyz](_.+)?"
    r"|(array_|image_?|pxl_)?(row|col)(_in_fullres)?|in_tissue|lat|long?|latitude|longitude"
    r"|chr(om(osome)?)?|pos(ition)?|start|end|stop",
    "an annotation": r"(gene_|eff_|effective_?)?len(gth)?|width|gc(_content)?|(.+_)?clusters?",
    _CONTROL: r"(negprb|negative|systemcontrol|falsecode|blank[-_])\d+|negcontrol.+",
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
    """Of a matrix of numbers, by evenly spaced rows. Counts come with their rows' `totals`.

    A word such as "total" is a feature too. But unlike a total, it is missing from most rows.
    """
    suspects = _by_name(table.names or [])
    if totals is not None and table.n >= _FEWEST_ROWS:
        suspects = _suspect_counts(table, totals, suspects)
    remedy = either("leave it out", "delete it from the file, or give it another role such as --data.id_column")
    _warn({columns.name(at): what for at, what in suspects.items()}, f"a {columns.kind}", remedy)
    _warn(_suspect_rows(table, totals), "a subject", either("leave it out", "delete it from the file"))


def _suspect_counts(table: Table, totals: Tensor, named: dict[int, str]) -> dict[int, str]:
    """The `named` columns that are controls or seldom 0, and any that rises all the way or sums the others."""
    n_rows = min(table.n, 200, max(_FEWEST_ROWS, _CELLS_EXAMINED // table.width))
    rows = slice(n_rows) if isinstance(table.values, Spool) else slice(0, table.n, table.n // n_rows)
    places, top = _filled_columns(table, rows)
    excess = 2 * top - totals[rows, None].cpu().double().numpy()
    is_total = (excess == 0 if table.width < _FEWEST_ROWS else excess >= 0).all(0)
    suspects = {at: what for at, what in named.items() if what == _CONTROL or at in places}
    suspects |= dict.fromkeys(places[(np.diff(top, axis=0) > 0).all(0)].tolist(), "an id")
    return suspects | dict.fromkeys(places[is_total].tolist(), "a total")


def _filled_columns(table: Table, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """The places of the columns that three quarters of these rows have counts in, and those counts."""
    if table.is_sparse:
        stored = Compressed.from_scipy(table.values[rows])
    else:
        stored = Compressed.from_dense(table.block(rows, torch.device("cpu")).double())
    row, column = stored.line_numbers().numpy(), stored.indices.numpy()
    is_filled = 4 * np.bincount(column, minlength=table.width) >= 3 * len(stored)
    counts, kept = np.zeros((len(stored), is_filled.sum())), is_filled[column]
    counts[row[kept], (is_filled.cumsum() - 1)[column[kept]]] = stored.values.numpy()[kept]
    return np.flatnonzero(is_filled), counts


def _suspect_rows(table: Table, totals: Tensor | None) -> dict[object, str]:
    """Such rows stand at the ends of a table, and one that was transposed had few."""
    every = range(0 if table.index is None or table.index.dtype.kind != "O" else table.n)
    rows = [*every[:_NAMES_EXAMINED], *every[_NAMES_EXAMINED:][-_NAMES_EXAMINED:]]
    names = [str(name) for name in table.index[rows]] if rows else []
    suspects = {rows[at]: what for at, what in _by_name(names).items()}
    suspects = suspects if 2 * len(suspects) < len(rows) else {}  # then they are the subjects' own names
    if totals is not None and table.n >= _FEWEST_ROWS:
        sums = totals.cpu().double().numpy()
        suspects |= {int(sums.argmax()): "a total"} if sums.any() and np.isclose(2 * sums.max(), sums.sum()) else {}
    return {
        f"row {at} (counting from 0)" if table.row_name(at) is None else table.row_name(at): what
        for at, what in suspects.items()
    }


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
