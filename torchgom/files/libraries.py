"""The formats' optional libraries: importing one, and one message for whatever it raises on a file."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from torchgom._messages import InputError


def require(module: str, extra: str, path: Path) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs {module.partition('.')[0]}. Install it with: pip install 'torchgom[{extra}]'"
        ) from error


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
