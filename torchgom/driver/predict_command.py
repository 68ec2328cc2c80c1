"""`torchgom predict`: memberships of the subjects in a new file, whose columns are chosen by the model."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchgom._messages import InputError, listing
from torchgom.driver import hardware
from torchgom.driver.console import Console
from torchgom.driver.flags import PredictFlags
from torchgom.driver.survey import Source, Survey, load_survey
from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.labels import key
from torchgom.encoding.table import as_table
from torchgom.files.arrays import as_frame
from torchgom.files.column_selection import Wanted
from torchgom.files.csv_writing import write_csv
from torchgom.files.roles import FittedColumns
from torchgom.fitted.fit import Fit
from torchgom.fitted.tables import by_profile
from torchgom.model import GoM, load

_LEAST_UNDERSTOOD = 0.2
_CELLS_EXAMINED = 1 << 22


def predict(flags: PredictFlags) -> None:
    console = Console(speaks=True)
    with console.listening(flags.trainer.enable_progress_bar):
        scores = _score(load(flags.model_path, device=hardware.accelerator(flags.trainer.accelerator)), flags.data)
    write_csv(scores, flags.out)
    console.show_warnings()
    console.say(f"Wrote the memberships of {len(scores):,} subject{'' if len(scores) == 1 else 's'} to {flags.out}")


def _score(model: GoM, source: Source) -> pd.DataFrame:
    """A row of memberships for each row of the source, under its id."""
    survey, scorer = read_new_subjects(model.fitted, source), model.scorer
    if survey.missing_values:
        scorer.items = _also_missing(scorer.items, survey.item_names, survey)
        if scorer.covariates is not None:
            scorer.covariates = _also_missing(scorer.covariates, survey.covariate_names, survey)
    scores = model.transform(*survey.tables())
    _check_understood(scorer.items, survey)
    if bool(scores.isnan().all()):
        raise InputError(
            f"No subject could be scored: in all {len(scores):,} rows, every column that the model uses is empty, "
            "declared missing or unknown to it. Check the file, and --data.missing_values."
        )
    return by_profile(scores, survey.ids)


def _check_understood(items: Encoder, survey: Survey) -> None:
    """Refuse a file whose answers are written otherwise than the fit's. A large one is judged by evenly spaced rows."""
    n, width = survey.responses.shape
    sample, unseen = survey.responses[:: 1 + n * width // _CELLS_EXAMINED], Unseen()
    numbers = items.numbers(replace(as_table(sample, "responses"), names=survey.item_names), unseen)
    encoded = items(numbers.block(slice(None), items.source.device), torch.float32, unseen=unseen)
    if not unseen:
        return
    columns, frame = items.columns, as_frame(sample, survey.item_names)
    understood = dict(zip(items.source.tolist(), encoded.isfinite().sum(0).tolist(), strict=True))
    places, given = columns.locate(survey.item_names) if columns.names else range(width), 0
    for column, count in understood.items():
        if columns.name(column) in unseen:
            declared, counts = (
                set(map(key, columns.missing_codes(column))),
                frame.iloc[:, places[column]].value_counts(),
            )
            count = sum(times for answer, times in counts.items() if key(answer) not in declared)
        given += count
    if (share := sum(understood.values()) / max(given, 1)) < _LEAST_UNDERSTOOD:
        column = next(column for column in understood if columns.name(column) in unseen)
        name, levels = columns.name(column), columns.levels.get(column, [0, 1])
        raise InputError(
            f"The model understood {share:.0%} of the answers. In {name!r}, for one, the file has "
            f"{listing(sorted(unseen[name], key=str), 4)}, and the fit had {listing(levels, 4)}. Write the answers as "
            "they were in the fit, or declare those that mean no answer in --data.missing_values."
        )


def _also_missing(encoder: Encoder, names: list[str], survey: Survey) -> Encoder:
    """The encoder, with the codes declared for this file beside those of the fit."""
    columns, declared = encoder.columns, survey.missing_values
    missing = dict(columns.missing)
    for column, name in enumerate(columns.names or names):
        if codes := declared.get(name) if isinstance(declared, dict) else declared:
            missing[column] = [*missing.get(column, []), *codes]
    return Encoder(replace(columns, missing=missing), encoder.source.device)


def read_new_subjects(fit: Fit, source: Source) -> Survey:
    """Columns that the scores do not depend on may be absent. With covariates alone, the responses are all NaN."""
    covariates: dict[str | None, Wanted] = {}
    if fit.covariates is not None and fit.covariates.n_cols:
        book = fit.covariates.columns
        covariates = {view.name: _wanted(book.of_view(view)) for view in book.views} or {None: _wanted(book)}
    books = [encoder.columns for encoder in (fit.items, fit.covariates) if encoder is not None]
    options = {book.name(at): question for book in books for at, question in book.options.items()}
    fitted = FittedColumns(
        _wanted(fit.items.columns), covariates, fit.estimator.needs_covariates(fit.alpha), _id_name(fit), options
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
