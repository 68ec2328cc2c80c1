"""`GoM.fit` as a validation loop with a batch for each fold of the sweep, which a killed run resumes."""

import hashlib
import json
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule, LightningModule
from scipy import sparse
from torch import Tensor

from torchgom import fitting
from torchgom._atomic import replacing
from torchgom._messages import recording
from torchgom._progress import progress
from torchgom._runtime import exact_arithmetic
from torchgom._version import __version__
from torchgom.driver.console import Console
from torchgom.driver.folder import RunFolder
from torchgom.driver.survey import Source, Survey, load_survey
from torchgom.estimators.knowledge import Knowledge
from torchgom.estimators.settings import Settings
from torchgom.files.profile_table import read_profiles
from torchgom.fitted.fit import Fit
from torchgom.fitted.predictors import read_predictors
from torchgom.fitted.storage import FORMAT_VERSION
from torchgom.fitted.survey_design import design_of
from torchgom.linalg.subjects import Subjects, gather, together
from torchgom.model import GoM, earlier_profiles, load
from torchgom.selection.candidates import Record


class SurveyData(LightningDataModule):
    """`whole` is the data, if one process has read them already."""

    survey: Survey

    def __init__(self, source: Source, whole: Survey | None) -> None:
        super().__init__()
        self.source, self._whole, self.n_steps = source, whole, 0

    def load(self, rank: int, world_size: int) -> Survey:
        self.survey = self._whole or together(
            lambda: load_survey(self.source, rank=rank, world_size=world_size), world_size > 1
        )
        return self.survey

    def val_dataloader(self) -> Iterable[int]:
        """A batch is the number of a step of the sweep. Every rank takes every step, on its own rows.

        Lightning skips the loop, and all its hooks, for a loader of length 0, but not for one of unknown length.
        """
        return range(self.n_steps) or iter(())


_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    key: list[str]
    """Each rank's `fingerprint`."""

    def read(self) -> tuple[dict[str, Any], list[list[float]], list[str]]:
        """The finished candidates and steps, and the warnings so far. A damaged file, or another fit's, has none."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(self.path.read_bytes())
            if saved["key"] == self.key:
                return saved["candidates"], saved["finished"], saved["notes"]
        return {}, [], []

    def write(self, candidates: dict[str, Any], finished: list[list[float]], notes: list[str]) -> None:
        with replacing(self.path) as temporary:
            saved = {"key": self.key, "candidates": candidates, "finished": finished, "notes": notes}
            temporary.write_text(json.dumps(saved))


def fingerprint(survey: Survey, settings: Settings, profiles: pd.DataFrame | None = None) -> str:
    """A hash of all that the folds' errors depend on. It reads the values, since a file's name and date can mislead."""
    roles = [survey.item_names, survey.covariate_names, survey.nominal, survey.missing_values]
    digest = hashlib.sha256(repr([__version__, FORMAT_VERSION, asdict(settings), roles]).encode())
    known = [
        pd.DataFrame(x).reset_index(allow_duplicates=True)
        for x in (profiles, survey.labels, survey.batch)
        if x is not None
    ]
    for values in (survey.responses, survey.covariates, survey.weights, *known):
        for piece in _pieces(values):
            digest.update(piece)
    return digest.hexdigest()


def _pieces(values: Any) -> Iterator[bytes]:
    yield repr(getattr(values, "shape", None)).encode()
    if isinstance(values, dict):
        for name, view in values.items():
            yield name.encode()
            yield from _pieces(view.values.numpy() if isinstance(view.values, Tensor) else view.values)
    elif isinstance(values, pd.DataFrame):
        kinds = [(list(x.categories), x.ordered) if isinstance(x, pd.CategoricalDtype) else x for x in values.dtypes]
        yield repr(kinds).encode()
        yield from _pieces(pd.util.hash_pandas_object(values, index=False).to_numpy())
    elif sparse.issparse(values):
        for array in (values.indptr, values.indices, values.data):
            yield from _pieces(array)
    elif isinstance(values, np.ndarray):
        yield values.dtype.str.encode()
        step = max(1, _CELLS_AT_ONCE // max(1, values[:1].size))
        yield from (values[start : start + step].tobytes() for start in range(0, len(values), step))


class GoMModule(LightningModule):
    plan: fitting.Plan
    _bar: Iterator[int]
    _knowledge: Knowledge

    def __init__(self, gom: GoM, data: SurveyData, folder: RunFolder, console: Console) -> None:
        super().__init__()
        self.gom, self._data, self._folder, self._console = gom, data, folder, console
        self._record, self._steps = Record(save=self._save), list[list[float]]()

    @property
    def sharded(self) -> bool:
        return self.trainer.world_size > 1

    def setup(self, stage: str) -> None:
        """All that can be checked is checked here, by the ranks together, so that none is left waiting."""
        survey = self._data.load(self.global_rank, self.trainer.world_size)
        settings = Settings.of(self.gom)
        self._knowledge = together(lambda: _knowledge(self._data.source, survey, settings), self.sharded)
        with exact_arithmetic():
            encoded = fitting.encode(
                *survey.tables(),
                settings,
                self.trainer.strategy.root_device,
                knowledge=self._knowledge,
                sharded=self.sharded,
                sample_weight=survey.weights,
                missing_values=survey.missing_values,
                nominal=survey.nominal,
            )
            options = fitting.lay_out(encoded, settings)
            _check_design(survey, options.data.subjects, settings.seed)
            self._console.say(f"Read {survey.description(settings.response_family.display.noun)}")
            if compares := len(options.models) > 1:
                self._resume()
            self.plan = fitting.begin(options, self._record)
        self._data.n_steps = self.plan.n_steps
        if self.plan.search:
            if not compares:
                self._resume()
            self.plan.search.finished = self._steps
            if self._steps:
                self._console.say(f"Resuming: {len(self._steps)} of {self.plan.n_steps} folds are already finished")
        self._share_warnings()

    def on_validation_start(self) -> None:
        if threading.current_thread() is threading.main_thread():
            # Lightning's handler would carry on, and broadcast out of turn. Finished folds are already saved.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        steps = range(self.plan.n_steps)
        self._bar = iter(steps) if self.trainer.progress_bar_callback else progress(steps, "Cross-validating alpha")

    def validation_step(self, step: int) -> dict[str, Tensor]:
        """The fold's lowest errors over the values of α. A resumed run reports its finished folds again."""
        next(self._bar)
        search = self.plan.search
        assert search is not None
        if step >= len(search.finished):
            with exact_arithmetic():
                search.step(step)
            self._save()
        mae, score = torch.tensor(search.finished[step], dtype=torch.float64, device="cpu").chunk(2)
        metrics = {"fold/mae": mae.min(), "fold/score": score.min()}
        self.log_dict(metrics, on_step=True, on_epoch=False, batch_size=1)
        self.trainer.callback_metrics.update(metrics)  # Lightning puts a step's there only in training
        return metrics

    def finish(self) -> None:
        """The final fit. The model holds the memberships of this rank's rows."""
        next(self._bar, None)
        with exact_arithmetic():
            result = fitting.finish(self.plan, always_hold_out=True)
            self._share_warnings()
            self.gom.adopt(Fit.of(result, self._console.notes))
        del self.plan

    @cached_property
    def _checkpoint(self) -> Checkpoint:
        key = gather(fingerprint(self._data.survey, Settings.of(self.gom), self._knowledge.profiles), self.sharded)
        return Checkpoint(self._folder.checkpoint, key)

    def _resume(self) -> None:
        self._record.finished, self._steps, notes = gather(self._checkpoint.read(), self.sharded)[0]
        self._console.add_notes(notes)
        if self._record.finished:
            self._console.say(f"Resuming: {len(self._record.finished)} of the candidates' trials are already finished")

    def _save(self) -> None:
        if self.trainer.is_global_zero:
            self._checkpoint.write(self._record.finished, self._steps, self._console.notes)

    def _share_warnings(self) -> None:
        for notes in gather(self._console.notes, self.sharded):
            self._console.add_notes(notes)
        self._console.show_warnings()


def _knowledge(source: Source, survey: Survey, settings: Settings) -> Knowledge:
    profiles, path = None, source.profiles_path
    if path is not None and Path(path).suffix == ".safetensors":
        profiles = load(path, device="cpu").to_frames()["item_probs"]
    elif path is not None:
        profiles = read_profiles(path, survey.item_names)
    init = None if source.init_path is None else load(source.init_path, device="cpu")
    return Knowledge(profiles, survey.labels, earlier_profiles(init, settings), survey.batch)


def _check_design(survey: Survey, subjects: Subjects, seed: int) -> None:
    """Predictors, strata and clusters are used after the fit. Refuse bad ones before it."""
    responses = survey.tables()[0]
    with recording([], quiet=True):
        if survey.strata is not None or survey.clusters is not None:
            design_of(subjects, responses, survey.strata, survey.clusters, seed)
        if survey.predictors is not None:
            read_predictors(survey.predictors, responses, None, None, subjects)
