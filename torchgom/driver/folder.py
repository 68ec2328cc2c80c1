"""Where `--out` points: checked and claimed before the work, and given its results only when all are written."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchgom._messages import InputError, listing

MODEL, ANNOTATED = "model.safetensors", "annotated.h5ad"
ADMIXTURE_STEM = "torchgom"
"""Not the data's, under which ADMIXTURE's own results may lie in the folder."""
_TABLES = (
    "memberships",
    "item_probs",
    "covariate_means",
    "cv",
    "membership_intervals",
    "error_by_k",
    "bootstrap",
    "effects",
    "item_fit",
    "summary",
    "stability",
    "candidates",
)
_FIGURES = (
    *("item_probs", "item_intervals", "covariate_means", "memberships", "membership_bars", "membership_map"),
    *("groups_1", "groups_2", "subject_intervals", "effects", "cv", "scree", "error_by_k", "candidates"),
    *("mean_scores", "observed_scores"),
)
_BOARD = ("events.out.tfevents.*", "hparams.yaml", "projector_config.pbtxt", "00000/memberships/*.tsv")
_RESULTS = (
    *(MODEL, "config.yaml", "report.html", ANNOTATED),
    f"{ADMIXTURE_STEM}.[0-9]*.[QP]",
    *(f"{name}.csv" for name in _TABLES),
    *(f"figures/{name}.svg" for name in _FIGURES),
    *(f"tensorboard/{name}" for name in _BOARD),
)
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
        self._lock = FileLock(self._work / "lock", timeout=0)
        self._claimed = False

    def claim(self, inputs: list[Path]) -> None:
        """Refuse a folder that cannot take the results; otherwise make it ready, and keep other runs out."""
        if self._claimed:
            return
        try:
            self.refuse_if_used(inputs)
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
        _remove_if_empty([self.path / "tensorboard", self.path / "figures"])

    def release(self) -> None:
        """Leave nothing of this run behind but its results, or what another attempt could resume from."""
        if not self._claimed:
            return
        self._lock.release()
        self._claimed = False
        resumable = self.checkpoint.exists() or self._publishing.exists()
        for folder in (self.parts, self.stage) if resumable else (self._work,):
            shutil.rmtree(folder, ignore_errors=True)
        _remove_if_empty(self._created)

    def _results(self) -> list[Path]:
        return [path for pattern in _RESULTS for path in self.path.glob(pattern)]

    def refuse_if_used(self, inputs: list[Path]) -> None:
        for path in (self.path, self.path / "tensorboard", self.path / "figures"):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file, where the results need a folder. Choose another --out.")
        _check_writable(self.path, self._work)
        results = self._results()
        for path in results:
            if path.is_dir() or _is_among(path, inputs):
                what = "a folder" if path.is_dir() else "the data"
                raise InputError(f"{path} is {what}, and a result would take its name. Choose another --out.")
        cut_short = self._publishing.exists() and self.path / MODEL not in results
        if results and not cut_short and not self.overwrite:
            raise InputError(
                f"{self.path} already holds results: {listing((path.name for path in results), 3)}. "
                "Choose another --out, or add --overwrite to replace them."
            )

    def _take_lock(self) -> None:
        """The system drops the lock when the process ends, however it ends."""
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(f"Another run is writing to {self.path}. Wait, or choose another --out.") from None
        except (OSError, NotImplementedError):  # some network file systems have no locks
            pass
        self._claimed = True


def check_destination(out: Path, overwrite: bool, inputs: list[Path]) -> None:
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a file, such as {out / 'scores.csv'}.")
    if _is_among(out, inputs):
        raise InputError(f"--out {out} is an input of this command. Name another file.")
    if out.exists() and not out.is_file():
        raise InputError(f"--out {out} is not an ordinary file. Name one, such as scores.csv.")
    if out.suffix.lower() not in ("", ".csv", ".txt"):
        raise InputError(f"--out {out} would hold CSV text. Name it {out.with_suffix('.csv')}.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or add --overwrite to replace it.")
    _check_writable(out, out)


def _check_writable(out: Path, file: Path) -> None:
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"--out {out} cannot be written, since {folder} is not a writable folder. Choose another.")


def _is_among(path: Path, files: list[Path]) -> bool:
    return path.exists() and any(file.exists() and path.samefile(file) for file in files)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
