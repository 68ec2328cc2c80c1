"""Choosing a block of columns from the main file and a further one: by a selection, or as a fitted model has them."""

from dataclasses import dataclass

from torchgom._messages import InputError
from torchgom.files.column_names import name_key
from torchgom.files.column_selection import AbsentColumnsError, Columns, Selection
from torchgom.files.contents import Contents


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
