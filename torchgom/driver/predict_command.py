"""`torchgom predict`: memberships of the subjects in a new file, whose columns are chosen by the model."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from torchgom._messages import InputError, in_words, listing, warn
from torchgom.driver import hardware
from torchgom.driver.console import Console
from torchgom.driver.flags import PredictFlags
from torchgom.driver.interval_table import interval_table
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
from torchgom.fitted.new_features import has_features, in_fitted_columns
from torchgom.fitted.reading import Encoded
from torchgom.fitted.summaries import warn_of_short_posteriors
from torchgom.fitted.tables import by_profile, labels
from torchgom.model import GoM, load

_LEAST_UNDERSTOOD = 0.2
_CELLS_EXAMINED = 1 << 22


def predict(flags: PredictFlags) -> None:
    console = Console(speaks=True)
    with console.listening(flags.trainer.enable_progress_bar):
        model = load(flags.model_path, device=hardware.accelerator(flags.trainer.accelerator))
        _check_method(model, flags)
        survey = read_new_subjects(model.fitted, flags.data)
        _declare_missing(model, survey)
        responses, covariates = survey.tables()
        responses = replace(responses, names=responses.names if survey.has_responses else None, absent=flags.absent)
        data = in_fitted_columns(model.fitted, responses), covariates  # once, for all the passes
        table = _with_further_columns(_score(model, survey, data), model, survey, data, flags)
    write_csv(table, flags.out)
    console.show_warnings()
    console.say(f"Wrote the memberships of {len(table):,} subject{'' if len(table) == 1 else 's'} to {flags.out}")


def _check_method(model: GoM, flags: PredictFlags) -> None:
    """Refuse what the model cannot give, before the data are read."""
    asked = [flag for flag, given in (("--intervals", flags.intervals), ("--log_prob", flags.log_prob)) if given]
    if asked and not model.fitted.estimator.has_prior:
        raise InputError(
            f"{flags.model_path} was fitted by the method {model.method_}, which has no posterior. Leave out "
            f"{in_words(asked)}, or fit again with --model.method bayes."
        )
    if flags.log_prob:  # a model from the oldest files has none either, and says so for a subject with no values
        fit, gap = model.fitted, model.item_probs_.new_full((1, 1), torch.nan)
        covariates = gap.expand(1, fit.covariates.n_cols) if fit.covariates and fit.covariates.n_cols else None
        model.scorer.log_prob(Encoded(gap.expand(1, fit.items.n_cols), covariates))


def _declare_missing(model: GoM, survey: Survey) -> None:
    if survey.missing_values:
        fit = model.fitted
        items = _also_missing(fit.items, survey.item_names, survey)
        covariates = fit.covariates and _also_missing(fit.covariates, survey.covariate_names, survey)
        model.adopt(replace(fit, items=items, covariates=covariates))


def _score(model: GoM, survey: Survey, data: tuple[Any, Any]) -> pd.DataFrame:
    """A row of memberships for each subject, under its id."""
    scores = model.transform(*data, batch=survey.batch)
    if not has_features(model.fitted):
        _check_understood(model.scorer.items, survey)
    if bool(scores.isnan().all()):
        raise InputError(
            f"No subject could be scored: in all {len(scores):,} rows, every column that the model uses is empty, "
            "declared missing or unknown to it. Check the file, and --data.missing_values."
        )
    return by_profile(scores, survey.ids, model.fitted.names)


def _with_further_columns(
    memberships: pd.DataFrame, model: GoM, survey: Survey, data: tuple[Any, Any], flags: PredictFlags
) -> pd.DataFrame:
    """Each pass over the data repeats the warnings of the first word for word, and the console keeps one of each."""
    scorer, parts = model.scorer, [memberships]
    if flags.intervals:
        from torchgom.plots.interval_figures import LEVEL  # only here, since it imports matplotlib

        warn_of_short_posteriors(model.fitted)
        parts.append(interval_table(scorer.intervals(*data, LEVEL, survey.batch), survey.ids, model.fitted.names))
    if flags.log_prob:
        logs = scorer.in_batches(*data, lambda subjects: scorer.log_prob(subjects)[:, None], batch=survey.batch)
        parts.append(by_profile(logs, survey.ids, ["log_prob"]))
    if flags.probabilities:
        taken = {survey.ids.name, *(name for part in parts for name in part)}
        names = [_apart_from(taken, label) for label in labels(model.fitted)[0]]
        parts.append(by_profile(model.predict_proba(*data, batch=survey.batch), survey.ids, names))
    return pd.concat(parts, axis=1)


def _apart_from(taken: set[Any], label: str) -> str:
    if label not in taken:
        return label
    warn(f"The item {label!r} has the name of another column, so its own column is '{label}_expected'.")
    return f"{label}_expected"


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
        _wanted(fit.items.columns),
        covariates,
        fit.estimator.needs_covariates(fit.alpha),
        _id_name(fit),
        options,
        has_features(fit),
    )
    only_for_fit: dict[str, Any] = dict.fromkeys(
        (
            "nominal",
            "predictors",
            "strata_column",
            "cluster_column",
            "coordinates",
            "label_column",
            "profiles_path",
            "init_path",
        )
    )
    batch_column = (source.batch_column or fit.origins.batch_name) if fit.origins.batches else None
    if fit.origins.batches and batch_column is None:
        raise InputError("The model was fitted with batches. Name these subjects' as --data.batch_column.")
    if source.batch_column and not fit.origins.batches:
        warn("The model was fitted without batches, so --data.batch_column has no effect. To adjust, fit with it.")
    return load_survey(replace(source, batch_column=batch_column, **only_for_fit), fitted=fitted)


def _wanted(columns: Columns) -> Wanted:
    return Wanted(columns.names, columns.width, frozenset(map(columns.name, columns.set_aside)))


def _id_name(fit: Fit) -> str | None:
    ids = fit.training.ids if fit.training else None
    return None if ids is None or isinstance(ids, pd.RangeIndex) or ids.name is None else str(ids.name)
