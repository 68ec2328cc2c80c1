"""What the report reads from the data themselves. They go through the codebook, so missing codes stay missing."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgom._messages import InputError, in_a_sentence, listing
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.labels import codes_of, key
from torchgom.encoding.table import Table, as_table
from torchgom.estimators.factors import log_factors_of
from torchgom.families import Family
from torchgom.fitted.fit import Fit
from torchgom.linalg.subjects import Subjects
from torchgom.model import GoM
from torchgom.plots.rows import has_covariate_means, standard_means, widest
from torchgom.plots.style import shorten
from torchgom.plots.variables import Variable, from_series
from torchgom.report.embeddings import embedding_columns, interpretable_rows

_MOST_CELLS = 1 << 22


def data_read(model: GoM, responses: Any, covariates: Any) -> list[tuple[str, str]]:
    """Rows for a table of what was fitted and what was left out."""
    diagnostics, scorer = model.fitted.diagnostics, model.scorer
    subjects = f"{diagnostics.n_subjects:,}" + (", with sampling weights" if diagnostics.weighted else "")
    if hasattr(model, "memberships_") and (blank := int(model.memberships_[:, 0].isnan().sum())):
        subjects += f"; {blank:,} with no values at all, and so no memberships"
    rows = [
        ("Subjects", subjects),
        (f"{scorer.family.display.noun.capitalize()}s", _columns(scorer.items, responses, scorer.family)),
    ]
    rows += _brought(model.fitted)
    rows.append(("Covariates", _columns(scorer.covariates, covariates) if scorer.covariates else "None"))
    if scorer.covariates and (dimensions := embedding_columns(scorer.covariates.columns)):
        first, last = (shorten(scorer.covariates.columns.name(at), 60) for at in (min(dimensions), max(dimensions)))
        which = f"{len(dimensions):,} numbered covariates, {first} to {last}"
        rows.append(("Taken for an embedding", f"{which}. No card lists them, and no subjects are grouped by them."))
    for book in (encoder.columns for encoder in (scorer.items, scorer.covariates) if encoder):
        for reason in sorted(set(book.set_aside.values())):
            names = [shorten(book.name(at), 60) for at, why in sorted(book.set_aside.items()) if why == reason]
            rows.append((f"{book.kind.capitalize()}s set aside as {reason}", _joined(names)))
        codes = [f"{listing(book.missing_everywhere)} in every column"] if book.missing_everywhere else []
        codes += [f"{listing(own)} in {shorten(book.name(at), 60)}" for at, own in book.missing.items() if own]
        if codes:
            rows.append((f"Read as missing in the {book.kind}s", _joined(codes)))
    return rows


def _brought(fit: Fit) -> list[tuple[str, str]]:
    """Rows for what the fit was told beside the data."""
    origins, titles, rows = fit.origins, [shorten(title, 60) for title in fit.titles], []
    if origins.n_given:
        common = (
            f". They have {fit.items.width:,} of the data's {origins.n_offered:,} {fit.family.display.noun}s"
            if origins.n_offered
            else ""
        )
        rows.append(("Given profiles", _joined(titles[: origins.n_given]) + common))
    if origins.labelled:
        rows.append(
            (
                "Labelled subjects",
                _joined([f"{origins.n_labelled[at]:,} in {in_a_sentence(titles[at])}" for at in origins.labelled]),
            )
        )
    if origins.batches:
        rows.append(("Batches adjusted away", _joined([shorten(name, 60) for name in origins.batches])))
    if (logs := log_factors_of(fit.state)) is not None:
        rows.append(
            (
                f"Factors of the {fit.family.display.noun}s",
                f"A typical one is {float(logs.float().std().exp()):.2f}-fold up or down",
            )
        )
    return rows + [("Started from", "An earlier model, whose order of profiles is kept")] * origins.has_init


def _joined(texts: list[str], most: int = 20) -> str:
    return "; ".join(texts[:most]) + (f"; and {len(texts) - most:,} more" if len(texts) > most else "")


def _columns(encoder: Encoder, values: Any, family: Family | None = None) -> str:
    text = f"{encoder.n_variables:,}"
    if several := sum(len(levels) > 2 for levels in encoder.columns.levels.values()):
        text += f", of which {several:,} with more than two categories"
    if values is not None and encoder.n_cols and (family is None or family.display.can_have_gaps):
        shares, exact = missing_shares(encoder, values, family)
        if share := shares.mean():
            amount = "under 0.1%" if share < 0.001 else f"{'' if exact else 'about '}{share:.1%}"
            text += f"; {amount} of their values are missing"
            if shares.max() > share + 0.01:
                emptiest = encoder.columns.name(encoder.columns.used()[shares.argmax()])
                text += f", and {shares.max():.0%} of {shorten(emptiest, 60)}"
        elif exact:
            text += "; no value is missing"
    return text


def missing_shares(encoder: Encoder, values: Any, family: Family | None = None) -> tuple[np.ndarray, bool]:
    """The share that is missing of each column in use, and whether all rows were counted and not an even sample."""
    table = as_table(values, encoder.columns.role)
    table = encoder.numbers(table, {}) if table.views else table
    step = max(1, table.n * max(table.width, encoder.n_cols) // _MOST_CELLS)
    if table.views:
        raw = table.block(slice(None, None, step), encoder.source.device)
    else:
        sample = Table(table.values.iloc[::step] if table.is_frame else table.values[::step], table.names)
        raw = encoder.numbers(sample, {}).block(slice(None), encoder.source.device)
    encoded = encoder(raw, torch.float64) if family is None else family.encode(encoder, raw, torch.float64)
    first_of_each = encoder.source.diff(prepend=encoder.source[:1] - 1) > 0
    return encoded.isnan()[:, first_of_each].double().mean(0).cpu().numpy(), step == 1


def telling_covariates(model: GoM, covariates: Any, count: int) -> list[Variable]:
    """The covariates whose means differ most between the profiles. None is a column of an embedding."""
    encoder = model.scorer.covariates
    if covariates is None or encoder is None or not has_covariate_means(model):
        return []
    if not len(rows := interpretable_rows(encoder)):
        return []
    table = encoder.numbers(as_table(covariates, "covariates"), {})
    if table.n != len(model.memberships_):
        raise InputError(f"covariates has {table.n:,} rows but the model has {len(model.memberships_):,} subjects.")
    ranked = encoder.source.cpu().numpy()[rows[widest(standard_means(model)[rows], len(rows))]]
    return [_variable(encoder, table, column) for column in list(dict.fromkeys(ranked.tolist()))[:count]]


def _variable(encoder: Encoder, table: Table, column: int) -> Variable:
    columns = encoder.columns
    chunks = Subjects(table.n, torch.device("cpu")).chunks(table.width)
    values = torch.cat([table.block(rows, torch.device("cpu"))[:, column].double().clone() for rows in chunks]).numpy()
    if levels := (columns.levels | columns.ranks).get(column):
        places = pd.Index(codes_of(levels)).get_indexer(values)
        names = [str(level) for level in levels]
        return Variable(columns.name(column), np.where(places < 0, np.nan, places), names, column in columns.ranks)
    codes = [code for code in map(key, columns.missing_codes(column)) if isinstance(code, float)]
    return from_series(pd.Series(np.where(np.isin(values, codes), np.nan, values), name=columns.name(column)))
