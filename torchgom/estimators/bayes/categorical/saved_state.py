"""New subjects' posteriors, from the tensors that a fit keeps."""

from torch import Tensor

from torchgom.encoding.observations import Groups
from torchgom.estimators.bayes.categorical import format1, propagation, quadrature
from torchgom.estimators.bayes.covariates.summaries import measure
from torchgom.estimators.levels import Levels
from torchgom.estimators.method import State


def levels(state: State, items: Groups) -> Levels:
    return Levels(items, len(state["level_worth"]))


def posterior(state: State, items: Groups, responses: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
    """Means (B, K) and covariances (B, K, K), by the integral that the fit ended with."""
    if format1.wrote(state):
        return format1.posterior(state, items, responses, covariates)
    counts = levels(state, items).counts(responses) * state["level_worth"].to(responses.dtype)
    integral = quadrature.posterior if "points" in state else propagation.posterior
    return integral(state, counts, measure(state, covariates, counts))
