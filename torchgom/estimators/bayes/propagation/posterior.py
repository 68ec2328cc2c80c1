"""Each subject's posterior, by expectation propagation (EP).

The model: π ~ Dirichlet(a); an item takes level l with probability θ_l·π; covariates are Mπ plus Student-t noise whose
scale is shared within a subject. The covariates' log likelihood counts `covariate_weight` times. The posterior is
approximated by a Gaussian on the simplex's plane, with one factor for each answer and each coordinate of the prior.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups
from torchgom.estimators.bayes.propagation.dirichlet import DirichletFactors
from torchgom.estimators.levels import level_counts, level_probs
from torchgom.linalg.matrix import observed, outer

_ROUNDS = 5
_DAMPING = (0.95, 0.5)
"""How far the prior's factors move, in turn. They are renewed together: long steps alone can cycle, short ones lag."""
_LEAST_PRECISION = 0.1
_MOST_RELIABILITY = 10.0


class Parameters(NamedTuple):
    """What the subjects share. The field names are the keys of the saved state."""

    item_probs: Tensor
    """(D, K)"""
    item_weights: Tensor
    """(D,): how many draws a response is worth; 1 unless responses are fractions."""
    concentration: Tensor
    """(K,)"""
    covariate_means: Tensor
    """(W, K)"""
    covariate_noise: Tensor
    """(W,): the scale of each covariate's noise."""
    covariate_dof: Tensor
    """(): the degrees of freedom of that noise."""
    covariate_weight: Tensor
    """(): in (0, 1]."""
    item_restraint: Tensor
    """(K, K): A, where each answer adds Aπ to the slope of the log likelihood (an Onsager correction).

    Θ leans towards the subjects it was fitted to, which without this would spread them too widely.
    """
    covariate_restraint: Tensor
    """(K, K): the same for M and each covariate value."""


class Belief(NamedTuple):
    """Gaussian posteriors for B subjects, and the factors exp(shift·π - precision·π²/2) that stand for the prior."""

    mean: Tensor
    covariance: Tensor
    shift: Tensor
    precision: Tensor

    def memberships(self) -> Tensor:
        """The mean, which leaves the simplex only before EP has settled."""
        inside = self.mean.clamp(min=1e-9)
        return inside / inside.sum(1, keepdim=True)

    def cavity(self) -> tuple[Tensor, Tensor]:
        """Each coordinate's mean in standard deviations, and its inverse standard deviation, without its own factor."""
        return _cavity(self.mean, self.covariance.diagonal(dim1=1, dim2=2), self.shift, self.precision)


def _cavity(mean: Tensor, variances: Tensor, shift: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    total = 1 / variances.clamp(min=1e-20)
    rest = (total - precision).clamp(min=_LEAST_PRECISION / 2).sqrt()
    return (mean * total - shift) / rest, rest


class Evidence(NamedTuple):
    """B subjects' data, with zeros in the gaps: counts by level, covariates in noise units, and which were seen."""

    counts: Tensor
    measures: Tensor
    seen: Tensor
    n_answers: Tensor
    n_seen: Tensor
    """(B, 1): the row sums of `counts` and `seen`."""


class Posterior:
    """The EP updates under fixed parameters. Work over columns is in `dtype`, K×K algebra in the parameters'."""

    def __init__(self, parameters: Parameters, items: Groups, dtype: torch.dtype) -> None:
        self.parameters, self.items, self.dtype = parameters, items, dtype
        self.factors = DirichletFactors(parameters.concentration)
        self.centre = parameters.covariate_means.mean(1)
        self.probs = level_probs(parameters.item_probs).to(dtype)
        loadings = (parameters.covariate_means - self.centre[:, None]) / parameters.covariate_noise[:, None]
        self.loadings = loadings.to(dtype)
        # Only contrasts between profiles act on the plane, and leaving out the rest saves float32's digits.
        self.contrasts = self.probs - self.probs.mean(1, keepdim=True)
        self.contrast_squares, self.loading_squares = outer(self.contrasts), outer(self.loadings)
        n_profiles = len(parameters.concentration)
        self.identity = torch.eye(n_profiles, device=loadings.device, dtype=loadings.dtype)
        self.plane = self.identity[:, :-1] - self.identity[:, -1:]
        self.flat_identity = outer(self.plane)
        self.flat_contrasts, self.flat_loadings = (
            outer(rows[:, :-1] - rows[:, -1:]) for rows in (self.contrasts, self.loadings)
        )

    def evidence(self, responses: Tensor, covariates: Tensor | None) -> Evidence:
        counts = level_counts(responses, self.items) * self.parameters.item_weights.to(self.dtype).repeat(2)
        if covariates is None:
            measures = seen = responses.new_zeros(responses.shape[0], len(self.centre))
        else:
            centre, noise = self.centre.to(self.dtype), self.parameters.covariate_noise.to(self.dtype)
            measures = (torch.where(covariates.isnan(), centre, covariates) - centre) / noise
            seen = observed(covariates)
        return Evidence(counts, measures, seen, counts.sum(1, keepdim=True), seen.sum(1, keepdim=True))

    def prior(self, n: int) -> Belief:
        """Where EP starts: the prior's mean, with factors of about its spread."""
        concentration = self.parameters.concentration
        mean = (concentration / concentration.sum()).expand(n, -1)
        precision = (concentration.sum() + 1) / mean
        return Belief(mean, mean.new_zeros(n, *self.identity.shape), precision * mean, precision)

    def answers(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each level's probability p: the mean and variance, and the mean had that answer been left out.

        A factor p turns N(μ, v) into mean μ + v/μ and variance v - v²/μ². Solving for μ means that no factor is stored.
        """
        fitted = mean.to(self.dtype) @ self.probs.T
        variance = covariance.flatten(1).to(self.dtype) @ self.contrast_squares.T
        square = fitted * fitted
        root = torch.add(square, variance, alpha=-8).maximum(0.04 * square).sqrt()  # no exact root once p is that vague
        return fitted, variance, torch.lerp(fitted, root, 0.25)

    def residuals(self, evidence: Evidence, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariates' residuals and expected squared residuals (B, W), and each subject's relative precision."""
        residual = (evidence.measures - mean.to(self.dtype) @ self.loadings.T) * evidence.seen
        spread = covariance.flatten(1).to(self.dtype) @ self.loading_squares.T
        squares = torch.addcmul(spread * evidence.seen, residual, residual)
        dof = self.parameters.covariate_dof.to(self.dtype)
        reliability = (dof + evidence.n_seen) / (dof + squares.sum(1, keepdim=True))
        return residual, squares, reliability.clamp(max=_MOST_RELIABILITY)

    def _data_factor(self, evidence: Evidence, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Slope (B, K) and precision on the plane (B, (K - 1)²) of the data's log likelihood at the mean."""
        fitted, _, left_out = self.answers(mean, covariance)
        ratio = evidence.counts / left_out
        slope = ratio @ self.contrasts + evidence.n_answers * (mean @ self.parameters.item_restraint.T)
        precision = (ratio / torch.lerp(fitted, left_out, 2)) @ self.flat_contrasts
        if len(self.centre):
            residual, _, reliability = self.residuals(evidence, mean, covariance)
            weight = reliability * self.parameters.covariate_weight.to(self.dtype)
            restraint = evidence.n_seen * (mean @ self.parameters.covariate_restraint.T)
            slope = slope + weight * (residual @ self.loadings + restraint)
            precision = precision + weight * (evidence.seen @ self.flat_loadings)
        return slope, precision.to(mean.dtype)

    def _sweep(self, evidence: Evidence, belief: Belief, damping: float) -> Belief:
        """Renew the data's factors, and then the prior's."""
        mean, size = belief.memberships(), self.plane.shape[1]
        slope, precision = self._data_factor(evidence, mean, belief.covariance)

        def combined(shift: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
            """The new mean, and the covariance on the plane."""
            total = torch.addmm(precision, diagonal, self.flat_identity).unflatten(1, (size, size))
            inverse = torch.linalg.inv_ex(total).inverse.mT  # symmetric, and contiguous this way round
            step = (inverse * ((slope + shift - diagonal * mean) @ self.plane)[:, None]).sum(2)
            return torch.addmm(mean, step, self.plane.T), inverse

        moved, inverse = combined(belief.shift, belief.precision)
        z, scale = _cavity(moved, inverse.flatten(1) @ self.flat_identity.T, belief.shift, belief.precision)
        shift, diagonal = self.factors.sites(z)
        shift = torch.lerp(belief.shift, shift * scale, damping)
        diagonal = torch.lerp(belief.precision, diagonal * scale * scale + _LEAST_PRECISION, damping)
        moved, inverse = combined(shift, diagonal)
        return Belief(moved, (inverse @ self.plane.T).mT.contiguous() @ self.plane.T, shift, diagonal)

    def infer(self, evidence: Evidence, belief: Belief | None = None, rounds: int = _ROUNDS) -> Belief:
        """Improve `belief`, or start from the prior. A round is two sweeps."""
        belief = self.prior(evidence.counts.shape[0]) if belief is None else belief
        for damping in _DAMPING * rounds:
            belief = self._sweep(evidence, belief, damping)
        return belief


def score(
    state: Mapping[str, Tensor], items: Groups, responses: Tensor, covariates: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Posterior means and covariances from responses (B, D) and covariates (B, W), with NaN for gaps."""
    precise = torch.float32 if responses.device.type == "mps" else torch.float64
    posterior = Posterior(Parameters(*(state[name].to(precise) for name in Parameters._fields)), items, responses.dtype)
    belief = posterior.infer(posterior.evidence(responses, covariates))
    return belief.memberships().to(responses.dtype), belief.covariance.to(responses.dtype)
