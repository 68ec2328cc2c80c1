"""Opening the files that a `Source` names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torchgom._messages import InputError, nearest
from torchgom.files.contents import Contents, FrameContents
from torchgom.files.formats import open_file
from torchgom.files.long_format import warn_if_long
from torchgom.files.reader_options import NeedsOptionError, Options
from torchgom.files.reshaping import Expected
from torchgom.files.source import Source

_OPTIONS = [option.name for option in fields(Options)]


@dataclass(frozen=True)
class Inputs:
    """`main` has a row for each subject. Where there are only covariates, it is one of the other files."""

    main: Contents
    second: Contents | None = None
    """The file at `covariates_path`."""
    views: dict[str, Contents] = field(default_factory=dict)
    """The files of the views that have their own."""

    @property
    def files(self) -> list[Contents]:
        return list(dict.fromkeys(filter(None, [self.main, self.second, *self.views.values()])))

    @property
    def has_responses(self) -> bool:
        return self.main is not self.second and self.main not in self.views.values()


def open_main(path: str, source: Source, id_column: str | None, expected: Expected) -> Contents:
    main = open_file(path, Options(**{name: getattr(source, name) for name in _OPTIONS}), id_column, expected)
    if isinstance(main, FrameContents) and source.long is None:
        warn_if_long(main.frame)
    return main


def open_inputs(main: Contents | None, source: Source, id_column: str | None) -> Inputs:
    """`main`, with the source's further files."""
    id_column = id_column or (main.id_column if main else None)
    second = None
    if source.covariates_path is not None:
        second = _open_further(source.covariates_path, source.covariates_options or {}, id_column, "covariates_options")
    views = {
        name: _open_further(view.path, view.options, id_column, f"the view {name!r}")
        for name, view in source.views.items()
        if view.path is not None
    }
    return Inputs(main or second or next(iter(views.values())), second, views)


def _open_further(path: str, options: Mapping[str, Any], id_column: str | None, where: str) -> Contents:
    for name in options.keys() - _OPTIONS:
        raise InputError(f"There is no option {name!r} in {where}. {nearest(name, _OPTIONS)}")
    try:
        return open_file(path, Options(**options), id_column)
    except NeedsOptionError as error:
        raise InputError(f"{error} For this file, options go in {where}.") from None
