"""Finding the columns that a flag or a fitted model names: by name, glob or range, in one file or two."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import translate
from functools import cached_property

import pandas as pd

from torchgom._messages import InputError, listing, nearest
from torchgom.files.column_names import Note, as_written, name_key
from torchgom.files.contents import Contents
from torchgom.files.source import Code

Selection = Sequence[str | int] | str


class AbsentColumnsError(InputError):
    """The files lack columns that a fitted model has."""


class Columns:
    """Column names to choose from, regardless of case and stray spaces. `where` says whose they are.

    A key of `groups` stands for all the columns of that group.
    """

    def __init__(self, names: Sequence[str], where: str, groups: Mapping[str, list[str]] | None = None) -> None:
        self.names, self.where = list(names), where
        self._groups = {name_key(key): group for key, group in (groups or {}).items()}

    @staticmethod
    def of(contents: Contents) -> "Columns":
        return Columns(contents.columns, contents.path.name, contents.groups)

    def group(self, name: str) -> list[str]:
        return self._groups.get(name_key(name), [])

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        by_key: dict[str, list[str]] = {}
        for name in self.names:
            for spelling in {name, as_written(name)}:
                by_key.setdefault(name_key(spelling), []).append(name)
        return by_key

    def get(self, name: str) -> str | None:
        """The column of that name, or None."""
        if name in self._places:
            return name
        matches = self._by_key.get(name_key(name), [])
        if len(matches) > 1:
            raise InputError(
                f"{self.where} has more than one column named {name!r}, so it may mean {listing(matches)}. "
                "Spell it as the one you mean."
            )
        return matches[0] if matches else None

    def one(self, name: str, role: str) -> str:
        column = self.get(name)
        if column is None:
            raise InputError(f"{role}: there is no column {name!r} in {self.where}. {nearest(name, self.names)}")
        return column

    def select(self, selection: Selection, role: str) -> list[str]:
        """The columns that `selection` gives, once each, in its order."""
        terms = [selection] * bool(selection) if isinstance(selection, str) else selection
        return list(dict.fromkeys(name for term in terms for name in self._matches(str(term), role)))

    def present(self, selection: Selection) -> list[str]:
        """`select`, without the terms that match nothing."""
        chosen = []
        for term in [selection] if isinstance(selection, str) else selection:
            with suppress(InputError):
                chosen += self._matches(str(term), "")
        return chosen

    def fitted(self, names: Iterable[str], what: str) -> list[str]:
        """The columns that a fitted model's names stand for, taken literally."""
        columns_named = {name: self.get(name) for name in names}
        absent = [name for name, column in columns_named.items() if column is None]
        if absent:
            raise AbsentColumnsError(
                f"{self.where} lacks the model's {what} {listing(absent)}. Add or rename the columns; "
                f"an empty one will do if it was not asked. {nearest(absent[0], self.names)}"
            )
        return [column for column in columns_named.values() if column is not None]

    def _matches(self, term: str, role: str) -> list[str]:
        if (name := self.get(term)) is not None:
            return [name]
        if group := self.group(term):
            return group
        term = term.strip()
        if any(sign in term for sign in "*?") and (matches := self._globbed(term.replace("[", "[[]"))):
            return self._unrepeated(matches, role)  # brackets as they stand, as in G1[SQ*]
        is_list = term.startswith("[") and term.endswith("]") and not re.match(r"\[[^[]*\].", term)
        if "," in term or is_list:
            inner = term[1:-1] if is_list else term
            return self.select([part.strip(" '\"") for part in inner.split(",") if part.strip()], role)
        if ".." in term:
            splits = [(term[: dots.start()], term[dots.start() + 2 :]) for dots in re.finditer(r"(?=\.\.)", term)]
            ends = next((ends for ends in splits if all(map(self.get, ends))), splits[0])
            first, last = (self._places[self.one(end, role)] for end in ends)
            if first > last:
                raise InputError(f"{role}: {term!r} runs backwards in {self.where}. Write '{ends[1]}..{ends[0]}'.")
            return self._unrepeated(self.names[first : last + 1], role)
        if any(sign in term for sign in "*?["):
            if matches := self._globbed(term):
                return self._unrepeated(matches, role)
            raise InputError(f"{role}: no column in {self.where} matches {term!r}. {nearest(term, self.names)}")
        return [self.one(term, role)]

    def _globbed(self, glob: str) -> list[str]:
        pattern = re.compile(translate(name_key(glob)))
        return [name for name in self.names if pattern.match(name_key(as_written(name)))]

    def _unrepeated(self, selected: list[str], role: str) -> list[str]:
        """Refuse to give a role to columns that share a name, unless each is spelt out."""
        for name in selected if role != "missing_values" else ():
            self.get(as_written(name))
        return selected


@dataclass(frozen=True)
class Wanted:
    """A fitted model's items, its covariates, or one view of them."""

    names: list[str] | None
    width: int
    optional: frozenset[str] = frozenset()
    """The columns that the fit set aside."""


@dataclass(frozen=True)
class Block:
    """`columns` as the files spell them, and their `names` in the model. Those in `joined` are the further file's."""

    columns: list[str]
    names: list[str]
    further: Contents | None = None
    further_id: str | None = None
    joined: frozenset[str] = frozenset()

    @property
    def own(self) -> list[str]:
        """The columns that come from the main file."""
        return [name for name in self.columns if name not in self.joined]


class Offer:
    """The columns on offer. Where both files have a name, it means the further file's column."""

    def __init__(self, main: Contents, further: Contents | None = None, id_column: str | None = None) -> None:
        self.further, self.holder = further, further or main
        self.columns, self.further_id = Columns.of(main), None
        self.offered: list[str] = []
        if further is not None:
            self.further_id = (Columns.of(further).get(id_column) if id_column else None) or further.id_column
            self.offered = [name for name in further.columns if name != self.further_id]
            keys = set(map(name_key, self.offered))
            rest = [name for name in main.columns if name_key(name) not in keys]
            where = main.path.name if further is main else f"{further.path.name} or {main.path.name}"
            self.columns = Columns([*self.offered, *rest], where, main.groups | further.groups)

    @property
    def whole_file(self) -> list[str]:
        """The further file's columns, but for its id."""
        return [name for name in self.further.measured if name != self.further_id] if self.further else []

    def select(self, selection: Selection, role: str) -> Block:
        return self.block(self.columns.select(selection, role), None, role)

    def block(self, chosen: list[str], wanted: Wanted | None, what: str) -> Block:
        """`chosen`, unless a model's columns are `wanted` and both sides have names to match them by."""
        names = chosen
        if wanted is not None and wanted.names is not None:
            if not self.holder.is_named and len(chosen) == wanted.width:
                names = wanted.names
            else:
                names = [name for name in wanted.names if name not in wanted.optional or self.columns.get(name)]
                if not self.holder.is_named and not all(map(self.columns.get, names)):
                    raise AbsentColumnsError(
                        f"The model has {wanted.width:,} {what}, but {self.holder.path.name} gives {len(chosen):,} "
                        "columns for them. Its columns have no names, so give the model's, in the same order."
                    )
                chosen = self.columns.fitted(names, what)
        elif wanted is not None and len(chosen) != wanted.width:
            raise (InputError if chosen else AbsentColumnsError)(
                f"The model has {wanted.width:,} {what}, and {len(chosen):,} columns of {self.columns.where} are "
                "chosen for them. It has no names for them, so select them in its order."
            )
        return Block(chosen, names, self.further, self.further_id, frozenset(self.offered).intersection(chosen))


MissingCodes = list[Code] | dict[str, list[Code]] | None


def missing_codes(
    declared: list[Code] | dict[str, list[Code] | Code] | Code | None, used: Columns, known: Columns
) -> MissingCodes:
    """The declared codes by column in use, or one list for all."""
    if not isinstance(declared, dict):
        return None if declared is None else _listed(declared)
    by_column: dict[str, list[Code]] = {}
    for selection, codes in declared.items():
        for name in filter(None, map(used.get, known.select(str(selection), "missing_values"))):
            by_column.setdefault(name, []).extend(_listed(codes))
    return {name: list(dict.fromkeys(codes)) for name, codes in by_column.items()}


def without_codes(column: pd.Series, declared: MissingCodes, note: Note) -> pd.Series:
    """With NaN for its declared codes or their labels, and as numbers if only numbers are left."""
    keys = set(map(_code_key, declared.get(str(column.name), []) if isinstance(declared, dict) else declared or []))
    pairs = (set(map(_code_key, pair)) for pair in note.get("codes", {}).items())
    keys = keys.union(*(pair for pair in pairs if pair & keys))
    present = [value for value in column.dropna().unique() if _code_key(value) in keys] if keys else []
    if not present:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(present)
    column = column.mask(column.isin(present))
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.count() == column.count() else column


def _listed(codes: list[Code] | Code) -> list[Code]:
    if isinstance(codes, str) and re.fullmatch(r"-?\d+( *, *-?\d+)+", codes):
        return [int(code) for code in codes.split(",")]
    listed = list(codes) if isinstance(codes, list | tuple) else [codes]
    if any(isinstance(code, bool) for code in listed):
        raise InputError(f"missing_values was read as {listed}. Put quotes around a word such as 'no' or 'true'.")
    return listed


def _code_key(code: Code) -> str:
    return name_key(code).removesuffix(".0")
