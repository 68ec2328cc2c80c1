"""Arguments that hold a label for each subject: `labels`, `batch`, and a survey's strata and clusters."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError, listing, nearest
from torchgom.encoding.labels import Label, key, plain
from torchgom.encoding.table import Table, check_same_rows, is_pandas
from torchgom.linalg.subjects import Subjects, gather, together

_MISSING = ("", "nan", "None", "<NA>", "NaT")


class Coded(NamedTuple):
    codes: Tensor
    """(N,): each subject's place among the `levels`, or -1 for a missing label."""
    levels: list[Label]
    """Those that occur in any process: in a Categorical's order, or else sorted."""


def as_column(given: Any, responses: Table, role: str) -> np.ndarray:
    """(N,), once its rows are known to be those of the `responses`."""
    given = given.detach().cpu().numpy() if isinstance(given, Tensor) else given
    values = given.to_numpy() if is_pandas(given) else np.asarray(given, None if hasattr(given, "dtype") else object)
    if values.shape not in ((responses.n,), (responses.n, 1)):
        got = f"shape {values.shape}" if values.ndim else repr(given)
        raise InputError(f"{role} must have a label for each of the {responses.n:,} subjects, as a column; got {got}.")
    values = values.reshape(-1)
    check_same_rows(responses, Table(values[:, None], None, given.index if is_pandas(given) else None), role)
    return values


def refuse_gaps(gaps: np.ndarray, role: str) -> None:
    """`gaps` (N,) marks the subjects without a label."""
    if len(rows := np.flatnonzero(gaps)):
        raise InputError(
            f"{role} is missing for {len(rows):,} subjects, first in row {rows[0]} (counting from 0). Label them."
        )


def coded(given: Any, responses: Table, subjects: Subjects, role: str) -> Coded:
    values = together(lambda: as_column(given, responses, role), subjects.sharded)
    if values.dtype.kind == "O":
        places: dict[object, int] = {}
        codes = np.array([places.setdefault(_label(value), len(places)) for value in values], np.int64)
        own = list(places)
    else:
        distinct, codes = np.unique(values.astype(str) if values.dtype.kind in "SM" else values, return_inverse=True)
        own = [_label(value) for value in distinct]

    declared = map(_label, getattr(getattr(given, "dtype", None), "categories", ()))
    order = {level: at for at, level in enumerate(gather(list(declared), subjects.sharded)[0])}
    found: set[Any] = {level for levels in gather(own, subjects.sharded) for level in levels} - {None}
    levels = sorted(found, key=lambda level: (order.get(level, len(order)), isinstance(level, str), level))
    numbers = {level: at for at, level in enumerate(levels)}
    codes = np.array([numbers.get(level, -1) for level in own], np.int64)[codes]
    return Coded(torch.from_numpy(codes).to(subjects.device), levels)


def _label(value: object) -> Label | None:
    return None if (label := plain(value)) != label or label in _MISSING else label


def read_batch(given: Any, responses: Table, subjects: Subjects) -> tuple[Tensor, list[str]]:
    """Each subject's batch, from 0, and the batches' names. One label may stand for all the subjects."""
    if not np.ndim(given.cpu() if isinstance(given, Tensor) else given):
        given = np.full(responses.n, given.item() if hasattr(given, "item") else given)
    codes, levels = coded(given, responses, subjects, "batch")
    together(lambda: refuse_gaps(codes.cpu().numpy() < 0, "batch"), subjects.sharded)
    return codes, [str(level) for level in levels]


def read_labels(
    given: Any, responses: Table, subjects: Subjects, names: list[str | None], k: int | None, *, may_add: bool
) -> tuple[Tensor, list[str | None]]:
    """Each subject's profile, or -1, and the `names` of the first profiles with those of the labels entered.

    A label that is a profile's name is that profile. Whole numbers below K, if it is known, are places from 0. Any
    other label takes the next place, if one `may_add`.
    """
    codes, levels = coded(given, responses, subjects, "labels")
    if negative := [level for level in levels if not isinstance(level, str) and level < 0 and level != -1]:
        raise InputError(f"labels holds {listing(negative)}. Mark a subject who has no label with -1, None or NaN.")
    real = [level for level in levels if level != -1]
    if not real:
        raise InputError("labels is missing for every subject. Name the profile of those who are known to be pure.")
    if any(isinstance(level, bool | float) for level in real):
        raise InputError(
            f"labels must name each pure subject's profile, by a word or a whole number; got {listing(real, 4)}. "
            "It takes no mask and no memberships."
        )

    names, places = list(names), dict[Label, int]()
    known = [name or f"profile_{at + 1}" for at, name in enumerate(names)]
    are_places = all(type(level) is int and level < (k or len(real) + len(names)) for level in real)
    folded = [key(name) for name in known]
    for level in real:
        if str(level) in known:
            places[level] = known.index(str(level))
        elif isinstance(level, str) and folded.count(key(level)) == 1:
            places[level] = folded.index(key(level))
        elif are_places and not any(str(other) in known for other in real):
            places[level] = int(level)
            names += [None] * (places[level] + 1 - len(names))
            names[places[level]] = names[places[level]] or str(level)
        elif may_add and (k is None or len(names) < k):
            places[level] = len(names)
            names.append(str(level))
        elif len(known) == k or not may_add:
            remedy = "Label by their places from 0, or name them." if not any(names) else nearest(level, known)
            raise InputError(f"labels holds {level!r}, which is none of the profiles. {remedy}")
        else:
            raise InputError(
                f"labels has {len(real):,} different values ({listing(real)}), which with any given profiles are more "
                f"than n_profiles={k}. Raise n_profiles, or mark a subject who has no label with None or NaN."
            )
    return codes.new_tensor([places.get(level, -1) for level in levels] + [-1])[codes], names
