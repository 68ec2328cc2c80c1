"""The `--out` folder: claimed before the work, and given its results only when all of them are written."""

import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from torchgom._messages import InputError, listing

MODEL = "model.safetensors"
_TABLES = ("memberships", "item_probs", "covariate_means", "cv", "membership_intervals", "error_by_k", "bootstrap")
_BOARD = ("events.out.tfevents.*", "hparams.yaml", "projector_config.pbtxt", "00000/memberships/*.tsv")
_RESULTS = (MODEL, "config.yaml", "report.html", *(f"{x}.csv" for x in _TABLES), *(f"tensorboard/{x}" for x in _BOARD))
"""Every file that a run may write, and so all that --overwrite may remove."""


class RunFolder:
    """Work in progress lies in a hidden folder within. The model file is the first to go and the last to come, so
    wherever it is present the results are whole and of one run."""

    def __init__(self, path: str, overwrite: bool) -> None:
        if not path.strip():
            raise InputError("--out is empty. Name a folder for the results.")
        self.path, self.overwrite = Path(path).expanduser(), overwrite
        self._work = self.path / ".unfinished"
        self.checkpoint, self.parts, self.stage = (self._work / name for name in ("folds.json", "parts", "stage"))
        self._publishing = self._work / "publishing"
        self._created: list[Path] = []
        self._lock: int | None = None

    def claim(self, inputs: list[Path]) -> None:
        """Refuse a folder that cannot take the results; otherwise make it ready, and keep other runs out."""
        try:
            self._refuse_if_used(inputs)
            self._created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self._work.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            for folder in (self.parts, self.stage):
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
        except OSError as error:
            raise InputError(f"--out {self.path} cannot be written ({error.strerror}). Choose another.") from error

    def check_shared(self) -> None:
        if not self.parts.is_dir():
            raise InputError(f"--out {self.path} is not the folder that rank 0 sees. Choose one that all nodes share.")

    def publish(self) -> None:
        """Replace any earlier results with the staged ones."""
        staged = sorted((path for path in self.stage.rglob("*") if path.is_file()), key=lambda path: path.name == MODEL)
        self._publishing.touch()
        for path in self._results():
            path.unlink()
        for path in staged:
            target = self.path / path.relative_to(self.stage)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        self._publishing.unlink()
        self.checkpoint.unlink(missing_ok=True)
        _remove_if_empty([self.path / name for name in ("tensorboard/00000/memberships", "tensorboard/00000")])
        _remove_if_empty([self.path / "tensorboard"])

    def release(self) -> None:
        """Leave nothing of this run behind but its results, or what another attempt could resume from."""
        if self._lock is None:
            return
        os.close(self._lock)
        self._lock = None
        resumable = self.checkpoint.exists() or self._publishing.exists()
        for folder in (self.parts, self.stage) if resumable else (self._work,):
            shutil.rmtree(folder, ignore_errors=True)
        _remove_if_empty(self._created)

    def _results(self) -> list[Path]:
        return [path for pattern in _RESULTS for path in self.path.glob(pattern)]

    def _refuse_if_used(self, inputs: list[Path]) -> None:
        for path in (self.path, self.path / "tensorboard"):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file, where the results need a folder. Choose another --out.")
        found = self._results()
        for path in found:
            if path.is_dir() or is_among(path, inputs):
                what = "a folder" if path.is_dir() else "the data"
                raise InputError(f"{path} is {what}, and a result would take its name. Choose another --out.")
        cut_short = self._publishing.exists() and self.path / MODEL not in found
        if found and not cut_short and not self.overwrite:
            raise InputError(
                f"{self.path} already holds results: {listing((path.name for path in found), 3)}. "
                "Choose another --out, or add --overwrite to replace them."
            )

    def _take_lock(self) -> None:
        """The system drops the lock when the process ends, however it ends."""
        lock = os.open(self._work / "lock", os.O_CREAT | os.O_RDWR, 0o666)
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(lock)
                raise InputError(f"Another run is writing to {self.path}. Wait, or choose another --out.") from None
            except OSError:  # some network file systems have no locks
                pass
        self._lock = lock


def is_among(path: Path, files: list[Path]) -> bool:
    return path.exists() and any(file.exists() and path.samefile(file) for file in files)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
