"""Reading the subjects that a fitted model is to score. The model chooses the columns."""

from dataclasses import replace
from typing import Any

import pandas as pd

from torchgom.driver.survey import Source, Survey, load_survey
from torchgom.encoding.codebook import Columns
from torchgom.files.blocks import Wanted
from torchgom.files.roles import FittedColumns
from torchgom.fitted.state import Fit


def read_new_subjects(fit: Fit, source: Source) -> Survey:
    """Columns that the scores do not depend on may be absent. With covariates alone, the responses are all NaN."""
    covariates: dict[str | None, Wanted] = {}
    if fit.covariates is not None and fit.covariates.n_cols:
        book = fit.covariates.columns
        covariates = {view.name: _wanted(book.of_view(view)) for view in book.views} or {None: _wanted(book)}
    books = [encoder.columns for encoder in (fit.items, fit.covariates) if encoder is not None]
    options = {book.name(at): question for book in books for at, question in book.options.items()}
    fitted = FittedColumns(
        _wanted(fit.items.columns), covariates, fit.method.needs_covariates(fit.alpha), _id_name(fit), options
    )
    only_for_fit: dict[str, Any] = dict.fromkeys(
        ("nominal", "predictors", "strata_column", "cluster_column", "coordinates")
    )
    return load_survey(replace(source, **only_for_fit), fitted=fitted)


def _wanted(columns: Columns) -> Wanted:
    return Wanted(columns.names, columns.width, frozenset(map(columns.name, columns.set_aside)))


def _id_name(fit: Fit) -> str | None:
    ids = fit.training.ids if fit.training else None
    return None if ids is None or isinstance(ids, pd.RangeIndex) or ids.name is None else str(ids.name)
