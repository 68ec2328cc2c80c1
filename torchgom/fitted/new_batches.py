"""The batches of new subjects: those that a fit knows, and others, whose factors are estimated under its profiles."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import listing, warn
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Part
from torchgom.estimators import factors
from torchgom.estimators.estimator import BATCH, Parameters
from torchgom.fitted.fit import Fit


class InBatches(NamedTuple):
    codes: Tensor
    """(N,): each subject's row in the tensors of the state that have one for every batch."""
    state: dict[str, Tensor]
    """Those tensors, with further rows, if any batch is new."""

    def extended(self, parameters: Parameters) -> Parameters:
        state = {name: rows.to(parameters.item_probs) for name, rows in self.state.items()}
        return replace(parameters, state=parameters.state | state)


def with_new_batches(fit: Fit, counts: Part, codes: Tensor, names: list[str]) -> dict[str, Tensor]:
    """The `state` of `InBatches`. The `codes` (N,) of these `counts` number the fit's batches, and then the `names`.

    A new batch has the prior that the fit's batches share.
    """
    n_old, subjects, parameters = len(fit.origins.batches), counts.matrix.subjects, fit.parameters.to(torch.float64)
    sizes, state = codes.bincount(minlength=n_old + len(names))[n_old:].tolist(), parameters.state
    if few := [name for name, size in zip(names, sizes, strict=True) if size < tuning.FEW_IN_A_BATCH]:
        warn(
            f"The fit had no batch {listing(few)}, and fewer than {tuning.FEW_IN_A_BATCH} subjects are too few to tell "
            "a new batch's factors from what is peculiar to them. Score the whole batch in one call. The fit's own "
            f"batches are {listing(fit.origins.batches)}."
        )
    known = Known(batch=codes - n_old, n_batches=len(names))
    totals = factors.batch_totals(replace(counts, known=known))
    shares = subjects.zeros(1).new_tensor(fit.diagnostics.identification.shares)
    new = {"log_factors": factors.from_totals(totals, parameters.item_probs, shares, centred=False).logs}
    own = [name.removeprefix(BATCH) for name in state if name.startswith(BATCH)]
    new |= {name: state[name].expand(len(names), -1) for name in own if name not in new}
    return {BATCH + name: torch.cat([state[BATCH + name], rows]) for name, rows in new.items()}
