"""New subjects' tables and views, as numbers in the column order of a fit's codebook."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError, listing
from torchgom.encoding.codebook import Columns, Unseen, View
from torchgom.encoding.table import Table, Views, as_table


def numbers(table: Table, columns: Columns, unseen: Unseen, role: str | None = None) -> Table:
    """Columns are matched by name if both sides have names, else by position."""
    if table.views:
        _check_views(table.views, columns)
        tables = {view.name: _view_numbers(table.views[view.name], columns, view, unseen) for view in columns.views}
        return Table(Views(tables), columns.names, table.index)
    if table.names is None or columns.names is None:
        check_width((table.n, table.width), columns.width, role or columns.role)
    if table.is_frame:
        from torchgom.encoding.frame_numbers import to_numbers

        return to_numbers(table, columns, unseen)
    if table.names is None or columns.names in (None, table.names):
        return table
    places = columns.locate(table.names)
    return Table(table.values[:, [places.get(column, 0) for column in range(columns.width)]], None, table.index)


def joined(
    given: Mapping[str, Any], columns: Columns, lead: tuple[int, ...], device: torch.device, unseen: Unseen
) -> Tensor:
    """Views as one tensor (*lead, W), differentiable in those that are tensors. A view that is None is all NaN."""
    _check_views(given, columns)
    pieces = []
    for view in columns.views:
        value, width, role = given[view.name], view.stop - view.start, f"covariates[{view.name!r}]"
        if value is None:
            value = torch.full((*lead, width), torch.nan, device=device)
        elif isinstance(value, Tensor):
            value = value if value.layout == torch.strided else value.to_dense()
        elif type(value) is np.ndarray and value.dtype.kind in "biuf":
            value = torch.tensor(np.ascontiguousarray(value), device=device)
        else:
            value = _view_numbers(as_table(value, "covariates"), columns, view, unseen).block(slice(None), device)
        value = value[..., None] if width == 1 and value.ndim == len(lead) else value
        check_width(tuple(value.shape), width, role)
        if value.shape[:-1] != lead:
            raise InputError(f"{role} must have the rows of the responses, {lead}; got shape {tuple(value.shape)}.")
        pieces.append(value.to(device, torch.float64 if value.dtype in (torch.int32, torch.int64) else value.dtype))
    return torch.cat(pieces, dim=-1)


def check_width(shape: tuple[int, ...], width: int, role: str) -> None:
    if shape[-1:] != (width,):
        hint = " It looks transposed." if len(shape) == 2 and shape[0] == width else ""
        raise InputError(f"{role} must have {width:,} columns, as in the fit; got shape {shape}.{hint}")


def _view_numbers(table: Table, columns: Columns, view: View, unseen: Unseen) -> Table:
    if not table.width:
        return Table(torch.full((), torch.nan, device="cpu").expand(table.n, view.stop - view.start))
    return numbers(table, columns.of_view(view), unseen, f"covariates[{view.name!r}]")


def _check_views(given: Collection[str], columns: Columns) -> None:
    fitted = [view.name for view in columns.views]
    if not fitted:
        raise InputError("The model was fitted with one matrix of covariates, not a dictionary of views. Pass one.")
    if set(given) != set(fitted):
        raise InputError(
            f"The model was fitted with the views {listing(fitted)}; got {listing(given) or 'none'}. Pass each of "
            "them and no other, with None for a view that these subjects lack."
        )
