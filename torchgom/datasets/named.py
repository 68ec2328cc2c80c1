"""Data sets that the command line knows by name, and fetching one with a known hash, once."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pooch

from torchgom._messages import InputError, nearest
from torchgom.datasets.simulation import simulate
from torchgom.files.column_names import name_key
from torchgom.files.contents import FrameContents
from torchgom.files.source import Source

TIMSS_URL = (
    "https://raw.githubusercontent.com/Toby-X/Covariate-Assisted-GoM/"
    "877b2b05f2ea794caf1498ab7725a925daf33047/Application/TIMSS11.RData"
)
TIMSS_SHA256 = "a86e0e39f7877e525f17c6045896144b7d5b3827330b193cf704743e41d505e0"


def open_dataset(source: Source) -> tuple[Source, FrameContents]:
    """The data set's table, and `source` with the usual responses and covariates where it names none."""
    name = name_key(source.dataset)
    if name not in _DATASETS:
        raise InputError(f"There is no data set {source.dataset!r}. {nearest(name, _DATASETS)}")
    load, responses, covariates = _DATASETS[name]
    if source.responses is None:
        source = replace(source, responses=responses)
    if source.covariates is None and source.covariates_path is None:
        source = replace(source, covariates=covariates)
    return source, load()


def _simulated() -> FrameContents:
    """1,000 subjects with 100 items and 50 covariates, from three profiles."""
    drawn = simulate(1000, 100, 50, 3, seed=0)
    parts = [
        pd.DataFrame(values.numpy()).rename(columns=lambda place, stem=stem: f"{stem}_{place + 1}")
        for stem, values in (("item", drawn.responses), ("covariate", drawn.covariates))
        if values is not None
    ]
    return _numbered(parts, "id", "simulated")


def _timss2011() -> FrameContents:
    """IEA TIMSS 2011, grade 8, USA: 620 students, as prepared by Xu and Gu."""
    from torchgom.files.r_data import r_frame, r_objects

    objects = r_objects(fetch(TIMSS_URL, TIMSS_SHA256))
    responses, covariates = r_frame(objects["R"]), r_frame(objects["X"])
    contents = _numbered([responses, covariates], "student", "timss2011")
    contents.notes = {name: {"text": str(text)} for name, text in zip(responses, objects["ques.info"], strict=True)}
    return contents


def _numbered(parts: list[pd.DataFrame], id_column: str, name: str) -> FrameContents:
    """The parts side by side, with ids from 1."""
    ids = pd.DataFrame({id_column: range(1, len(parts[0]) + 1)})
    contents = FrameContents(pd.concat([part.reset_index(drop=True) for part in (ids, *parts)], axis=1), Path(name))
    contents.id_column = id_column
    return contents


_DATASETS = {
    "simulated": (_simulated, "item_*", "covariate_*"),
    "timss2011": (_timss2011, "m0*", "bsbgher, bsbgsbs, bsbgslm, bsbgsvm, bsbgscm, bsbgeml, bsbm16h, bcbg05c"),
}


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
