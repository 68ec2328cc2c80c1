"""What all subjects share under `bayes`, and the priors on it that no family owns. docs/bayes.md has the formulas."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.estimators.bayes.covariates import ScoreLikelihood
from torchgom.estimators.bayes.propagation import Approximation, DirichletEP, EPPosterior
from torchgom.estimators.bayes.quadratic import Passes, Quadratic
from torchgom.estimators.estimator import BATCH, Parameters
from torchgom.families import Family
from torchgom.families.likelihood import Likelihood
from torchgom.linalg.simplex import on_plane


class Model(NamedTuple):
    likelihood: Likelihood
    concentration: Tensor
    """(K,): a, of the Dirichlet prior."""
    covariates: ScoreLikelihood
    bias_correction: Tensor
    """(K, K): R, where each observation takes Rπ off the gradient of a subject's log likelihood.

    The likelihood's parameters lean toward the subjects that they were fitted to, and would otherwise place those too
    far apart.
    """

    def as_state(self) -> dict[str, Tensor]:
        own = {"concentration": self.concentration, "bias_correction": self.bias_correction}
        return self.likelihood.as_state() | self.covariates.as_state() | own

    @staticmethod
    def of(parameters: Parameters, family: Family, dtype: torch.dtype) -> "Model":
        unused = ("view", "points", "vertex", BATCH)
        own = {name: value for name, value in parameters.state.items() if not name.startswith(unused)}
        parameters = replace(parameters, state=own).to(dtype)
        state, likelihood = parameters.state, parameters.likelihood(family)
        return Model(likelihood, state["concentration"], ScoreLikelihood.of(state), state["bias_correction"])

    def approximation(self, passes: Passes, values: Tensor, n_observations: Tensor, given: Quadratic) -> Approximation:
        """For EP: the log likelihood of these `values`, less the bias correction, plus the covariates' `given`."""
        correction = on_plane(self.bias_correction)

        def approximate(mean: Tensor, covariance: Tensor | None) -> Quadratic:
            natural_mean, precision = passes.by_subject(values, mean, covariance).plus(given)
            return Quadratic(
                torch.addcmul(natural_mean, n_observations[:, None], mean @ correction, value=-1), precision
            )

        return approximate


def first_posterior(ep: DirichletEP, passes: Passes, values: Tensor) -> EPPosterior:
    """Where EP starts for subjects with these `values`, if nothing is known of them yet."""
    if steps := passes.likelihood.schedule.em_steps:
        return ep.near(passes.by_em(values, ep.concentration, steps))
    return ep.prior(values.shape[0])


def are_wide(variance: Tensor, concentration: Tensor) -> bool:
    """Whether posteriors of this mean total `variance` keep too much of the prior's to be nearly Gaussian."""
    total = concentration.sum()
    return not bool(variance * (total + 1) < tuning.WIDEST_GAUSSIAN * (1 - (concentration / total).square().sum()))


def concentration_penalty(log_concentration: Tensor) -> Tensor:
    """Minus the log prior of log a, (K,)."""
    k, typical = len(log_concentration), log_concentration.mean()
    differences = (log_concentration - typical).square().sum() / (k * tuning.CONCENTRATION_DIFFERENCE_SD**2)
    return (typical / tuning.CONCENTRATION_SD) ** 2 / 2 + k * differences.log1p()


def concentration_precision(identity: Tensor) -> Tensor:
    """(K, K): the curvature of that penalty, where the profiles' concentrations are equal."""
    k = len(identity)
    return 2 * (identity - 1 / k) / tuning.CONCENTRATION_DIFFERENCE_SD**2 + 1 / (k * tuning.CONCENTRATION_SD) ** 2
