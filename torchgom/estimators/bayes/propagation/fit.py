"""The empirical-Bayes iteration."""

import torch
from torch import Tensor

from torchgom._messages import warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.propagation.covariates import CovariateUpdate, initial_noise
from torchgom.estimators.bayes.propagation.geometry import GeometryStep, geometry_step
from torchgom.estimators.bayes.propagation.items import ItemUpdate, initial_probs
from torchgom.estimators.bayes.propagation.posterior import Belief, Parameters, Posterior
from torchgom.estimators.bayes.propagation.sums import expect, visit
from torchgom.estimators.bayes.propagation.tempering import Tempering
from torchgom.estimators.bayes.uncertainty import with_doubt_about_vertices
from torchgom.estimators.estimate import Convergence, Estimate

MAX_ITERATIONS = 500
TOLERANCE = 6e-4
"""The fit has converged when an average subject's memberships together move less than this in an iteration."""
_LONGEST_STEP = 0.15
_PATIENCE = 40


def refine(data: Observations, start: Estimate, eps: float) -> Estimate:
    """Learn Θ, M, the prior and the noise from `start`, and return the posterior mean memberships."""
    subjects, items, dtype = data.subjects, data.responses.groups, data.responses.matrix.dtype
    noise, least_noise = initial_noise(data, start)
    parameters = _initial(initial_probs(start.item_probs, items, eps), start.covariate_means, noise)
    if "concentration" in start.state:
        parameters = Parameters(*(start.state[name].double() for name in Parameters._fields))
    beliefs = Belief(*(part.clone() for part in Posterior(parameters, items, dtype).prior(subjects.n)))
    tempering, pace, rounds = Tempering(), _Pace(), 2
    for iteration in progress(range(1, MAX_ITERATIONS + 1), "Refining"):
        posterior = Posterior(parameters, items, dtype)
        sums = expect(data, posterior, beliefs, rounds)
        movement = float(sums["movement"]) / subjects.total
        converged = iteration > 1 and movement < TOLERANCE
        by_item = ItemUpdate(sums, posterior, eps)
        by_covariate = None if data.covariates is None else CovariateUpdate(sums, posterior, iteration)
        slope = by_item.transform_slope() + (0 if by_covariate is None else by_covariate.transform_slope())
        geometry = geometry_step(sums, slope, by_item.stiffness(), parameters.concentration)
        if tempering.review(data, posterior, beliefs, iteration, converged):
            parameters = parameters._replace(covariate_weight=noise.new_tensor(tempering.weight))
            converged, pace, rounds = False, _Pace(), 2
            continue
        if converged:
            break
        length = pace.choose(geometry)
        changes = by_item.changes(length * geometry.transform)
        if by_covariate is not None:
            changes |= by_covariate.changes(length * geometry.transform, least_noise)
        concentration = (parameters.concentration * (length * geometry.log_concentration).exp()).clamp(*geometry.bounds)
        # Beliefs that lag behind a new prior would ask for more of the same change, so give them time to follow.
        rounds = 1 + min(3, int((concentration / parameters.concentration).log().abs().max() / _LONGEST_STEP))
        stride = pace.stride(movement)
        changes["concentration"] = concentration
        parameters = parameters._replace(**{x: getattr(parameters, x).lerp(new, stride) for x, new in changes.items()})
    if not converged:
        warn(f'method="bayes" had not converged after {iteration} iterations. The data may support fewer profiles.')
    if geometry.open_share > 0.9 or parameters.concentration.max() >= geometry.bounds[1]:
        warn(
            'method="bayes" could hardly tell the subjects apart on some profiles, so its memberships and intervals '
            "are unreliable. Try fewer profiles or more items. A large alpha can also give it a poor start."
        )

    memberships, spread = _score_again(data, Posterior(parameters, items, dtype), beliefs, geometry.uncertainty)
    return Estimate(
        memberships,
        parameters.item_probs,
        parameters.covariate_means,
        state=parameters._asdict(),
        per_subject={"covariance": spread},
        convergence=Convergence(converged, iteration, concentration=parameters.concentration.tolist()),
    )


class _Pace:
    """Step control."""

    def __init__(self) -> None:
        self.share = 1.0
        self.previous: Tensor | None = None
        self.least_movement, self.waited, self.damping = float("inf"), 0, 1.0

    def stride(self, movement: float) -> float:
        """The share of the whole update to take: half as much each time that the fit seems caught in a cycle."""
        self.waited += 1
        if movement < 0.9 * self.least_movement:
            self.least_movement, self.waited = movement, 0
        elif self.waited == _PATIENCE:
            self.waited, self.damping = 0, max(1 / 16, self.damping / 2)
        return self.damping

    def choose(self, geometry: GeometryStep) -> float:
        """The share of the Newton step to take: half as much each time it turns back, and more while it does not."""
        direction = torch.cat([geometry.transform.flatten(), geometry.log_concentration / 4])
        if self.previous is not None:
            self.share = max(0.02, self.share / 2) if direction @ self.previous < 0 else min(1.0, self.share * 1.2)
        self.previous = direction
        return self.share * min(0.8, _LONGEST_STEP / max(float(direction.abs().max()), 1e-12))


def _initial(item_probs: Tensor, covariate_means: Tensor, noise: Tensor) -> Parameters:
    k = item_probs.shape[1]
    return Parameters(
        item_probs=item_probs,
        item_weights=item_probs.new_ones(len(item_probs)),
        item_restraint=item_probs.new_zeros(k, k),
        concentration=item_probs.new_ones(k),
        covariate_means=covariate_means,
        covariate_noise=noise,
        covariate_dof=noise.new_tensor(10.0),
        covariate_weight=noise.new_ones(()),
        covariate_restraint=noise.new_zeros(k, k),
    )


def _score_again(data: Observations, posterior: Posterior, beliefs: Belief, geometry: Tensor) -> tuple[Tensor, Tensor]:
    """Memberships (K, N) as `score` gives them, so that the two agree, and their covariances (N, K, K)."""
    n, k = beliefs.mean.shape
    memberships, spread = (data.subjects.empty(*shape, dtype=posterior.dtype) for shape in ((k, n), (n, k, k)))
    for rows, evidence, _ in visit(data, posterior, beliefs):
        belief = posterior.infer(evidence)
        memberships[:, rows] = belief.memberships().T
        spread[rows] = with_doubt_about_vertices(belief.memberships(), belief.covariance, geometry, data.subjects.total)
    return memberships, spread
