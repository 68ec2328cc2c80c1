"""Empirical Bayes: posterior mean memberships under a Dirichlet prior. docs/bayes.md derives it.

`loop` has the fit. Its E-step is by `quadrature` or `propagation`, and its update by `quasi_newton` or `newton`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations
from torchgom.estimators import covariate_scores
from torchgom.estimators.bayes import intervals
from torchgom.estimators.bayes.loop import fit
from torchgom.estimators.bayes.posterior import Posteriors, for_log_prob, log_likelihood, prior_moments
from torchgom.estimators.bayes.quadratic import observation_counts
from torchgom.estimators.bayes.quadrature import most_points
from torchgom.estimators.estimator import Estimate, Estimator, Information, Parameters, Words, reordered
from torchgom.families.likelihood import State
from torchgom.linalg.devices import batch_cells, resident_bytes

MAX_PROFILES = 40
"""The fit solves for K² unknowns at once."""
_PROFILE_AXES = {
    "concentration": (0,),
    "batch_concentration": (1,),
    "bias_correction": (0, 1),
    "score_loadings": (1,),
    "points": (1,),
    "points_concentration": (0,),
    "vertex_covariance": (0, 1, 2, 3),
}


class Bayes(Estimator):
    words = Words(
        description="an empirical-Bayes refinement of the spectral estimator of Xu and Gu",
        covariates=" as further signs of the memberships, weighted by what they predict of the responses",
        alpha="The fit weighs the covariates by what they tell of the responses. α set only its spectral start.",
        remedy="Try fewer profiles.",
        turn_remedy='Give method="auto" and a list for n_profiles, which prefer a model that replicates.',
    )
    has_prior = True
    # It learns the covariates' weight itself, and needs only a fair start.
    alpha_grid, alpha_tolerance = tuning.ROUGH_ALPHA_GRID, tuning.ROUGH_FOLD_TOLERANCE

    def check(self, k: int) -> None:
        if k > MAX_PROFILES:
            raise InputError(
                f'method="bayes" takes at most {MAX_PROFILES} profiles; got {k}. Use fewer, or method="spectral".'
            )

    def needed_bytes(
        self, n: int, width: int, has_covariates: bool, k: int, itemsize: int, device: torch.device
    ) -> int:
        # Each subject has Gaussians in float64 and in the data's dtype. The vertices have K² unknowns.
        total = n * k * ((8 + 4 * itemsize) * k + 64 + has_covariates * itemsize * (2 * k + 16)) + 64 * k**4
        if self.family.steps_by_row(n, width, Known()):
            return (
                total
                + width * k * ((8 + 4 * itemsize) * k + 160)
                + 4 * itemsize * min(batch_cells(device), 1100 * width)
            )
        # L-BFGS: its memory, the penalty's K×K matrices, the points' tables, and the statistics that are kept.
        n_levels = 2 * width
        n_points = most_points(k, n, n_levels) + k
        total += n_levels * k * (32 * tuning.LBFGS_MEMORY + 80 * k)
        total += 6 * itemsize * n_points * (n_levels + min(n, 1024) // 2)
        return total + min(4 * resident_bytes(device), 3 * n * width * itemsize)

    def refine(self, data: Observations, start: Estimate) -> Estimate:
        return fit(data, start, self.settings, with_uncertainty=True)

    def trial(self, data: Observations, start: Estimate) -> Parameters:
        return self.refit(data, start).parameters

    def refit(self, data: Observations, earlier: Estimate) -> Estimate:
        return fit(data, earlier, self.settings, with_uncertainty=False)

    def information(self, data: Observations, estimate: Estimate, codebook: Encoder) -> Information:
        """BIC = -2 log likelihood + parameters · log n. Under sampling weights, both are at the effective size."""
        parameters, subjects = estimate.parameters, data.subjects
        total, (size, k) = (
            log_likelihood(data, estimate, self.family, codebook),
            parameters.state["score_loadings"].shape,
        )
        # The scores' regression has their loadings among its slopes. Each has a mean and a variance besides.
        count = self.likelihood(parameters).n_parameters() + k + 2 * size
        count += parameters.choices["n_covariate_parameters"] + parameters.choices.get("n_factor_parameters", 0)
        count -= round(self.likelihood(parameters).n_parameters() * data.responses.known.n_given / k)
        n = subjects.effective_size()
        return Information(total, count, -2 * total * n / subjects.total + count * math.log(n))

    def needs_covariates(self, alpha: float) -> bool:
        return True

    def memberships(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> Tensor:
        return self.posterior(parameters, responses, covariates)[0]

    def posterior(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        return Posteriors(parameters, self.family, responses.dtype).moments(responses, covariates)

    def tilted_posterior(
        self, parameters: Parameters, responses: Tensor | None, covariates: Tensor | None, logits: Tensor
    ) -> tuple[Tensor, Tensor]:
        if responses is None:
            return prior_moments(parameters.state, logits)
        return Posteriors(parameters, self.family, responses.dtype).moments(responses, covariates, logits)

    def log_prob(
        self, parameters: Parameters, responses: Tensor, covariates: Tensor | None, logits: Tensor | None
    ) -> Tensor:
        return for_log_prob(parameters, self.family, responses.dtype).log_prob(responses, covariates, logits)

    def total_covariance(self, parameters: Parameters, responses: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """Under Newton steps by row, the noise in Θ widens a posterior by the leverage, as it does a fitted one's."""
        likelihood, covariance = self.likelihood(parameters), covariance * (1 + parameters.choices.get("leverage", 0))
        n_observations = observation_counts(likelihood, likelihood.values(responses))
        return intervals.with_parameter_uncertainty(parameters, mean, covariance, n_observations)

    def intervals(self, memberships: Tensor, per_subject: State, level: float) -> tuple[Tensor, Tensor]:
        return intervals.intervals(memberships, per_subject["covariance"], level)

    def draws(self, memberships: Tensor, per_subject: State, n_draws: int, seed: int) -> Tensor:
        return intervals.draws(memberships, per_subject["covariance"], n_draws, seed)

    def with_profiles(self, parameters: Parameters, item_probs: Tensor, order: Tensor) -> Parameters:
        """The optimiser's position is no longer the model's, so a refit starts cold."""
        state = reordered(parameters.state, _PROFILE_AXES, order)
        state = {name: value for name, value in state.items() if name not in ("position", "initial_concentration")}
        state |= self.likelihood(parameters).with_profiles(item_probs).as_state()
        return replace(parameters, item_probs=item_probs, state=state)

    def largest_shapes(self, parameters: Parameters) -> dict[str, tuple[int, ...]]:
        k = parameters.item_probs.shape[1]
        size, n_points = len(covariate_scores.maps_of(parameters.state)) * (k - 1), most_points(k) + k
        shapes = covariate_scores.largest_shapes(parameters.state, k)
        shapes |= {"score_loadings": (size, k), "score_axes": (size, size), "score_variance": (size,)}
        return shapes | {"score_noise": (size,), "points": (n_points, k), "log_masses": (n_points,)}
