"""Models of file formats 1 to 3, restated in the current format. They score as they did.

Where the restatement would change a score, a subclass of the estimator keeps the old way. Refits of formats 1 and 2
start cold.
"""

from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Groups
from torchgom.estimators import covariate_scores, estimator_for
from torchgom.estimators.bayes import Bayes
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Passes, Quadratic
from torchgom.estimators.bayes.quadrature import Points
from torchgom.estimators.covariate_scores import ScoreMap
from torchgom.estimators.estimator import Estimator, Parameters, reordered
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import Spectral
from torchgom.families.categorical import CategoricalLikelihood, Levels
from torchgom.families.counts import Counts, Multinomial
from torchgom.families.likelihood import EVERY_COLUMN, Likelihood, Schedule, State
from torchgom.fitted.storage import below, under
from torchgom.linalg.matrix import observed, outer, precise_dtype
from torchgom.linalg.simplex import on_plane

Tensors = dict[str, Tensor]

_RENAMED = {
    "restraint": "bias_correction",
    "level_worth": "level_trials",
    "summary_loadings": "score_loadings",
    "summary_axes": "score_axes",
    "summary_own": "score_variance",
    "summary_noise": "score_noise",
}
_RENAMED_IN_VIEWS = {"spread": "sd", "factors": "loadings"}
_FOR_REFITS = ("position", "position_axes", "position_concentration", "joint", "points_logs")


def migrated_header(header: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    if header["version"] == 3:  # it may be an older model that was saved again
        return header | {"choices": {"format": 3} | header["choices"]}
    diagnostics = header["facts"]
    if header["version"] == 1:  # they were one flat dictionary, and the curve was tensors
        diagnostics = diagnostics | dict.fromkeys(("spectrum", "convergence", "identification"), diagnostics)
    choices = {"format": header["version"], "quadrature": "_scorer.state.points" in tensors, "weight_scale": 1.0}
    return {"curve": below(tensors, "cv_.")} | header | {"diagnostics": diagnostics, "choices": choices, "shapes": {}}


def migrated_state(header: dict[str, Any], state: Tensors, items: Encoder, covariates: Encoder | None) -> Tensors:
    method, version = header["settings"]["method"], header["version"]
    if version == 3:
        return state
    if method == "bayes":
        return state if version == 1 else _bayes(state, items, header["facts"]["n_subjects"])
    if method == "spectral":
        return _spectral(state, covariates)
    start = below(state, "start_")
    if start and version == 1:  # it scores only subjects with no response
        start["precision"] = start["fallback_precision"]
    return under("start_", _spectral(start, covariates))


def migrated_per_subject(tensors: Tensors) -> Tensors:
    """Format 1 kept the memberships' standard deviations alone. Their correlations are taken for equal."""
    if "membership_sd" not in tensors:
        return tensors
    sd = tensors["membership_sd"]
    k = sd.shape[1]
    return {"covariance": sd[:, :, None] * sd[:, None] * (k * torch.ones_like(sd[0]).diag() - 1) / (k - 1)}


def estimator_of(settings: Settings, choices: dict[str, Any]) -> Estimator:
    """The one that scores a fit with these choices."""
    old: dict[tuple[str, int], type[Estimator]] = {
        ("spectral", 1): _SpectralOfFormat1,
        ("spectral", 2): _SpectralOfFormat2,
        ("bayes", 1): _BayesOfFormat1,
        ("bayes", 2): _BayesOfFormat3,
        ("bayes", 3): _BayesOfFormat3,
    }
    return old.get((settings.method, choices.get("format", 0)), estimator_for)(settings)


def _spectral(state: Tensors, covariates: Encoder | None) -> Tensors:
    """Format 2 had two linear maps of each view: one to distil it, and one for subjects with no response."""
    if covariates is None or "unanswered_slopes" not in state:
        return state
    new = {name: x for name, x in state.items() if not name.startswith(("unanswered_", "centre_", "slopes_"))}
    maps, selections, k = [], [], len(state["bias"])
    for at, place in enumerate(covariates.views.values()):
        centre, slopes = state["unanswered_centre"][place], state["unanswered_slopes"][place]
        projection, one = torch.cat([slopes, state.get(f"slopes_{at}", slopes[:, :0])], dim=1), centre.new_ones(())
        ones, identity = torch.ones_like(centre), torch.ones_like(projection[0]).diag()
        maps.append(ScoreMap(centre, ones, ones.clone(), slopes[:, :0], projection, one, torch.inf * one))
        selections.append(identity[:, :k])
        if f"slopes_{at}" in state:
            new[f"mixing_{at}"] = identity[:, k:]
    prior = {"prior_mean": state["unanswered_mean"], "prior_slopes": torch.cat(selections)}
    return new | prior | covariate_scores.as_state(maps)


def _bayes(state: Tensors, items: Encoder, n_subjects: int) -> Tensors:
    new, concentration = {}, state["concentration"]
    for name, value in state.items():
        view, _, field = name.partition("_")
        if view.startswith("view"):
            new[f"{view}_{_RENAMED_IN_VIEWS.get(field, field)}"] = value
            new[f"{view}_limit"] = value.new_tensor(6.0)
        elif name not in _FOR_REFITS:
            new[_RENAMED.get(name, name)] = value
    new.setdefault("bias_correction", 0 * concentration.diag())
    if "points" not in new:
        drawn = Points.draw(concentration.double(), tuning.MOST_POINTS).as_state(concentration.double(), n_subjects)
        new |= {name: value.to(concentration) for name, value in drawn.items()}
    if "level_shares" not in new:
        return new
    # A level had both the identity link's coefficients and the logit link's, of which one did nothing.
    shares, slopes, upper, lower = (new.pop(f"level_{name}") for name in ("shares", "slopes", "upper", "lower"))
    if not len(slopes):
        return new | {"level_coefficients": shares}
    is_ordered = items.ordered[Levels(items.groups).item]
    ordinal = {"scale": shares[:, 0], "upper": upper, "lower": lower, "is_nominal": (~is_ordered).to(shares)}
    return new | under("level_", ordinal | {"coefficients": torch.where(is_ordered[:, None], slopes, shares)})


class _SpectralOfFormat2(Spectral):
    """It predicted ΠΘᵀ."""

    posterior, expected_responses = Estimator.posterior, Estimator.expected_responses


class _SpectralOfFormat1(_SpectralOfFormat2):
    """A subject with no response had its gaps filled from its covariates, even at α = 0."""

    def memberships(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> Tensor:
        other = replace(parameters, state=parameters.state | {"precision": parameters.state["fallback_precision"]})
        alone, usual = (Spectral.memberships(self, own, responses, covariates) for own in (other, parameters))
        return torch.where(responses.isnan().all(1, keepdim=True), alone, usual)


class _MultinomialOfFormat3(Multinomial):
    """EP started from the prior, and took η's exact variance with no cap and no damping."""

    schedule = Schedule(7, 4, 0.25)
    eta_variance = "exact"

    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        gradient, curvature = super().derivatives(values, eta, None)
        return gradient if variance is None else gradient + curvature * variance / eta, curvature


class _CountsOfFormat3(Counts):
    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        likelihood = super().likelihood(items, item_probs, state)
        return _MultinomialOfFormat3(likelihood.coefficients) if likelihood.normalisers() is None else likelihood


class _BayesOfFormat3(Bayes):
    """Format 2's too. Only counts were scored in another way."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if isinstance(self.family, Counts):
            self.family = _CountsOfFormat3()


class _BayesOfFormat1(Bayes):
    """Its covariates were Mπ plus Student-t noise, with a scale for each subject."""

    def posterior(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        precise, dtype, levels = precise_dtype(responses.device), responses.dtype, Levels(parameters.items)
        parameters = parameters.to(precise)
        state, probs = parameters.state, levels.complete(parameters.item_probs.T).T
        trials = torch.cat([state["item_weights"], state["item_weights"][levels.binary]])
        likelihood, ep = CategoricalLikelihood(levels, probs, trials), DirichletEP(state["concentration"])
        values, passes = likelihood.values(responses), Passes(likelihood, dtype)

        centre, noise, dof = state["covariate_means"].mean(1), state["covariate_noise"], state["covariate_dof"]
        given = centre.new_full((len(values), len(centre)), torch.nan) if covariates is None else covariates.to(precise)
        seen, standardised = observed(given), (torch.where(given.isnan(), centre, given) - centre) / noise
        loadings = (state["covariate_means"] - centre[:, None]) / noise[:, None]
        precision, n_seen = seen @ outer(on_plane(loadings)), seen.sum(1, keepdim=True)

        def approximate(mean: Tensor, covariance: Tensor | None) -> Quadratic:
            assert covariance is not None
            residuals = (standardised - mean @ loadings.T) * seen
            squares = residuals.square().sum(1, keepdim=True) + (covariance * precision).sum(1, keepdim=True)
            weight = ((dof + n_seen) / (dof + squares)).clamp(max=10.0) * state["covariate_weight"]
            gradient = weight * (residuals @ loadings + n_seen * (mean @ state["covariate_restraint"].T))
            gradient = gradient + values.sum(1, keepdim=True) * (mean @ state["item_restraint"].T)
            rest = Quadratic.at(mean, on_plane(gradient), weight * precision)
            return passes.by_subject(values, mean, covariance).plus(rest)

        posterior = ep.propagate(ep.prior(values.shape[0]), approximate, likelihood.schedule)
        return posterior.memberships.to(dtype), ep.covariance(posterior).to(dtype)

    def log_prob(self, *_: Any) -> NoReturn:
        raise InputError("This model is of file format 1, which has no marginal likelihood. Fit it again.")

    def tilted_posterior(self, *_: Any) -> NoReturn:
        raise InputError("This model is of file format 1, which takes no prior_logits. Fit it again.")

    total_covariance = Estimator.total_covariance

    def with_profiles(self, parameters: Parameters, item_probs: Tensor, order: Tensor) -> Parameters:
        axes = {"concentration": (0,), "covariate_means": (1,), "covariate_restraint": (0, 1), "item_restraint": (0, 1)}
        return replace(parameters, item_probs=item_probs, state=reordered(parameters.state, axes, order))
