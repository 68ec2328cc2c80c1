"""Progress bars that appear only for long work."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

DELAY_SECONDS = 2.0
_SHOWING: ContextVar[bool] = ContextVar("showing", default=False)


def progress(steps: Sequence[T], description: str) -> Iterator[T]:
    """Iterate under a bar. Only the outermost loop of the first process has one; TQDM_DISABLE=1 hides it."""
    if _SHOWING.get() or os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) != "0":
        yield from steps
        return
    from tqdm import tqdm

    _SHOWING.set(True)
    try:
        yield from tqdm(steps, desc=description, delay=DELAY_SECONDS, mininterval=0.5, leave=False)
    finally:
        _SHOWING.set(False)


@contextmanager
def progress_bars(shown: bool) -> Iterator[None]:
    """Hide the bars by telling them that an outer one is showing."""
    token = _SHOWING.set(not shown)
    try:
        yield
    finally:
        _SHOWING.reset(token)
