"""The errors and warnings that users see, and the phrases they share."""

import difflib
import inspect
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from pathlib import Path

_PACKAGE = str(Path(__file__).parent) + os.sep
_RECORD: ContextVar[tuple[list[str], bool] | None] = ContextVar("record", default=None)
_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


class InputError(ValueError):
    """A mistake in the data or the arguments. The message names the cause and the remedy."""


class NotFittedError(InputError, AttributeError):
    """A result was asked of a model that does not have it."""


class GoMWarning(UserWarning):
    """Something about the data or the fit that the user should know."""


@contextmanager
def recording(notes: list[str], *, quiet: bool = False) -> Iterator[list[str]]:
    """Keep each distinct warning in `notes`. It is raised once, or not at all if `quiet`."""
    token = _RECORD.set((notes, quiet))
    try:
        yield notes
    finally:
        _RECORD.reset(token)


@contextmanager
def on_command_line() -> Iterator[None]:
    """Within it, `either` names flags and files."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def either(in_python: str, at_command_line: str) -> str:
    """Of two wordings of a remedy, the one that this user can follow."""
    return at_command_line if _ON_COMMAND_LINE.get() else in_python


def warn(message: str) -> None:
    """Raise a `GoMWarning` that points at the first caller outside the package."""
    notes, quiet = _RECORD.get() or ([], False)
    if message in notes:
        return
    notes.append(message)
    if quiet:
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, GoMWarning, stacklevel=level)


def warn_not_converged(method: str, iterations: int) -> None:
    warn(
        f'method="{method}" had not converged after {iterations} iterations, so its estimates are approximate. '
        f"Raise max_iter, such as to {max(4 * iterations, 500)}."
    )


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first few values and count the rest."""
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def in_words(values: Iterable[object]) -> str:
    """As in "1, 2 and 3"."""
    *first, last = map(str, values)
    return f"{', '.join(first)} and {last}" if first else last


def title_of(name: str) -> str:
    """A profile's name for a reader: profile_2 is Profile 2."""
    return re.sub(r"^profile_(\d+)$", r"Profile \1", name)


def short_titles(titles: Sequence[str]) -> list[str]:
    """For an axis or a column that is headed Profile: their numbers, unless any has a name."""
    are_numbered = all(in_a_sentence(title) != title for title in titles)
    return [title.split()[1] if are_numbered else title for title in titles]


def in_a_sentence(title: str) -> str:
    """A profile's title, as in "the memberships in profile 2"."""
    return title.lower() if re.fullmatch(r"Profile \d+", title) else title


def profiles_in_words(titles: Sequence[str]) -> str:
    """As in "Profiles 1 and 3", or by their names if any has one."""
    if len(titles) > 1 and (numbers := short_titles(titles)) != list(titles):
        return f"Profiles {in_words(numbers)}"
    return in_words(titles)


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known names closest to a wrong one."""
    by_key = {str(other).casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).casefold(), by_key, n=3, cutoff=0.5)
    if close:
        return f"The nearest names are {listing(by_key[key] for key in close)}."
    return f"The names are {listing(by_key.values())}."


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must be a number between 0 and 1, such as 0.9; got {level!r}.")
