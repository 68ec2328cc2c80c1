"""Fetching a file with a known hash, once."""

import hashlib
import http.client
import os
import sys
import urllib.request
from pathlib import Path

from torchgom._atomic import replacing
from torchgom._messages import InputError

_TIMEOUT_SECONDS = 20
_MAX_BYTES = 1 << 24


def cache_folder() -> Path:
    """TORCHGOM_CACHE, or else a folder in the user's cache."""
    if chosen := os.environ.get("TORCHGOM_CACHE"):
        return Path(chosen).expanduser()
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.environ.get(variable) or usual) / "torchgom"


def fetch(url: str, sha256: str) -> Path:
    """The cached copy of `url`, downloaded if it is absent or its hash is wrong."""
    path = cache_folder() / url.rpartition("/")[2]
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return path
    remedy = f"Download {url} by other means and save it as {path}, or set TORCHGOM_CACHE to a folder that holds it."
    if path.is_file():
        remedy = f"The copy already there does not have the SHA-256 {sha256}. {remedy}"
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            data = response.read(_MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise InputError(f"{path.name} could not be downloaded ({error}). {remedy}") from None
    if hashlib.sha256(data).hexdigest() != sha256:
        raise InputError(f"The download of {path.name} has the wrong SHA-256, and was not kept. {remedy}")
    try:
        with replacing(path) as temporary:
            temporary.write_bytes(data)
    except OSError as error:
        raise InputError(f"{path} could not be written ({error}). Set TORCHGOM_CACHE to another folder.") from None
    return path
