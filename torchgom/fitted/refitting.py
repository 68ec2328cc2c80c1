"""A new fit in the columns of an old one, for covariates that drift while a network trains."""

from dataclasses import replace
from typing import Any

import torch

from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Observations
from torchgom.encoding.preparation import Prepared
from torchgom.encoding.scanning import moments
from torchgom.fitted.scoring import Scorer

_COLLAPSED = 1e-4
"""A covariate whose spread fell below this share of the old one keeps its scale: what is left may be rounding."""


def prepare_like(scorer: Scorer, responses: Any, covariates: Any) -> Prepared:
    """Data read through the old codebook, in which only the covariates' centres and scales are renewed."""
    data, encoder = scorer.observations(responses, covariates, None, False), scorer.covariates
    if data.covariates is None or encoder is None:
        return Prepared(data, scorer.items, encoder, None, None)
    part, columns = data.covariates, encoder.columns
    _, mean, variance = moments(part.matrix, part.gaps)
    if not encoder.scaled:
        return Prepared(data, scorer.items, encoder, torch.stack([mean, variance]), None)

    spread = encoder.groups.sum(variance)[encoder.group].sqrt()
    spread = torch.where(spread > _COLLAPSED, spread, 1)
    centres, scales = encoder.in_own_units(mean[:, None])[:, 0], spread * spread.new_tensor(columns.scales)
    encoder = Encoder(replace(columns, centres=centres.tolist(), scales=scales.tolist()), scorer.device)
    matrix = part.matrix.map(lambda block, _: ((block - mean) / spread).to(block.dtype)).resident()
    data = Observations(data.responses, replace(part, matrix=matrix))
    return Prepared(data, scorer.items, encoder, torch.stack([0 * mean, variance / spread.square()]), None)
