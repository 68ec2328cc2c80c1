"""Memberships of the subjects in a new file, whose columns are chosen by the model."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from torchgom._messages import InputError
from torchgom.driver.folder import is_among
from torchgom.driver.survey import Source, Survey, load_survey
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.fitted.buffers import unpack
from torchgom.fitted.tables import by_profile
from torchgom.model import GoM


def check_destination(out: Path, overwrite: bool, inputs: list[Path]) -> None:
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a file, such as {out / 'scores.csv'}.")
    if is_among(out, inputs):
        raise InputError(f"--out {out} is an input of this command. Name another file.")
    if out.exists() and not out.is_file():
        raise InputError(f"--out {out} is not an ordinary file. Name one, such as scores.csv.")
    if out.suffix.lower() not in ("", ".csv", ".txt"):
        raise InputError(f"--out {out} would hold CSV text. Name it {out.with_suffix('.csv')}.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} already exists. Choose another --out, or add --overwrite to replace it.")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"--out {out} cannot be written, since {folder} is not a writable folder. Choose another.")


def score(model: GoM, source: Source) -> pd.DataFrame:
    """A row of memberships for each row of the source, under its id."""
    survey = _load(model, replace(source, nominal=None))
    if survey.missing_values:
        scorer = model.scorer
        scorer.items = _also_missing(scorer.items, survey.item_names, survey)
        if scorer.covariates is not None:
            scorer.covariates = _also_missing(scorer.covariates, survey.covariate_names, survey)
    return by_profile(model.transform(*survey.tables()), survey.ids)


def _load(model: GoM, source: Source) -> Survey:
    """With the fit's id column, unless another is named or the file lacks it."""
    training = model.fitted.training
    ids = unpack(training.packed_ids) if training and training.packed_ids is not None else {}
    if source.id_column is None and "values" in ids and ids["names"][0]:
        try:
            return _load_columns(model, replace(source, id_column=ids["names"][0]))
        except InputError as error:
            if "id_column" not in str(error):
                raise
    return _load_columns(model, source)


def _load_columns(model: GoM, source: Source) -> Survey:
    """Every column of the fit, or failing that only those which the scores depend on."""
    scorer = model.scorer
    items, covariates = scorer.items.columns, scorer.covariates.columns if scorer.covariates else None
    everything = items.names, covariates.names if covariates else []
    needed = _used(items), _used(covariates) if covariates and scorer.needs_covariates else []
    try:
        return load_survey(source, items=everything[0], covariate_names=everything[1])
    except InputError:
        if needed == everything:
            raise
    return load_survey(source, items=needed[0], covariate_names=needed[1])


def _used(columns: Columns) -> list[str] | None:
    """None for a model fitted on arrays, whose columns the flags must choose."""
    return None if columns.names is None else [columns.names[column] for column in columns.used()]


def _also_missing(encoder: Encoder, names: list[str], survey: Survey) -> Encoder:
    """The encoder, with the codes declared for this file beside those of the fit."""
    columns, declared = encoder.columns, survey.missing_values
    missing = dict(columns.missing)
    for column, name in enumerate(columns.names or names):
        if codes := declared.get(name) if isinstance(declared, dict) else declared:
            missing[column] = [*missing.get(column, []), *codes]
    return Encoder(replace(columns, missing=missing), encoder.source.device)
