"""The slopes of the true memberships on predictors, by a latent regression. docs/effects.md derives it."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, listing, warn
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimator import Parameters
from torchgom.estimators.factors import with_factors_of
from torchgom.estimators.linear_scores import linear_scores, working_model
from torchgom.families import Family
from torchgom.fitted.fit import Fit
from torchgom.fitted.predictors import Predictors
from torchgom.fitted.resampling import replicates
from torchgom.fitted.survey_design import Design, Sandwich, critical_value
from torchgom.linalg.ppca import FactorModel
from torchgom.linalg.simplex import contrasts
from torchgom.linalg.subjects import Subjects


def effects_table(data: Observations, fit: Fit, predictors: Predictors, design: Design, level: float) -> pd.DataFrame:
    """A row for each term and profile. `data` carries the weights of the fit, and `predictors` those of the slopes."""
    subjects, k, family, bias = data.subjects, fit.n_profiles, fit.family, fit.estimator.words.bias
    if bias and fit.origins.n_given < k:
        warn(
            f'method="{fit.settings.method}" {bias}, which biases the effects, mostly toward zero, so their intervals '
            'cover too seldom. Fit with method="bayes" to report them.'
        )
    profiles, plane = _linear_profiles(family, fit.estimate().parameters), contrasts(k, subjects.device)
    precision = working_model(family, data.responses.groups, profiles, subjects.zeros(k) + 1 / k).precision

    def regression(parameters: Parameters, order: Tensor | slice) -> _Regression:
        theta = _linear_profiles(family, parameters)[:, order]
        responses = with_factors_of(parameters.state, data.responses)
        model = FactorModel(theta.mean(1), theta @ plane, precision)
        return _Regression(*linear_scores(model, responses.adjusted()), predictors, subjects)

    fitted = regression(fit.estimate().parameters, slice(None))
    known, by_term = fitted.sandwich(design)
    if lone := [name for name, degrees in zip(predictors.names, by_term.tolist(), strict=True) if np.isnan(degrees)]:
        unit = "subject" if design.cluster is None else "subject or cluster"
        warn(
            f"No interval can be had for {listing(lone)}: one {unit} alone holds that value, or the level that it is "
            "compared with, so nothing measures its error. Merge rare levels, or make a common one the first."
        )
    influence, given_profiles, moved = fitted.influence(), [], []
    for replicate in replicates(data, fit, design, tuning.EFFECT_REPLICATES):
        given_profiles.append(subjects.all_sum(replicate.factors.double() @ influence))
        moved.append(regression(replicate.estimate.parameters, replicate.order).slopes)
    variance, degrees = _combined(known, by_term.repeat_interleave(k), given_profiles, moved)
    estimate, se = fitted.slopes.cpu().numpy(), torch.where(degrees.isnan(), torch.nan, variance.sqrt()).cpu().numpy()
    margin = critical_value(level, degrees.cpu().numpy()) * se
    table = pd.DataFrame(
        {
            "predictor": np.repeat(predictors.names, k),
            "profile": fit.names * len(predictors.names),
            **{"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin},
        }
    )
    table.attrs |= {"steps": predictors.steps, "profiles": fit.names}
    return table


def _linear_profiles(family: Family, parameters: Parameters) -> Tensor:
    """Θ, or under a curved link the Θ whose blends are nearest to the model's means over the fitted prior.

    What is left over is then uncorrelated with the memberships, and so adds next to nothing to a slope.
    """
    if family.is_linear:
        return parameters.item_probs
    points, masses = parameters.state["points"], parameters.state["log_masses"].exp()
    means = family.likelihood(parameters.items, parameters.item_probs, parameters.state).mean(points)
    return torch.linalg.solve(points.T * masses @ points, points.T * masses @ means).T


class _Regression:
    """Solves Σ w z ⊗ (cE + I)⁻¹(s - IBz) = 0 for B, where E is the identity and 1/c the variance of a uniform π.

    Where all subjects answered the same items, that is least squares on the unbiased I⁻¹s. Otherwise a subject counts
    by its reliability, so that one with few answers does no harm.
    """

    def __init__(self, scores: Tensor, information: Tensor, predictors: Predictors, subjects: Subjects) -> None:
        size, terms, information = scores.shape[1], predictors.values, information.expand(len(scores), -1, -1)
        prior = (size + 1) * (size + 2) * torch.eye(size, dtype=terms.dtype, device=terms.device)
        both = torch.linalg.solve(information + prior, torch.cat([scores[..., None], information], 2))
        self.predictors, self.plane = predictors, contrasts(size + 1, terms.device)
        self.shrunk, self.reliability = both[..., 0], both[..., 1:]
        self.weighted = terms * predictors.weights[:, None]
        width = terms.shape[1]
        system = subjects.zeros(width, width * size * size)
        for rows in subjects.chunks(system.shape[1], least=64):
            system += self.weighted[rows].T @ (terms[rows, :, None, None] * self.reliability[rows, None]).flatten(1)
        system = subjects.all_sum(system).view(width, width, size, size).transpose(1, 2).reshape(width * size, -1)
        self.inverse, singular = torch.linalg.inv_ex(system)
        if singular or not self.inverse.abs().max() * system.abs().max() < 1e10:
            raise InputError("The responses cannot tell the profiles apart, so no effect exists. Fit fewer profiles.")
        self.coefficients = self.inverse @ subjects.all_sum(self.weighted.T @ self.shrunk).flatten()
        self.slopes = self._in_own_units(self.coefficients)

    def influence(self) -> Tensor:
        """(N, P·K): each subject's part in the error of the slopes, given Θ."""
        return (self.weighted[:, :, None] * self._residuals()[:, None]).flatten(1) @ self._in_own_units(self.inverse.T)

    def sandwich(self, design: Design) -> Sandwich:
        """The slopes' variances (P·K,) given Θ, and each term's degrees of freedom (P,).

        For its leverage, a subject counts by its weight times its mean reliability.
        """
        terms, weights = self.predictors.values, self.predictors.weights
        root = (weights * self.reliability.diagonal(dim1=1, dim2=2).mean(1)).relu().sqrt()[:, None]
        values, axes = torch.linalg.eigh(design.subjects.all_sum((terms * root).T @ (terms * root)))
        to_basis, from_basis = axes * values.rsqrt(), axes * values.sqrt()
        residuals = torch.where(root > 0, weights[:, None] * self._residuals() / root, 0)
        bread = from_basis.T @ self._in_own_units(self.inverse.T).view(len(axes), -1)
        return design.sandwich(terms * root @ to_basis, residuals, bread.view(len(self.inverse), -1), to_basis.T[:, 1:])

    def _residuals(self) -> Tensor:
        expected = self.predictors.values @ self.coefficients.view(-1, self.plane.shape[1])
        return self.shrunk - (self.reliability @ expected[..., None])[..., 0]

    def _in_own_units(self, coefficients: Tensor) -> Tensor:
        """(..., (1 + P)(K - 1)) to (..., P·K)."""
        slopes = coefficients.unflatten(-1, (-1, self.plane.shape[1]))[..., 1:, :]
        return (slopes @ self.plane.T / self.predictors.scales[:, None]).flatten(-2)


def _combined(known: Tensor, degrees: Tensor, given: list[Tensor], moved: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The variance of a slope, and its degrees of freedom by Satterthwaite's rule.

    A replicate's error is the sum of that `given` Θ, whose variance is `known`, and of how far its own Θ `moved` the
    slope. The second is split into a multiple of the first and a remainder, so that few replicates suffice.
    """
    first, second = (values - values.mean(0) for values in map(torch.stack, (given, moved)))
    multiple = (first * second).sum(0) / first.square().sum(0).clamp(min=1e-300)
    shared, own = known * (1 + multiple).square(), (second - multiple * first).square().sum(0) / (len(first) - 2)
    total = (shared + own).clamp(min=1e-150)
    inverse_degrees = (total.square() / degrees + (own.square() + 2 * shared * own) / (len(first) - 2)) / total.square()
    return total, 1 / inverse_degrees
