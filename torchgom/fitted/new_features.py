"""New subjects' genes, words or markers: found by what they are, and put into the columns of a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, either, listing, warn
from torchgom.encoding.count_matrices import numbers_only
from torchgom.encoding.features import Features, Match, are_numbered, match, warn_of_unnamed_alleles
from torchgom.encoding.labels import codes_of
from torchgom.encoding.table import Table, as_table, view
from torchgom.files.no_answers import NO_CALL
from torchgom.fitted.fit import Fit
from torchgom.linalg.subjects import Subjects

_WHOSE = "the model", "the data"


def has_features(fit: Fit) -> bool:
    """Whether its responses are matched by identity. Those of any family are, if they came with ids or alleles."""
    columns = fit.items.columns
    if fit.family.has_features or not (columns.ids or columns.alleles):
        return fit.family.has_features
    return not columns.ticks and all(codes_of(levels) == levels for levels in columns.levels.values())


def in_fitted_columns(fit: Fit, responses: Any, *, were_fitted: bool = False) -> Any:
    """A table with no names and the fit's columns. What cannot be matched by identity is returned as it came.

    Swapped alleles are turned. An absent feature is a gap or, among counts, a zero or not `measured`.
    Responses that `were_fitted` get no warning if they are as the fit had them, and may lack no counts.
    """
    if (
        responses is None
        or isinstance(responses, Tensor)
        or getattr(responses, "ndim", 2) != 2
        or not has_features(fit)
    ):
        return responses
    table, columns = as_table(responses, "responses"), fit.items.columns
    ours, theirs = columns.features(), Features.of(table.names or [], table.notes)
    if ours is None or table.names is None or are_numbered(ours.names) or are_numbered(table.names):
        if table.names is not None and not were_fitted:
            warn_of_unnamed_alleles(columns.alleles, theirs.alleles, _WHOSE)
        table = fit.items.numbers(table, {}) if table.names is None else _by_name_alone(fit, table)
        return _without_empty_counts(fit, replace(table, names=None, notes={}), were_fitted)

    columns.refuse_repeated(table.names)
    if were_fitted and ours == theirs:
        return replace(numbers_only(table, columns), names=None, notes={})
    found = match(ours, theirs, table.n, _WHOSE)
    _refuse_if_none(fit, found, theirs)
    present = found.places[found.places >= 0]
    is_whole = np.array_equal(present, np.arange(table.width))
    table = numbers_only(table if is_whole else table.take_columns(present.tolist()), columns)
    table = replace(table, names=None, notes={})
    if fit.family.display.can_have_gaps:
        _warn_of_gaps(fit, found)
        return _with_gaps(fit, table, found)
    table = _with_zeros(table, found.places >= 0)
    if found.is_absent.any():
        are_zeros = _are_zeros(fit, table, found.is_absent, theirs) if table.absent is None else table.absent == "zero"
        _report_absent(fit, found.is_absent, are_zeros, were_fitted)
        table = replace(table, measured=None if are_zeros else ~found.is_absent)
    return _without_empty_counts(fit, table, were_fitted)


def _by_name_alone(fit: Fit, table: Table) -> Table:
    """Names that only number the columns must all be there."""
    if table.names == fit.items.columns.names or fit.items.columns.names is None:
        fit.items.check_width(table.shape)
        return numbers_only(table, fit.items.columns)
    return fit.items.numbers(table, {})


def _refuse_if_none(fit: Fit, found: Match, theirs: Features) -> None:
    columns = fit.items.columns
    if found.is_absent.all():
        turned = f" or, if the rows are the {columns.kind}s, " + either(
            "pass the transpose", "add --data.transpose true"
        )
        other = ", as by PLINK's --update-name" if theirs.alleles else turned
        raise InputError(
            f"The data have none of the model's {columns.kind}s, such as {listing((columns.names or [])[:3])}, but "
            f"{listing(theirs.names, 3)}. Name them as in the fit{other}."
        )
    if (found.places < 0).all():
        raise InputError(
            f"No {columns.kind} of the data has alleles that can be matched with the model's. Write them as in the "
            "fit: PLINK's --alleleACGT turns numbers into letters."
        )


def _lacking(fit: Fit, is_absent: np.ndarray) -> str:
    columns = fit.items.columns
    names = listing(map(columns.name, np.flatnonzero(is_absent).tolist()), 3)
    return f"The data lack {is_absent.sum():,} of the model's {columns.width:,} {columns.kind}s ({names})"


# Genotypes, and other responses that can have gaps


def _warn_of_gaps(fit: Fit, found: Match) -> None:
    is_absent = found.is_absent.copy()
    is_absent[list(fit.items.columns.set_aside)] = False
    if is_absent.any():
        warn(f"{_lacking(fit, is_absent)}. They are treated as missing.")


def _with_gaps(fit: Fit, table: Table, found: Match) -> Table:
    """From a `table` of the columns that were found. Genotypes stay at a byte each."""
    places, swapped = np.flatnonzero(found.places >= 0), np.flatnonzero(found.is_swapped)
    if len(places) == len(found.places) and not len(swapped):
        return table
    are_bytes = fit.family.has_alleles and str(table.values.dtype).endswith(".int8")
    kind: Any = np.int8 if are_bytes else np.float32 if table.fits_float32 or fit.family.has_alleles else np.float64
    values, cpu = np.full((table.n, len(found.places)), NO_CALL if are_bytes else np.nan, kind), torch.device("cpu")
    for rows in Subjects(table.n, cpu).chunks(len(found.places), least=1):
        block = values[rows]
        block[:, places] = table.block(rows, cpu).numpy()
        copies = block[:, swapped]
        is_genotype = (copies >= -tuning.SLACK) & (copies <= 2 + tuning.SLACK)  # and no code for a gap
        block[:, swapped] = np.where(is_genotype, 2 - copies, copies)
    return replace(table, values=view(values))


# Counts


def _with_zeros(table: Table, is_present: np.ndarray) -> Table:
    """From a `table` of the columns that are present. A few words of a large vocabulary must not become dense."""
    if is_present.all():
        return table
    from scipy import sparse

    values = table.values if table.is_sparse else table.block(slice(None), torch.device("cpu")).numpy()
    own = sparse.csr_array(values.astype(np.float32) if values.dtype == np.float16 else values)
    columns = np.flatnonzero(is_present).astype(own.indices.dtype)[own.indices]
    return replace(table, values=sparse.csr_array((own.data, columns, own.indptr), (table.n, len(is_present))))


def _are_zeros(fit: Fit, table: Table, is_absent: np.ndarray, theirs: Features) -> bool:
    """Whether the sparse `table` lists just the features that occur in it, as a table of a few documents' words does.

    It does if no feature has an id, none of its own is empty, and it has and lacks about as many as chance would give:
    among n counts, a feature with the share p is unseen with the probability exp(-np).
    """
    sums = table.values.sum(0)
    if fit.items.columns.ids or theirs.ids or not (sums[~is_absent] > 0).all():
        return False
    unseen = np.exp(-sums.sum() * fit.item_probs.detach().cpu().double().mean(1).numpy()).sum()
    times, more = tuning.UNSEEN_FEATURES
    return bool(is_absent.sum() <= times * unseen + more and len(sums) - unseen <= times * (~is_absent).sum() + more)


def _report_absent(fit: Fit, is_absent: np.ndarray, are_zeros: bool, were_fitted: bool) -> None:
    if were_fitted:
        raise InputError(f"{_lacking(fit, is_absent)}. A refit needs them all. Pass the data that were fitted.")
    if are_zeros:
        other = either("add them as columns of NaN", "add --absent unmeasured")
        warn(f"{_lacking(fit, is_absent)}. They are read as zeros, as words are. If they were not measured, {other}.")
        return
    lost = fit.item_probs.detach().cpu().double().numpy()[is_absent].sum(0).max()
    other = either("write 0 for them, in columns of their own", "write 0 for them, or add --absent zero")
    warn(
        f"{_lacking(fit, is_absent)}, which hold up to {lost:.1%} of a profile's counts. They are read as not "
        f"measured: left out of the likelihood, with the profiles renormalised. If they were counted and never "
        f"seen, {other}."
    )


def _without_empty_counts(fit: Fit, table: Table, were_fitted: bool) -> Table:
    """A column of counts that is all NaN was not measured."""
    if fit.family.display.can_have_gaps or were_fitted or not table.n:
        return table
    cpu = torch.device("cpu")
    if table.is_sparse:
        first = table.values[:1]
        suspects = first.indices[np.isnan(first.data)]
    else:
        suspects = np.flatnonzero(table.block(slice(1), cpu)[0].isnan().numpy())
    if not len(suspects):
        return table
    is_present = np.ones(table.width, bool)
    is_present[suspects] = ~table.take_columns(suspects.tolist()).block(slice(None), cpu).isnan().all(0).numpy()
    if not is_present.any():  # no responses at all, as where only covariates are scored
        from scipy import sparse

        return replace(table, values=sparse.csr_array(table.shape, dtype=np.float32))
    table = _with_zeros(table.take_columns(np.flatnonzero(is_present).tolist()), is_present)
    return replace(table, measured=is_present if table.measured is None else is_present & table.measured)
