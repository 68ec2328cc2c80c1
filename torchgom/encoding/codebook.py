"""What a fit learned about the columns. It is saved with the model, and says how to read new data."""

from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

from torchgom._messages import InputError, listing, nearest
from torchgom.encoding.features import Features
from torchgom.encoding.labels import Label, answer_key, codes_of, key, names_of
from torchgom.files.column_names import Note

MAX_LEVELS = 500

Unseen = dict[str, set[object]]
"""By column name, the answers of new data that the fit did not see."""


@dataclass(frozen=True)
class View:
    """A named block of adjacent covariates."""

    name: str
    start: int
    stop: int
    names: list[str] | None
    """Its columns' names as they came, if they had any."""


@dataclass
class Columns:
    """The responses or the covariates. Dictionaries are keyed by position, and leave out plain numeric columns."""

    kind: str
    """"covariate", or the response family's noun, such as "item"."""
    width: int
    names: list[str] | None = None
    levels: dict[int, list[Label]] = field(default_factory=dict)
    """Two levels make one indicator column, for the second; more make one each."""
    ranks: dict[int, list[Label]] = field(default_factory=dict)
    """The levels of ordered covariates, each of which stays one numeric column."""
    missing_everywhere: list[Label] = field(default_factory=list)
    missing: dict[int, list[Label]] = field(default_factory=dict)
    set_aside: dict[int, str] = field(default_factory=dict)
    """Unused columns, with the reason."""
    centres: list[float] | None = None
    scales: list[float] | None = None
    """For each encoded column, if covariates are standardised."""
    orders: dict[int, list[Label]] = field(default_factory=dict)
    """For labelled items whose order is known: the levels on the scale, from one end to the other."""
    non_answers: dict[int, list[Label]] = field(default_factory=dict)
    """Levels such as Refused or Don't know."""
    views: list[View] = field(default_factory=list)
    """Empty unless the covariates came as a dictionary."""
    texts: dict[int, str] = field(default_factory=dict)
    """The wording of each question, or the variable's label, where the file gave one."""
    codes: dict[int, dict[str, Label]] = field(default_factory=dict)
    """The code of each value label, where the file had both. The column's levels are the one or the other."""
    ticks: dict[int, Label] = field(default_factory=dict)
    """What stood for 1 in a tick-or-blank column. Such a column has no levels."""
    options: dict[int, str] = field(default_factory=dict)
    """For a column that is one option of a select-all question, that question."""
    ids: list[str] | None = None
    symbols: list[str] | None = None
    alleles: list[str] | None = None
    """These three are those of `Features`."""

    @property
    def role(self) -> str:
        return "covariates" if self.kind == "covariate" else "responses"

    def name(self, column: int) -> str:
        return f"{self.kind}_{column + 1}" if self.names is None else self.names[column]

    def features(self) -> Features | None:
        return None if self.names is None else Features(self.names, self.ids, self.symbols, self.alleles)

    def notes(self) -> dict[str, Note]:
        """The features' ids and alleles, by name."""
        return features.notes() if (features := self.features()) else {}

    def text(self, column: int) -> str:
        return self.texts.get(column, "")

    def used(self) -> list[int]:
        return [column for column in range(self.width) if column not in self.set_aside]

    def of_view(self, view: View) -> "Columns":
        """The codebook of one view alone, as far as reading its values needs it."""

        def own(entries: dict[int, Any]) -> dict[int, Any]:
            return {at - view.start: entry for at, entry in entries.items() if view.start <= at < view.stop}

        by_column: dict[str, Any] = {name: own(entries) for name, entries in self._by_column().items()}
        width = view.stop - view.start
        return Columns(self.kind, width, view.names, missing_everywhere=self.missing_everywhere, **by_column)

    def enter_view(self, view: View, own: "Columns") -> None:
        """Take over what was learned in the codebook `of_view`."""
        for name, entries in self._by_column().items():
            entries |= {view.start + at: entry for at, entry in getattr(own, name).items()}

    def _by_column(self) -> dict[str, dict[int, Any]]:
        return {name: value for name, value in vars(self).items() if isinstance(value, dict)}

    def missing_codes(self, column: int) -> list[Label]:
        return self.missing_everywhere + self.own_missing_codes(column)

    def own_missing_codes(self, column: int) -> list[Label]:
        """Those declared for this column, and the code of each declared label and the label of each declared code."""
        own = self.missing.get(column, [])
        if column not in self.codes:
            return own
        declared = set(map(answer_key, self.missing_everywhere + own))
        pairs = (names_of(label, code) for label, code in self.codes[column].items())
        return own + [spelling for pair in pairs if declared & set(map(answer_key, pair)) for spelling in pair]

    def label(self, column: int, level: Label) -> Label:
        """The value label of a level that is a code. Any other level is its own label."""
        codes = self.codes.get(column, {})
        return level if level in codes else next((label for label, code in codes.items() if code == level), level)

    def indicated(self, column: int) -> list[Label]:
        """The levels that have an indicator column."""
        levels = self.levels.get(column, [])
        return levels[1:] if len(levels) == 2 else levels

    def off_scale(self, column: int) -> list[Label]:
        """The levels that have no place on the column's scale."""
        return self.non_answers.get(column, [])

    def is_ordered(self, column: int) -> bool:
        """Whether the order of the answers is known: from numbers, from their codes or wording, or as declared."""
        levels = self.levels.get(column, [])
        numbers = self.kind == "item" and codes_of(levels) == levels
        return numbers or column in self.orders or len(levels) - len(self.off_scale(column)) <= 2

    def steps(self, column: int) -> list[int]:
        """For each encoded column, its level's place on the scale from 0, or -1. A binary item's one column has 1."""
        levels = self.levels.get(column, [])
        if len(levels) <= 2:
            return [1]
        scale = self.orders.get(column) or [level for level in levels if level not in self.off_scale(column)]
        return [scale.index(level) if level in scale else -1 for level in levels]

    def labels(self) -> list[str]:
        """A label for each encoded column: `name`, or `name=level` for an indicator."""
        return [
            label
            for column in self.used()
            for label in [f"{self.name(column)}={level}" for level in self.indicated(column)] or [self.name(column)]
        ]

    def locate(self, names: list[str]) -> dict[int, int]:
        """Where each used column stands among `names`, matched exactly or else regardless of case and spaces."""
        self.refuse_repeated(names)
        exact = {name: place for place, name in enumerate(names)}
        folded: dict[object, list[int]] = {}
        for place, name in enumerate(names):
            folded.setdefault(key(name), []).append(place)
        own, places, absent = set(self.names or []), {}, []
        for column in self.used():
            name = self.name(column)
            alike = [place for place in folded.get(key(name), []) if names[place] not in own]
            if name in exact or len(alike) == 1:
                places[column] = exact[name] if name in exact else alike[0]
            else:
                absent.append(name)
        if absent:
            spare = [name for name in names if name not in own]
            hint = f" {nearest(absent[0], spare)}" if spare else ""
            raise InputError(
                f"The {self.role} lack {listing(absent)}, which the model was fitted with.{hint} "
                "If a column was not collected, add it with all its values missing."
            )
        return places

    def refuse_repeated(self, names: list[str]) -> None:
        """Refuse a name that is repeated among `names`, if it is that of a column in use."""
        uses = Counter(names)
        in_use = dict.fromkeys(map(self.name, self.used())) if len(uses) < len(names) else {}
        if repeated := [name for name in in_use if uses[name] > 1]:
            raise InputError(f"{self.role} repeats the column names {listing(repeated)}. Rename them.")

    def refuse_many_levels(self, column: int, n_levels: int, mostly_rare: bool) -> None:
        if n_levels > MAX_LEVELS or (n_levels > 20 and mostly_rare):
            raise InputError(
                f"The {self.kind} {self.name(column)!r} looks like an id, free text or a measurement: it has "
                f"{n_levels:,} or more different values. Leave it out, or group its values: a column may have up to "
                f"{MAX_LEVELS} levels, and most must occur more than once."
            )

    def refuse_infinities(self, infinite: list[int]) -> None:
        if infinite:
            raise InputError(
                f"The {self.role} hold infinite values, in {listing(map(self.name, infinite))}. "
                "Replace them with finite numbers, or with NaN to mark them missing."
            )

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"views": list(map(asdict, self.views))}

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Columns":
        fields: dict[str, Any] = {
            name: {int(column): entry for column, entry in value.items()} if isinstance(value, dict) else value
            for name, value in saved.items()
        }
        fields["views"] = [View(**view) for view in saved.get("views", [])]
        return Columns(**fields)
