"""What the report reads from the data themselves. They go through the codebook, so missing codes stay missing."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.labels import codes_of, key
from torchgom.encoding.table import Table, as_table
from torchgom.model import GoM
from torchgom.plots.row_labels import has_covariate_means, standard_means, widest
from torchgom.plots.variables import Variable, from_series

_MOST_CELLS = 1 << 22


def missing_share(encoder: Encoder, values: Any) -> tuple[float, bool]:
    """The share of cells that are missing, and whether all rows were counted and not an even sample."""
    table = as_table(values, encoder.columns.role)
    step = max(1, table.n * max(table.width, encoder.n_cols) // _MOST_CELLS)
    sample = Table(table.values.iloc[::step] if table.is_frame else table.values[::step], table.names)
    encoded = encoder(encoder.numbers(sample, {}).block(slice(None), encoder.source.device), torch.float64)
    first_of_each = encoder.source.diff(prepend=encoder.source[:1] - 1) > 0
    return float(encoded.isnan()[:, first_of_each].float().mean()), step == 1


def telling_covariates(model: GoM, covariates: Any, count: int) -> list[Variable]:
    """The covariates whose means differ most between the profiles."""
    encoder = model.scorer.covariates
    if covariates is None or encoder is None or not has_covariate_means(model):
        return []
    table = encoder.numbers(as_table(covariates, "covariates"), {})
    if table.n != len(model.memberships_):
        raise InputError(f"covariates has {table.n:,} rows but the model has {len(model.memberships_):,} subjects.")
    ranked = encoder.source.cpu().numpy()[widest(standard_means(model), encoder.n_cols)]
    return [_variable(encoder, table, column) for column in list(dict.fromkeys(ranked.tolist()))[:count]]


def _variable(encoder: Encoder, table: Table, column: int) -> Variable:
    columns = encoder.columns
    values = Table(table.values[:, column : column + 1]).block(slice(None), torch.device("cpu")).double().numpy()[:, 0]
    if levels := (columns.levels | columns.ranks).get(column):
        places = pd.Index(codes_of(levels)).get_indexer(values)
        names = [str(level) for level in levels]
        return Variable(columns.name(column), np.where(places < 0, np.nan, places), names, column in columns.ranks)
    codes = [code for code in map(key, columns.missing_codes(column)) if isinstance(code, float)]
    return from_series(pd.Series(np.where(np.isin(values, codes), np.nan, values), name=columns.name(column)))
