"""The finished folds of a run, kept so that the same fit of the same data can skip them."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor

from torchgom._atomic import replacing
from torchgom._version import __version__
from torchgom.driver.survey import Survey
from torchgom.estimators.settings import Settings

_CELLS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    key: list[str]
    """Each rank's `fingerprint`."""

    def read(self) -> tuple[list[list[float]], list[str]]:
        """The finished steps and the warnings so far. There are none in a damaged file, or in another fit's."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            saved = json.loads(self.path.read_bytes())
            if saved["key"] == self.key:
                return saved["finished"], saved["notes"]
        return [], []

    def write(self, finished: list[list[float]], notes: list[str]) -> None:
        with replacing(self.path) as temporary:
            temporary.write_text(json.dumps({"key": self.key, "finished": finished, "notes": notes}))


def fingerprint(survey: Survey, settings: Settings) -> str:
    """A hash of all that the folds' errors depend on. It reads the values, since a file's name and date can mislead."""
    roles = [survey.item_names, survey.covariate_names, survey.nominal, survey.missing_values]
    digest = hashlib.sha256(repr([__version__, asdict(settings), roles]).encode())
    for values in (survey.responses, survey.covariates, survey.weights):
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
