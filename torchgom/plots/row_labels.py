"""The rows of Θ and M, read through the codebook: their names, and which tell the profiles apart."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np

from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.model import GoM
from torchgom.plots.lettering import shorten
from torchgom.plots.style import as_array


def row_label(encoder: Encoder, row: int, most: int, questions: Mapping[str, str] | None = None) -> str:
    """The column's name, its question if there is one, and the level that this row is for."""
    columns, column = encoder.columns, int(encoder.source[row])
    name = columns.name(column)
    if questions is not None and (question := questions.get(name)) and question != name:
        name = f"{name}: {question}"
    if not (levels := columns.indicated(column)):
        return shorten(name, most)
    level = shorten(levels[int((encoder.source[:row] == column).sum())], most // 2)
    return f"{shorten(name, most - len(level) - 3)} = {level}"


def widest(values: np.ndarray, top: int) -> np.ndarray:
    """The `top` rows that differ most between profiles, the widest first."""
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"top must be a whole number of rows, at least 1; got {top!r}.")
    return np.argsort(-np.ptp(values, axis=1), kind="stable")[:top]


def has_covariate_means(model: GoM) -> bool:
    return model.covariate_means_.numel() > 0


def standard_means(model: GoM) -> np.ndarray:
    """M in standard deviations from each covariate's mean."""
    encoder, facts = model.scorer.covariates, model.fitted.facts
    if encoder is None or not has_covariate_means(model):
        raise InputError("This model has no covariate means to show. Fit it with covariates.")
    means, columns = as_array(model.covariate_means_).astype(float), encoder.columns
    centres = means @ facts.identification.shares if columns.centres is None else np.array(columns.centres)
    spreads = np.array(facts.covariate_sds)
    return (means - centres[:, None]) / np.where(spreads > 0, spreads, np.inf)[:, None]
