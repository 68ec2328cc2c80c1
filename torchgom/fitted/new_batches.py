"""The batches of new subjects: those that a fit knows, and others, whose factors are estimated under its profiles."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, listing, recording, warn
from torchgom._runtime import exact_arithmetic
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations, Part, answering
from torchgom.encoding.row_labels import read_batch
from torchgom.encoding.table import as_table
from torchgom.estimators.estimator import BATCH, Parameters
from torchgom.estimators.spectral.start import start_from
from torchgom.fitted.fit import Fit
from torchgom.linalg.subjects import Subjects


class InBatches(NamedTuple):
    codes: Tensor
    """(N,): each subject's row in the tensors of the state that have one for every batch."""
    state: dict[str, Tensor]
    """Those tensors, with further rows, if any batch is new."""

    def extended(self, parameters: Parameters) -> Parameters:
        state = {name: rows.to(parameters.item_probs) for name, rows in self.state.items()}
        return replace(parameters, state=parameters.state | state)


def read_batches(fit: Fit, responses: Any, batch: Any) -> InBatches | None:
    """The batch of each row of the `responses`, with their leading dimensions flattened."""
    check_batch(fit, batch)
    if batch is None:
        return None
    if isinstance(responses, Tensor | np.ndarray) and responses.ndim != 2:
        responses = responses.reshape(-1, responses.shape[-1])
        batch = batch.reshape(-1) if getattr(batch, "ndim", 0) > 1 else batch
    table, fitted = as_table(responses, "responses"), fit.origins.batches
    subjects = Subjects(table.n, fit.item_probs.device)
    codes, names = read_batch(batch, table, subjects)
    new = [name for name in names if name not in fitted]
    codes = codes.new_tensor([(fitted + new).index(name) for name in names])[codes]
    if not new:
        return InBatches(codes, {})
    with torch.inference_mode(False), torch.no_grad(), exact_arithmetic():
        table, items = fit.items.numbers(table, {}), fit.items
        measured = torch.arange(table.width, device=subjects.device)
        if table.measured is not None:  # the others' zeros say nothing of the factors
            places = np.flatnonzero(table.measured).tolist()
            columns = Columns(items.columns.kind, len(places), list(map(items.columns.name, places)))
            table, items, measured = table.take_columns(places), Encoder(columns, subjects.device), measured[places]
        counts = fit.family.read_again(table, items, subjects, torch.float32, {})
        return InBatches(codes, _with_new_batches(fit, counts, measured, codes, new))


def check_batch(fit: Fit, batch: Any) -> None:
    """A model takes a batch exactly if it was fitted with one."""
    if (fitted := fit.origins.batches) and batch is None:
        raise InputError(
            f"The model was fitted with batch, so it needs these subjects' too. Pass batch, with one of "
            f"{listing(fitted)} or a new label for each subject, or one label for all."
        )
    if not fitted and batch is not None:
        remedy = "or fit it again with batch" if fit.family.takes_batch else 'since only family="counts" takes it'
        raise InputError(f"The model was fitted without batch. Leave it out, {remedy}.")


def _with_new_batches(fit: Fit, counts: Part, measured: Tensor, codes: Tensor, names: list[str]) -> dict[str, Tensor]:
    """The `state` of `InBatches`. The `codes` (N,) of these `counts` number the fit's batches, and then the `names`.

    The counts have the `measured` ones of the fit's features. A new batch has the prior that the fit's batches share.
    """
    n_old, parameters = len(fit.origins.batches), fit.parameters.to(torch.float64)
    sizes, state = codes.bincount(minlength=n_old + len(names))[n_old:].tolist(), parameters.state
    if few := [name for name, size in zip(names, sizes, strict=True) if size < tuning.FEW_IN_A_BATCH]:
        warn(
            f"The fit had no batch {listing(few)}, and fewer than {tuning.FEW_IN_A_BATCH} subjects are too few to tell "
            "a new batch's factors from what is peculiar to them. Score the whole batch in one call. The fit's own "
            f"batches are {listing(fit.origins.batches)}."
        )

    # Each is a fit of its own, to which all the profiles are given.
    own = [name.removeprefix(BATCH) for name in state if name.startswith(BATCH)]
    rows = {name: list(state[BATCH + name]) for name in own}
    profiles = parameters.item_probs[measured]
    known = Known(profiles / profiles.sum(0))
    for batch in range(n_old, n_old + len(names)):
        chosen = (codes == batch).nonzero()[:, 0]
        part = replace(counts, known=known).take(chosen, Subjects(len(chosen), codes.device))
        new = state | {
            "log_factors": profiles.new_zeros(fit.items.n_cols).index_copy(0, measured, _log_factors(fit, part))
        }
        rows = {name: [*values, new[name]] for name, values in rows.items()}
    return {BATCH + name: torch.stack(values) for name, values in rows.items()}


def _log_factors(fit: Fit, counts: Part) -> Tensor:
    """(D,)"""
    assert counts.known.profiles is not None
    assert counts.totals is not None
    if not bool(counts.totals.any()):
        return torch.zeros_like(counts.known.profiles[:, 0])
    with recording([], quiet=True):  # an empty row is no news
        data, _ = answering(Observations(counts, None))
    return fit.estimator.trial(data, start_from(data, counts.known.profiles, fit.settings)).state["log_factors"]
