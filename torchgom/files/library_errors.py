"""One message for whatever a format's library raises on a file that it cannot read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchgom._messages import InputError


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Close it in other programs, or check its permissions.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path.name} could not be read as {kind} ({cause}). It may be cut short, damaged or in another format. "
            "Save or copy it again or, if its text could not be decoded, give the encoding option."
        ) from error
