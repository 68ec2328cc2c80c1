"""Which covariates are the dimensions of an embedding. One of them alone means nothing to a reader."""

import re

import numpy as np

from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder

_WIDE = 12
"""This many columns that are numbered in a series are an embedding, whatever they are called."""
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.DOTALL)
_DIMENSION = re.compile(r"(?<![a-z])(emb(ed(ding)?s?)?|dim|latent|pca?|svd|lsi|umap|t-?sne|vec(tor)?)[\W_]*$")


def interpretable_rows(encoder: Encoder) -> np.ndarray:
    """The rows of M that are not of an embedding."""
    return np.flatnonzero(~np.isin(encoder.source.cpu().numpy(), embedding_columns(encoder.columns)))


def embedding_columns(columns: Columns) -> list[int]:
    """Numeric columns that are numbered in a series, as unnamed ones are, if it is long, fills a view, or is named as
    dimensions usually are (PC1, umap_2)."""
    found = []
    for start, stop in [(view.start, view.stop) for view in columns.views] or [(0, columns.width)]:
        for stem, series in _series(columns, range(start, stop)).items():
            fills_a_view = bool(columns.views) and len(series) == stop - start > 1
            if len(series) >= _WIDE or fills_a_view or _DIMENSION.search(stem.casefold()):
                found += series
    return found


def _series(columns: Columns, among: range) -> dict[str, list[int]]:
    """By the stem of their names, the numeric columns that are numbered from about 1."""
    numbered: dict[str, dict[int, int]] = {}
    for column in among:
        is_numeric = column not in columns.levels and column not in columns.ranks
        if is_numeric and (match := _NUMBERED.fullmatch(columns.name(column))):
            numbered.setdefault(match[1], {})[column] = int(match[2])
    # A few columns may have been left out of a series. The codes of a survey's variables are far larger.
    return {stem: list(own) for stem, own in numbered.items() if max(own.values()) <= 2 * len(own)}
