"""Finding columns by name, glob or range."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from fnmatch import translate
from functools import cached_property

from torchgom._messages import InputError, listing, nearest
from torchgom.files.column_names import as_written, name_key
from torchgom.files.contents import Contents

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
        found: dict[str, list[str]] = {}
        for name in self.names:
            for spelling in {name, as_written(name)}:
                found.setdefault(name_key(spelling), []).append(name)
        return found

    def get(self, name: str) -> str | None:
        """The column of that name, or None."""
        if name in self._places:
            return name
        found = self._by_key.get(name_key(name), [])
        if len(found) > 1:
            raise InputError(
                f"{self.where} has more than one column named {name!r}, so it may mean {listing(found)}. "
                "Spell it as the one you mean."
            )
        return found[0] if found else None

    def one(self, name: str, role: str) -> str:
        found = self.get(name)
        if found is None:
            raise InputError(f"{role}: there is no column {name!r} in {self.where}. {nearest(name, self.names)}")
        return found

    def select(self, selection: Selection, role: str) -> list[str]:
        """The columns that `selection` gives, once each, in its order."""
        terms = [selection] * bool(selection) if isinstance(selection, str) else selection
        return list(dict.fromkeys(name for term in terms for name in self._matches(str(term), role)))

    def present(self, selection: Selection) -> list[str]:
        """`select`, without the terms that match nothing."""
        found = []
        for term in [selection] if isinstance(selection, str) else selection:
            with suppress(InputError):
                found += self._matches(str(term), "")
        return found

    def fitted(self, names: Iterable[str], what: str) -> list[str]:
        """The columns that a fitted model's names stand for, taken literally."""
        found = {name: self.get(name) for name in names}
        absent = [name for name, column in found.items() if column is None]
        if absent:
            raise AbsentColumnsError(
                f"{self.where} lacks the model's {what} {listing(absent)}. Add or rename the columns; "
                f"an empty one will do if it was not asked. {nearest(absent[0], self.names)}"
            )
        return [column for column in found.values() if column is not None]

    def _matches(self, term: str, role: str) -> list[str]:
        if (name := self.get(term)) is not None:
            return [name]
        if group := self.group(term):
            return group
        term = term.strip()
        if any(sign in term for sign in "*?") and (found := self._globbed(term.replace("[", "[[]"))):
            return self._unrepeated(found, role)  # brackets as they stand, as in G1[SQ*]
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
            if found := self._globbed(term):
                return self._unrepeated(found, role)
            raise InputError(f"{role}: no column in {self.where} matches {term!r}. {nearest(term, self.names)}")
        return [self.one(term, role)]

    def _globbed(self, glob: str) -> list[str]:
        pattern = re.compile(translate(name_key(glob)))
        return [name for name in self.names if pattern.match(name_key(as_written(name)))]

    def _unrepeated(self, found: list[str], role: str) -> list[str]:
        """Refuse to give a role to columns that share a name, unless each is spelt out."""
        for name in found if role != "missing_values" else ():
            self.get(as_written(name))
        return found
