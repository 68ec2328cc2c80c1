"""A new fit in the columns of an old one, for covariates that drift while a network trains."""

from dataclasses import replace
from typing import Any

import torch

from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Origins
from torchgom.encoding.observations import Observations
from torchgom.encoding.preparation import Encoded
from torchgom.fitted.scoring import Scorer

_COLLAPSED = 1e-4
"""A covariate whose standard deviation fell below this share of the old keeps its scale: the rest may be rounding."""


def encode_like(scorer: Scorer, responses: Any, covariates: Any) -> Encoded:
    """Data read through the old codebook, in which only the covariates' centres and scales are renewed."""
    data, encoder = (
        scorer.to_refit(scorer.observations(responses, covariates, None, False), responses, None),
        scorer.covariates,
    )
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
