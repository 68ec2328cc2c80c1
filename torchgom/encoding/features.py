"""What a gene, a word or a marker is, beyond its column's name, and finding one list of them in another."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import NamedTuple

import numpy as np

from torchgom import _tuning as tuning
from torchgom._messages import InputError, in_words, listing, warn
from torchgom.encoding.labels import key
from torchgom.files.column_names import Note

_VERSION = re.compile(r"(ENS[A-Z]*\d+)\.\d+")
_COPY = re.compile(r"[-.]\d+$")
_COMPLEMENT = dict(zip("ACGT", "TGCA", strict=True))


@dataclass(frozen=True)
class Features:
    """Each list has an entry for every name, which is empty where it is not known. See `Note`."""

    names: list[str]
    ids: list[str] | None = None
    symbols: list[str] | None = None
    alleles: list[str] | None = None

    @staticmethod
    def of(names: list[str], notes: Mapping[str, Note]) -> "Features":
        own = [notes.get(name, {}) for name in names] if notes else []
        lists = ([str(note.get(part, "")) for note in own] for part in ("id", "symbol", "alleles"))
        return Features(names, *(values if any(values) else None for values in lists))

    def notes(self) -> dict[str, Note]:
        """The inverse of `of`."""
        if not (self.ids or self.symbols or self.alleles):
            return {}
        parts = (values or [""] * len(self.names) for values in (self.ids, self.symbols, self.alleles))
        return {x: Note(id=a, symbol=b, alleles=c) for x, a, b, c in zip(self.names, *parts, strict=True)}


class Match(NamedTuple):
    places: np.ndarray
    """For each of our features, its place among theirs, or -1."""
    is_swapped: np.ndarray
    """Whether they count its other allele."""
    is_absent: np.ndarray
    """Whether they lack it. A marker can also have no place because its alleles cannot be matched."""


def match(ours: Features, theirs: Features, n_subjects: int, whose: tuple[str, str]) -> Match:
    """Find our features among theirs, and warn of all that is changed or doubtful.

    Theirs are those of data on `n_subjects`. `whose` names the two sides.
    """
    places, is_by_name = _places(ours, theirs)
    _warn_of_repeated(ours, theirs, places, is_by_name, whose)
    warn_of_unnamed_alleles(ours.alleles, theirs.alleles, whose)
    is_swapped, is_unusable = np.zeros((2, len(places)), bool)
    if ours.alleles and theirs.alleles:
        pairs = zip(ours.alleles, places.tolist(), strict=True)
        relations = [_Alleles.SAME if at < 0 else _relation(own, theirs.alleles[at]) for own, at in pairs]
        _check_monomorphic(relations.count(_Alleles.UNNAMED), int((places >= 0).sum()), n_subjects, whose)
        is_swapped, is_unusable = _settled(relations, ours.names, whose)
        if _Alleles.PALINDROMIC_SWAPPED in relations and all(x[-1:] in "/" for x in (*ours.alleles, *theirs.alleles)):
            warn(
                f"Neither {whose[0]} nor {whose[1]} name the markers' second alleles. So a marker on the other strand "
                "cannot be resolved, and may be misread. Use .bed files, or .raw files written with include-alt."
            )
    return Match(np.where(is_unusable, -1, places), is_swapped, places < 0)


def are_numbered(names: Sequence[str]) -> bool:
    """Whether they only count the columns, and so identify nothing."""
    first = re.fullmatch(r"(column_|V|X|)([01])", names[0]) if names else None
    return first is not None and all(name == f"{first[1]}{at}" for at, name in enumerate(names, int(first[2])))


# Names and ids


def _places(ours: Features, theirs: Features) -> tuple[np.ndarray, np.ndarray]:
    """`Match.places`, and which were found by a name alone. A key that either side has twice pairs nothing."""
    if ours.names == theirs.names and ours.ids == theirs.ids and not _has_repeats(ours.ids or []):
        return np.arange(len(ours.names)), np.array([not own for own in ours.ids or [""] * len(ours.names)])
    places, free = np.full(len(ours.names), -1), set(range(len(theirs.names)))
    our_ids, their_ids = (_stable_ids(side) for side in (ours, theirs))
    are_comparable = bool(set(filter(None, our_ids)).intersection(their_ids))

    def pair(key_of: Callable[[Features, list[str], int], Hashable]) -> None:
        open_places = np.flatnonzero(places < 0).tolist()
        their_keys = _lone({at: key_of(theirs, their_ids, at) for at in (free if open_places else ())})
        for own_key, own in _lone({at: key_of(ours, our_ids, at) for at in open_places}).items():
            other = their_keys.get(own_key)
            # Where the ids are of one kind, a shared symbol does not make two of them the same.
            if other is not None and not (are_comparable and "" != our_ids[own] != their_ids[other] != ""):
                places[own] = other
                free.remove(other)

    if ours.ids or theirs.ids:
        pair(lambda side, ids, at: ids[at] or _unversioned(side.names[at]))
        if ours.alleles and theirs.alleles:  # the alternative alleles of one site share its id
            pair(lambda side, ids, at: (ids[at] or side.names[at], *sorted((side.alleles or [])[at].split("/"))))
    is_by_name = places < 0
    pair(lambda side, _, at: side.names[at])
    pair(lambda side, _, at: _unversioned((side.symbols and side.symbols[at]) or side.names[at]))
    pair(lambda side, _, at: key(side.names[at]))
    return places, is_by_name & (places >= 0)


def _lone(keys: dict[int, Hashable]) -> dict[Hashable, int]:
    """The place of each key that occurs once."""
    uses = Counter(keys.values())
    return {own: at for at, own in keys.items() if uses[own] == 1}


def _has_repeats(values: list[str]) -> bool:
    return len(set(values)) < len(values)


def _stable_ids(features: Features) -> list[str]:
    return list(map(_unversioned, features.ids)) if features.ids else [""] * len(features.names)


def _unversioned(name: str) -> str:
    """ENSG00000141510.18 is the same gene as ENSG00000141510.17."""
    return _VERSION.sub(r"\1", name) if name.startswith("ENS") else name


def _repeated(names: list[str]) -> set[str]:
    """The symbols that were made unique: with -1, as here and in scanpy, or with .1, as in R and pandas."""
    return {name[:-2] for name in names if name.endswith(("-1", ".1"))}.intersection(names)


def _warn_of_repeated(
    ours: Features, theirs: Features, places: np.ndarray, is_by_name: np.ndarray, whose: tuple[str, str]
) -> None:
    repeated = _repeated(ours.names) | _repeated(theirs.names)
    names = (ours.names[at] for at in np.flatnonzero(is_by_name).tolist()) if repeated else ()
    if doubtful := [name for name in names if name in repeated or _COPY.sub("", name) in repeated]:
        warn(
            f"The names {listing(doubtful, 4)} seem to be one symbol repeated, and no id tells them apart in both "
            f"{in_words(whose)}. They are matched by their order, which is wrong if the two list them differently. To "
            "be sure, use files that have the features' ids, as a 10x run, an .h5ad and a model fitted to one do."
        )


# Alleles


class _Alleles(Enum):
    """How their two alleles of a marker stand to ours."""

    SAME, SWAPPED = auto(), auto()
    OTHER_STRAND, OTHER_STRAND_SWAPPED = auto(), auto()
    PALINDROMIC, PALINDROMIC_SWAPPED = auto(), auto()
    """A/T or C/G, which on the other strand read as if they were swapped."""
    UNNAMED = auto()
    """They name neither, as a .raw file does where all its subjects have two copies of the same."""
    DIFFERENT = auto()


@cache
def _relation(ours: str, theirs: str) -> _Alleles:
    if not (ours and theirs):
        return _Alleles.SAME
    own, other = (["" if x in ("0", ".") else x for x in pair.upper().split("/", 1)] for pair in (ours, theirs))
    is_palindromic = {*own, *other} - {""} in ({"A", "T"}, {"C", "G"})
    if (is_swapped := False if own == other else _is_swapped(own, other)) is not None:
        if is_palindromic:
            return _Alleles.PALINDROMIC_SWAPPED if is_swapped else _Alleles.PALINDROMIC
        return _Alleles.SWAPPED if is_swapped else _Alleles.SAME
    if (is_swapped := _is_swapped(own, [_COMPLEMENT.get(allele, allele) for allele in other])) is not None:
        return _Alleles.OTHER_STRAND_SWAPPED if is_swapped else _Alleles.OTHER_STRAND
    return _Alleles.DIFFERENT if any(other) else _Alleles.UNNAMED


def _is_swapped(ours: list[str], theirs: list[str]) -> bool | None:
    """None unless exactly one order makes them the same two alleles. An empty allele is one that is not known."""

    def fits(order: list[str]) -> bool:
        first, second = ({own, other} - {""} for own, other in zip(ours, order, strict=True))
        return len(first) < 2 and len(second) < 2 and first.isdisjoint(second)

    same, swapped = fits(theirs), fits(theirs[::-1])
    return None if same == swapped else swapped


def _check_monomorphic(n_unnamed: int, n_markers: int, n_subjects: int, whose: tuple[str, str]) -> None:
    """Those markers are gaps because of the genotypes, which draws a few subjects toward an even mix."""
    if n_unnamed > tuning.MOST_UNNAMED_ALLELES * n_markers * n_subjects:
        raise InputError(
            f"{n_unnamed:,} of the {n_markers:,} markers have no allele named in {whose[1]}, as where all of a .raw "
            "file's subjects are homozygous. The rest alone would give wrong memberships. Give the .bed file, or "
            "write the .raw file with include-alt."
        )


def _settled(relations: list[_Alleles], names: list[str], whose: tuple[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """Which markers are swapped, and which cannot be used.

    The palindromic markers are kept only if all have their alleles in our order, and no marker is on the other strand.
    To keep just those that do would select the markers at which their subjects are like ours.
    """
    codes = np.array([relation.value for relation in relations])

    def are(*kinds: _Alleles) -> np.ndarray:
        return np.isin(codes, [kind.value for kind in kinds])

    is_swapped = are(_Alleles.SWAPPED, _Alleles.OTHER_STRAND_SWAPPED)
    is_flipped, is_different = are(_Alleles.OTHER_STRAND, _Alleles.OTHER_STRAND_SWAPPED), are(_Alleles.DIFFERENT)
    is_in_doubt = (is_flipped | are(_Alleles.PALINDROMIC_SWAPPED)).any()
    is_ambiguous = are(_Alleles.PALINDROMIC, _Alleles.PALINDROMIC_SWAPPED) & is_in_doubt
    fates = {
        "swapped, and turned": is_swapped,
        "on the other strand, and resolved": is_flipped,
        "A/T or C/G of uncertain strand, and left out": is_ambiguous,
        "with other alleles, and left out": is_different,
        "with no allele named, and left out": are(_Alleles.UNNAMED),
    }
    told = [f"{marks.sum():,} {fate} (first {names[marks.argmax()]!r})" for fate, marks in fates.items() if marks.any()]
    if told:
        warn(f"Some markers' alleles differ between {in_words(whose)}: {'; '.join(told)}.")
    return is_swapped, is_ambiguous | is_different | are(_Alleles.UNNAMED)


def warn_of_unnamed_alleles(ours: Sequence[str] | None, theirs: Sequence[str] | None, whose: tuple[str, str]) -> None:
    """`whose` has the data last."""
    risk = "PLINK counts each file's own minor allele, so another cohort's memberships can be badly wrong."
    if theirs and not ours:
        warn(
            f"No alleles are named in {whose[0]}, so each marker is taken to count the same one in {whose[1]}. {risk} "
            f"Fit {whose[0]} again to a PLINK file, whose alleles it then keeps."
        )
    elif ours and not theirs:
        warn(
            f"No alleles are named in {whose[1]}, so each marker is taken to count the same one as in {whose[0]}. "
            f"{risk} Give the .bed or .raw file to have them checked."
        )
    elif ours and theirs and set(ours) | set(theirs) <= {"1/2", "2/1", "0/1", "0/2", "1/", "2/", "0/"}:
        warn(f"The alleles are written as 1 and 2, which need not mean the same in {in_words(whose)}. {risk}")
