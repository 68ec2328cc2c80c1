"""Posteriors under fixed parameters."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchgom.estimators.bayes.beliefs import Beliefs
from torchgom.estimators.bayes.covariates.likelihood import CovariateModel
from torchgom.estimators.bayes.covariates.summaries import Measures
from torchgom.estimators.bayes.wide.likelihoods import Likelihood
from torchgom.estimators.bayes.wide.passes import Passes
from torchgom.estimators.method import State
from torchgom.linalg.tiles import Piece


def posterior(
    likelihood: Likelihood, state: State, rows: Callable[[], Iterable[Piece]], sizes: Tensor, measures: Measures
) -> tuple[Tensor, Tensor]:
    """Means (B, K) and covariances (B, K, K) of rows that hold `sizes` (B,) observations."""
    dtype, precise = sizes.dtype, torch.float32 if sizes.device.type == "mps" else torch.float64
    passes = Passes(likelihood, state["log_probs"].to(precise).exp(), dtype)
    prior, covariates = Beliefs(state["concentration"].to(precise)), CovariateModel.of(state)
    belief = prior.prior(sizes.shape[0])
    origin = belief.mean
    for _ in range(likelihood.passes):
        found = passes.by_subject(rows(), origin, belief.spread)
        belief = prior.improved(belief, found.beside(covariates, measures).rows(slice(None), precise).factor, 2)
        origin = belief.memberships.maximum(origin / 4)  # a quadratic overshoots towards a face
        origin = origin / origin.sum(1, keepdim=True)
    return belief.memberships.to(dtype), prior.covariance(belief).to(dtype)
