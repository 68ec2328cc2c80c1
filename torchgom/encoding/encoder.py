"""From a user's numbers to the columns of the fit: their order, missing codes, indicators and scaling."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgom import _tuning as tuning
from torchgom._messages import InputError, listing, warn
from torchgom.encoding.codebook import Columns, Unseen, View
from torchgom.encoding.labels import codes_of, key
from torchgom.encoding.observations import Groups
from torchgom.encoding.table import Table, Views, as_table
from torchgom.files.no_answers import is_missing_code
from torchgom.linalg.matrix import observed, take_columns


class Encoder(nn.Module):
    """Applies a codebook. It is no part of a model's tree of modules, so nothing casts or averages its buffers."""

    source: Tensor
    group: Tensor
    steps: Tensor
    ordered: Tensor
    bounds: Tensor
    is_indicator: Tensor
    single: Tensor

    def __init__(self, columns: Columns, device: torch.device) -> None:
        super().__init__()
        self.columns, self.width = columns, columns.width
        self.bounded = columns.kind == "item" or bool(columns.levels or columns.ranks)
        sizes = np.ones(columns.width, np.int64)
        sizes[list(columns.levels)] = [len(columns.indicated(column)) for column in columns.levels]
        sizes[list(columns.set_aside)] = 0
        source, starts = np.arange(len(sizes)).repeat(sizes), (sizes.cumsum(0) - sizes).tolist()
        self.n_cols, self.n_variables = len(source), columns.width - len(columns.set_aside)
        edges = [*starts, self.n_cols]
        ranges = {view.name: (view.start, view.stop) for view in columns.views} or {columns.role: (0, self.width)}
        self.views = {name: slice(edges[a], edges[b]) for name, (a, b) in ranges.items() if edges[b] > edges[a]}
        """The encoded columns of each view that has any."""

        # A value is known if it lies within `radius` of `code`, or is the `other` level of a binary variable.
        unit_range = (0.5, 0.5 + tuning.SLACK) if columns.kind == "item" else (0.0, math.inf)
        numbers = np.array([*unit_range, math.nan, 0, 1])[:, None].repeat(self.n_cols, 1)
        code, radius, other, centre, scale = numbers
        is_indicator = np.zeros(self.n_cols, bool)
        steps, ordered = np.ones_like(source), np.ones(self.width, bool)
        for column, levels in columns.levels.items():
            codes, place = codes_of(levels), slice(starts[column], starts[column] + len(columns.indicated(column)))
            steps[place], ordered[column] = columns.steps(column), columns.is_ordered(column)
            if codes == [0, 1]:
                code[place], radius[place] = 0.5, 0.5 + tuning.SLACK
            else:
                code[place] = codes[1:] if len(codes) == 2 else codes
                radius[place], other[place], is_indicator[place] = tuning.SLACK, codes[0], True
        for column, levels in columns.ranks.items():
            low, high = min(codes_of(levels)), max(codes_of(levels))
            code[starts[column]], radius[starts[column]] = (low + high) / 2, (high - low) / 2 + tuning.SLACK
        self.scaled = columns.scales is not None
        if self.scaled:
            centre[:], scale[:] = columns.centres, columns.scales

        missing = _missing_codes(columns)[:, source]
        self.has_indicators, self.n_missing = bool(is_indicator.any()), len(missing)
        self._has_whole_codes = self.has_indicators and not (code[is_indicator] % 1).any()
        self._all_indicators = bool(is_indicator.all())
        self._counts = int((sizes == 1).sum()), int(sizes.max(initial=0)), int(ordered[sizes > 0].sum())
        self.selects = self.n_cols != self.width or bool(columns.set_aside)
        exact = torch.from_numpy(np.ascontiguousarray(np.concatenate([numbers, missing])))
        for name, value in [
            ("source", source),
            ("group", np.arange(self.n_variables).repeat(sizes[sizes > 0])),
            ("steps", steps),
            ("ordered", ordered[sizes > 0]),
            ("bounds", np.unique(edges)),
            ("is_indicator", is_indicator),
            ("single", exact.float()),
        ]:
            self.register_buffer(name, torch.as_tensor(value, device=device), persistent=False)
        self.exact = exact.to("cpu" if device.type == "mps" else device)
        """`single` in float64, which MPS lacks."""

    def on(self, device: torch.device) -> "Encoder":
        return self if device == self.source.device else Encoder(self.columns, device)

    @property
    def groups(self) -> Groups:
        return Groups(self.group, self.n_variables, *self._counts, self.steps, self.ordered, self.bounds)

    @property
    def changes_nothing(self) -> bool:
        return not (self.selects or self.has_indicators or self.n_missing or self.scaled)

    def forward(
        self,
        raw: Tensor,
        dtype: torch.dtype,
        check: bool = True,
        unseen: Unseen | None = None,
        alarms: list[Tensor] | None = None,
    ) -> Tensor:
        """(..., width) to (..., n_cols). With `check`, unknown levels become NaN. Without it, there must be none.

        With `unseen`, they are noted there, and other suspect values are refused or warned of. That makes the host
        wait. `alarms` instead gets flags, of which one is set if there would be anything to say.
        """
        long = self.scaled and raw.dtype in (torch.int32, torch.int64, torch.float64) and not raw.is_mps
        exact = torch.float64 if long else dtype
        values = (take_columns(raw.contiguous(), self.source) if self.selects else raw).to(exact)
        code, radius, other, centre, scale, *missing = self.exact if exact == torch.float64 else self.single.to(exact)
        for codes in missing:
            values = torch.where(values == codes, torch.nan, values)
        if unseen is not None:
            self.columns.refuse_infinities(
                self.source[values.isinf().reshape(-1, self.n_cols).any(0)].unique().tolist()
            )
        if alarms is not None:
            alarms.append(values.isinf().any())
        if self._has_whole_codes and not check:  # every value is a level or NaN, so quick arithmetic will do
            hit = (values - code).abs_().neg_().add_(1).clamp_(min=0)
            values = hit if self._all_indicators else torch.where(self.is_indicator, hit, values)
        elif self.has_indicators or (check and self.bounded):
            known = hit = (values - code).abs() <= radius
            if self.has_indicators:
                known = hit | ((values - other).abs() <= tuning.SLACK)
            if self.n_variables != self.n_cols:
                known = self.groups.sum(known.to(exact)).index_select(-1, self.group) > 0
            if unseen is not None:
                self._note(values.reshape(-1, self.n_cols), ~(known | values.isnan()).reshape(-1, self.n_cols), unseen)
            if alarms is not None:
                alarms.append(~(known | values.isnan()).all())
            values = torch.where(self.is_indicator, hit.to(exact), values) if self.has_indicators else values
            values = torch.where(known, values, torch.nan)
        if not self.scaled:
            return values.to(dtype)
        scaled = (values - centre) / scale
        if unseen is not None:
            self._warn_of_codes(
                values.detach().reshape(-1, self.n_cols), scaled.abs().reshape(-1, self.n_cols) > tuning.CODE_DISTANCE
            )
        if alarms is not None:
            alarms.append(((scaled.abs() > tuning.CODE_DISTANCE) & (values == values.round())).any())
        return scaled.to(dtype)

    def numbers(self, table: Table, unseen: Unseen) -> Table:
        """New data as numbers in the codebook's column order: by name if both have names, else by position."""
        return numbers(table, self.columns, unseen)

    def check_width(self, shape: tuple[int, ...]) -> None:
        check_width(shape, self.width, self.columns.role)

    def extra_repr(self) -> str:
        return f"{self.width} {self.columns.kind}s to {self.n_cols} columns"

    def in_own_units(self, means: Tensor) -> Tensor:
        """(n_cols, K) means of the encoded columns, with the scaling undone."""
        if not self.scaled:
            return means
        centre, scale = self._centres_and_scales(means)
        return (means * scale + centre).to(means.dtype)

    def sds(self, variances: Tensor) -> list[float]:
        """From the encoded columns' `variances` (n_cols,), their standard deviations with the scaling undone."""
        ends = self.in_own_units(torch.stack([0 * variances, variances.sqrt()], dim=1))
        return (ends[:, 1] - ends[:, 0]).tolist()

    def in_fit_units(self, means: Tensor) -> Tensor:
        """The inverse of `in_own_units`."""
        if not self.scaled:
            return means
        centre, scale = self._centres_and_scales(means)
        return ((means - centre) / scale).to(means.dtype)

    def scales(self, like: Tensor) -> Tensor | None:
        """(n_cols,): how many of its own units a column's unit in the fit is, if the two differ."""
        return self._centres_and_scales(like)[1, :, 0].to(like.dtype) if self.scaled else None

    def density_in_own_units(self, logs: Tensor, columns: Tensor) -> Tensor:
        """From the log densities (...,) of encoded `columns` (..., n_cols) to those of the user's values."""
        scales = self.scales(columns)
        return logs if scales is None else logs - observed(columns) @ scales.log()

    def _centres_and_scales(self, like: Tensor) -> Tensor:
        return (self.exact if like.dtype == torch.float64 else self.single)[3:5, :, None]

    def _warn_of_codes(self, values: Tensor, far: Tensor) -> None:
        for place in far.any(0).nonzero()[:5, 0].tolist():
            for code in filter(is_missing_code, values[far[:, place], place].unique().tolist()):
                warn(
                    f"{code:g} in {self.columns.name(int(self.source[place]))!r} lies far outside the fitted data, and "
                    "is being used as a real value. If it means missing, replace it with NaN, or declare it in "
                    "missing_values."
                )

    def _note(self, values: Tensor, unknown: Tensor, unseen: Unseen) -> None:
        for place in unknown.any(0).nonzero()[:, 0].tolist():
            distinct = values.detach()[unknown[:, place], place].unique()[:20].tolist()
            labels = (int(value) if value.is_integer() else value for value in distinct)
            unseen.setdefault(self.columns.name(int(self.source[place])), set()).update(labels)


def _missing_codes(columns: Columns) -> np.ndarray:
    """(M, width), padded with NaN. Labelled columns have none: their missing answers never become numbers."""

    def numbers(labels: list) -> list[float]:
        exact = [number for number in map(key, labels) if isinstance(number, float)]
        with np.errstate(over="ignore"):
            rounded = np.array(exact).astype(np.float32).tolist()  # as a float32 column holds them
        return list(dict.fromkeys(exact + rounded))

    shared = numbers(columns.missing_everywhere)
    own = {at: numbers(columns.own_missing_codes(at)) for at in columns.missing.keys() | columns.codes.keys()}
    shape = (len(shared) + max(map(len, own.values()), default=0), columns.width)
    table = np.full(shape, math.nan)
    table[: len(shared)] = np.array(shared)[:, None]
    for column, codes in own.items():
        table[len(shared) : len(shared) + len(codes), column] = codes
    table[:, [at for at, levels in (columns.levels | columns.ranks).items() if codes_of(levels) != levels]] = math.nan
    return table


def report_unseen(unseen: Unseen) -> None:
    if unseen:
        by_column = [f"{listing(sorted(levels, key=str), 4)} in {name!r}" for name, levels in unseen.items()]
        more = f" and in {len(by_column) - 8:,} more columns" if len(by_column) > 8 else ""
        warn(f"Levels unseen in the fit are treated as missing: {'; '.join(by_column[:8])}{more}.")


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
