"""Data for a new fit in the columns of an old one: for resamples, and for covariates that drift in training."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgom._messages import InputError, listing
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known, Origins
from torchgom.encoding.observations import Observations
from torchgom.encoding.preparation import Encoded
from torchgom.encoding.row_labels import read_batch
from torchgom.encoding.table import as_table
from torchgom.fitted.fit import Fit
from torchgom.fitted.new_batches import check_batch
from torchgom.fitted.scoring import Scorer

_COLLAPSED = 1e-4
"""A covariate whose standard deviation fell below this share of the old keeps its scale: the rest may be rounding."""


def with_known(fit: Fit, data: Observations, responses: Any, batch: Any) -> Observations:
    """The `data` of these `responses`, knowing what the fit knew.

    The labels are those of the fitted subjects, and so are the batches unless they are given.
    """
    origins, subjects, codes = fit.origins, data.subjects, fit.training.codes if fit.training else {}

    def fitted(name: str, remedy: str) -> Tensor:
        if subjects.any_process(name not in codes or len(codes[name]) != subjects.n):
            raise InputError(f"The model was fitted with {name}, and does not know these subjects'. {remedy}.")
        return codes[name].long()

    known = Known(fit.items.in_fit_units(fit.item_probs[:, : origins.n_given].double()) if origins.n_given else None)
    if origins.labelled:
        labels = fitted("labels", "Pass the data that were fitted, to a model that was saved with its memberships")
        known = replace(known, labels=labels, labelled=origins.labelled)
    if batch is not None:
        check_batch(fit, batch)
        own, names = read_batch(batch, as_table(responses, "responses"), subjects)
        if unknown := [name for name in names if name not in origins.batches]:
            raise InputError(f"batch holds {listing(unknown)}, which the fit did not have. Pass those that it had.")
        own = own.new_tensor([origins.batches.index(name) for name in names])[own]
        known = replace(known, batch=own, n_batches=len(origins.batches))
    elif origins.batches:
        known = replace(known, batch=fitted("batch", "Pass batch"), n_batches=len(origins.batches))
    return data.with_known(known)


def encode_like(scorer: Scorer, responses: Any, covariates: Any) -> Encoded:
    """Data read through the old codebook, in which only the covariates' centres and scales are renewed."""
    data = with_known(scorer.fit, scorer.observations(responses, covariates, None, False), responses, None)
    encoder = scorer.covariates
    origins = Origins(scorer.fit.origins.names[: scorer.fit.origins.n_given], scorer.fit.origins.n_given)
    if data.covariates is None or encoder is None:
        return Encoded(data, scorer.items, encoder, None, None, origins)
    part, columns = data.covariates, encoder.columns
    _, mean, variance = part.matrix.moments(part.gaps)
    if not encoder.scaled:
        return Encoded(data, scorer.items, encoder, torch.stack([mean, variance]), None, origins)

    sd = encoder.groups.sum(variance)[encoder.group].sqrt()
    sd = torch.where(sd > _COLLAPSED, sd, 1)
    centres, scales = encoder.in_own_units(mean[:, None])[:, 0], sd * sd.new_tensor(columns.scales)
    encoder = Encoder(replace(columns, centres=centres.tolist(), scales=scales.tolist()), scorer.device)
    matrix = part.matrix.map(lambda block, _: ((block - mean) / sd).to(block.dtype)).resident()
    data = Observations(data.responses, replace(part, matrix=matrix))
    return Encoded(data, scorer.items, encoder, torch.stack([0 * mean, variance / sd.square()]), None, origins)
