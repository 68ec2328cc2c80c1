"""The estimator of Xu and Gu. `algorithm_2` is the paper's listing, and `start` takes any data to it."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations
from torchgom.estimators import covariate_scores
from torchgom.estimators.covariate_scores import CovariateScores, read_scores, read_views
from torchgom.estimators.estimator import Estimate, Estimator, Parameters, Words, reordered
from torchgom.estimators.factors import with_factors_of
from torchgom.estimators.spectral import prediction
from torchgom.estimators.spectral.given import predicted_memberships, under_profiles
from torchgom.estimators.spectral.start import with_constant
from torchgom.families.likelihood import MEASURED
from torchgom.linalg.ppca import FactorModel
from torchgom.linalg.simplex import project_in_metric, project_to_simplex


class Spectral(Estimator):
    words = Words(
        description="the spectral estimator of Xu and Gu",
        covariates="{distilled} with the weight α = {alpha:.3g}, {chosen}",
        alpha="The weight α says how much the covariates count beside the responses; at 0 they are ignored.",
        remedy='Fit with method="bayes", or try fewer profiles.',
        turn_remedy='Fit with method="auto" or "bayes", whose vertices do not rest on single subjects.',
        bias="takes noisy extremes for its profiles",
    )
    keeps_start = True

    def refine(self, data: Observations, start: Estimate) -> Estimate:
        """The start is the estimate. It lacks only what predictions take."""
        data = replace(data, responses=with_factors_of(start.parameters.state, data.responses))
        if data.responses.known.n_given:
            return under_profiles(data, start.item_probs, self.settings)
        data = replace(data, responses=data.responses.adjusted())
        state = start.parameters.state | prediction.learn_predictor(data, start, self.family, self.settings.seed)
        return Estimate(start.memberships, replace(start.parameters, state=state), start.covariate_means)

    def refit(self, data: Observations, earlier: Estimate) -> Estimate | None:
        """It takes only a fresh start, which is its own Θ and M unless profiles were given."""
        return self.refine(data, earlier) if data.responses.known.n_given else None

    def measures_held_out_error(self, n_responses: int, cross_validated: bool) -> bool:
        return cross_validated or n_responses <= tuning.CHEAP_REFIT

    def memberships(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """The paper's map, after the gaps are filled. Without any response, a regression on the covariates.

        A fit with given profiles has no such map.
        """
        if MEASURED in parameters.state:
            own, kept = self._on_measured(parameters)
            return _of_all_counts(self.memberships(own, responses, covariates), kept)
        state, responses = parameters.state, self.family.adjusted(responses, parameters.state)
        if "weights" not in state:
            used = None if self.settings.alpha == 0 else covariates
            return predicted_memberships(parameters, self.family, responses, used)
        signal = self.family.signal_rows(responses, state)
        scores, rows = read_views(state, covariates, signal), signal
        if covariates is not None and len(state["weights"]) > signal.shape[1]:
            rows = torch.cat([signal, _as_used(parameters, covariates, scores)], dim=1)
        filling = FactorModel(*(state[name] for name in FactorModel._fields))
        points = filling.fill(rows) @ state["weights"] + state["bias"]  # asking for gaps would make the host wait
        if covariates is not None and "prior_slopes" in state:
            expected = prediction.from_covariates(parameters, CovariateScores.beside(scores, signal))
            points = torch.where(signal.isnan().all(1, keepdim=True), expected, points)
        return project_to_simplex(points)

    def posterior(
        self, parameters: Parameters, responses: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        if MEASURED in parameters.state:
            own, kept = self._on_measured(parameters)
            mean, covariance = self.posterior(own, responses, covariates)
            return _of_all_counts(mean, kept), covariance
        like = parameters.item_probs.new_empty(responses.shape[0], 0)
        given = read_scores(parameters.state, covariates, like)
        responses = self.family.adjusted(responses, parameters.state)
        mean, covariance = prediction.best_linear_prediction(parameters, self.family, responses, given)
        if self.family.keeps_sparse and "weights" not in parameters.state:
            return project_in_metric(mean, covariance), covariance
        return project_to_simplex(mean) if self.family.keeps_sparse else mean, covariance

    def _on_measured(self, parameters: Parameters) -> tuple[Parameters, Tensor]:
        """Under the profiles renormalised over the measured features, and c (K,), the share that each keeps."""
        state = dict(parameters.state)
        profiles = parameters.item_probs * state.pop(MEASURED)[:, None]
        kept = profiles.sum(0)
        if "response_log_variance" in state:  # a share's variance grows with the share
            state["response_log_variance"] = state["response_log_variance"] - kept.mean().log()
        order = torch.arange(len(kept), device=kept.device)
        return self.with_profiles(replace(parameters, state=state), profiles / kept, order), kept

    def expected_responses(self, parameters: Parameters, mean: Tensor, covariance: Tensor | None) -> Tensor:
        """About the columns' means, and then made valid. Sparse predictions cannot be, so they stay blends of Θ."""
        if self.family.keeps_sparse:
            return super().expected_responses(parameters, mean, covariance)
        state, item_probs = parameters.state, parameters.item_probs
        linear = torch.addmm(state["response_mean"], mean - state["prior_mean"], item_probs.T)
        if parameters.shift is not None:
            linear = linear + self.likelihood(parameters).mean(mean) - mean @ item_probs.T
        return self.family.into_range(linear, parameters.items, self.settings.eps)

    def with_profiles(self, parameters: Parameters, item_probs: Tensor, order: Tensor) -> Parameters:
        """The map is changed so that each new profile lands where the old one in its place did."""
        state = reordered(parameters.state, prediction.PROFILE_AXES, order)
        if "weights" in state:
            new, old = (self.family.signal_rows(x.T, state) for x in (item_probs, parameters.item_probs[:, order]))
            moved = (new - old) @ state["weights"][: new.shape[1]]
            back = torch.linalg.pinv(torch.ones_like(moved[0]).diag() + moved - moved.mean(1, keepdim=True))
            state |= {"weights": state["weights"] @ back, "bias": state["bias"] @ back}
        if "response_mean" in state:
            shift = (item_probs - parameters.item_probs[:, order]) @ state["prior_mean"]
            state["response_mean"] = state["response_mean"] + shift
        return replace(parameters, item_probs=item_probs, state=state)

    def largest_shapes(self, parameters: Parameters) -> dict[str, tuple[int, ...]]:
        k, n_views = parameters.item_probs.shape[1], len(covariate_scores.maps_of(parameters.state))
        return covariate_scores.largest_shapes(parameters.state, k) | {"prior_slopes": (n_views * (k - 1), k)}


def _of_all_counts(memberships: Tensor, kept: Tensor) -> Tensor:
    """From the profiles' shares of the measured counts, which are proportional to π ∘ c, to π."""
    amounts = memberships / kept
    return amounts / amounts.sum(1, keepdim=True)


def _as_used(parameters: Parameters, covariates: Tensor, scores: Sequence[CovariateScores]) -> Tensor:
    """New subjects' covariates (B, W) as the fit used them. A view with no scale in the state had no weight."""
    state, pieces = parameters.state, []
    for at, place in enumerate(parameters.views):
        if f"scale_{at}" in state:
            piece = covariates[:, place]
            if f"mixing_{at}" in state:
                distilled = with_constant(scores[at].values @ state[f"mixing_{at}"])
                piece = torch.where(piece.isnan().all(1, keepdim=True), torch.nan, distilled)
            pieces.append(piece * state[f"scale_{at}"])
    return torch.cat(pieces, dim=1) if pieces else covariates
