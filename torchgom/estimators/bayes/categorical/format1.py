"""Scoring with a model of file format 1, whose covariates are Mπ plus Student-t noise with a scale for each subject."""

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups
from torchgom.estimators.bayes.beliefs import Beliefs, on_plane
from torchgom.estimators.bayes.categorical.factors import AnswerFactors
from torchgom.estimators.bayes.categorical.links.link import Curves
from torchgom.estimators.levels import Levels
from torchgom.estimators.method import State
from torchgom.linalg.matrix import observed, outer

_MOST_RELIABILITY = 10.0


def wrote(state: State) -> bool:
    return "covariate_dof" in state


def posterior(state: State, items: Groups, responses: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
    """Means (B, K) and covariances (B, K, K)."""
    precise = torch.float32 if responses.device.type == "mps" else torch.float64
    state, dtype = {name: value.to(precise) for name, value in state.items()}, responses.dtype
    levels, beliefs = Levels.padded(items), Beliefs(state["concentration"])
    answers = AnswerFactors(Curves.blending(levels.probs(state["item_probs"])).to(dtype))
    counts = levels.counts(responses) * state["item_weights"].repeat(2).to(dtype)

    centre, noise, dof = state["covariate_means"].mean(1), state["covariate_noise"], state["covariate_dof"]
    given = centre.new_full((len(counts), len(centre)), torch.nan) if covariates is None else covariates.to(precise)
    seen, values = observed(given), (torch.where(given.isnan(), centre, given) - centre) / noise
    loadings = (state["covariate_means"] - centre[:, None]) / noise[:, None]
    firmness, n_seen = seen @ outer(on_plane(loadings)), seen.sum(1, keepdim=True)

    def factor(mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        slope, precision = answers(counts, mean.to(dtype), spread.to(dtype))
        residual = (values - mean @ loadings.T) * seen
        squares = residual.square().sum(1, keepdim=True) + (spread * firmness).sum(1, keepdim=True)
        weight = ((dof + n_seen) / (dof + squares)).clamp(max=_MOST_RELIABILITY) * state["covariate_weight"]
        rest = weight * (residual @ loadings + n_seen * (mean @ state["covariate_restraint"].T))
        rest = rest + counts.sum(1, keepdim=True) * (mean @ state["item_restraint"].T)
        return slope + on_plane(rest), precision + weight * firmness

    belief = beliefs.improved(beliefs.prior(counts.shape[0]), factor)
    return belief.memberships.to(dtype), beliefs.covariance(belief).to(dtype)
