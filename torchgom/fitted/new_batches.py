"""The batches of new subjects: those that a fit knows, and others, whose factors are estimated under its profiles."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import listing, recording, warn
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations, Part, answering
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


def with_new_batches(fit: Fit, counts: Part, codes: Tensor, names: list[str]) -> dict[str, Tensor]:
    """The `state` of `InBatches`. The `codes` (N,) of these `counts` number the fit's batches, and then the `names`.

    A new batch has the prior that the fit's batches share.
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
    for batch in range(n_old, n_old + len(names)):
        chosen = (codes == batch).nonzero()[:, 0]
        part = replace(counts, known=Known(parameters.item_probs)).take(chosen, Subjects(len(chosen), codes.device))
        for name, value in (state | {"log_factors": _log_factors(fit, part)}).items():
            rows.get(name, []).append(value)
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
