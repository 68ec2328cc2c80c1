"""Importing the optional libraries that some formats need."""

import importlib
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
