"""Fetching a file with a known hash, once."""

import os
from pathlib import Path

import pooch

from torchgom._messages import InputError

_TIMEOUT_SECONDS = 20


def fetch(url: str, sha256: str) -> Path:
    """The cached copy of `url`, downloaded if it is absent or its hash is wrong."""
    folder = Path(os.environ.get("TORCHGOM_CACHE") or pooch.os_cache("torchgom")).expanduser()
    path = folder / url.rpartition("/")[2]
    remedy = f"Download {url} by other means and save it as {path}, or set TORCHGOM_CACHE to a folder that holds it."
    if path.is_file():
        remedy = f"The copy already there does not have the SHA-256 {sha256}. {remedy}"
    log = pooch.get_logger()  # it announces every download on standard error
    silent, log.disabled = log.disabled, True
    try:
        pooch.retrieve(url, sha256, path.name, folder, downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS))
    except OSError as error:
        raise InputError(f"{path.name} could not be downloaded ({error}). {remedy}") from None
    except ValueError:
        raise InputError(f"The download of {path.name} has the wrong SHA-256, and was not kept. {remedy}") from None
    finally:
        log.disabled = silent
    return path
