"""What reaches the terminal: our warnings once each, and nothing from the libraries below."""

import io
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torchgom._messages import recording
from torchgom._progress import progress_bars


@contextmanager
def quiet_dependencies() -> Iterator[None]:
    """Hide the libraries' tips and warnings, unless Python was asked for warnings with -W or PYTHONWARNINGS."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a file's name
    before = logging.root.manager.disable
    with warnings.catch_warnings():
        if not sys.warnoptions:
            warnings.simplefilter("ignore")
            logging.disable(logging.WARNING)
        try:
            yield
        finally:
            logging.disable(before)


class Console:
    """Prints for the first process only. `notes` is the list in which the run records its warnings."""

    def __init__(self, speaks: bool) -> None:
        self.speaks = speaks
        self.notes: list[str] = []
        self._shown: set[str] = set()

    @contextmanager
    def listening(self, bars: bool) -> Iterator[None]:
        """Keep the block's warnings as notes."""
        with recording(self.notes, quiet=True), progress_bars(bars):
            yield

    def say(self, text: str) -> None:
        if self.speaks:
            print(text, flush=True)

    def add_notes(self, notes: Iterable[str]) -> None:
        self.notes[:] = dict.fromkeys([*self.notes, *notes])

    def show_warnings(self) -> None:
        """Print the notes that have not been printed yet."""
        for note in self.notes:
            if self.speaks and note not in self._shown:
                print(f"warning: {note}", file=sys.stderr, flush=True)
        self._shown.update(self.notes)
