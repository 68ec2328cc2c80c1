"""From observations to the spectral estimate, which every estimator starts from.

Algorithm 2 takes two complete matrices. So gaps are filled first, and the views of the covariates are weighed, perhaps
distilled to their scores, and set side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._messages import recording
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations, Part, plain_part
from torchgom.encoding.reference import EarlierPrior
from torchgom.estimators.covariate_scores import TrainingScores, View, learn_scores, views_of
from torchgom.estimators.estimator import Estimate, Parameters, reordered
from torchgom.estimators.factors import as_state, has_factors
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.algorithm_2 import Solution, Spectrum, algorithm_2
from torchgom.estimators.spectral.given import (
    across_platforms,
    beside_given,
    under_profiles,
    with_batch_factors,
    with_factors_under,
)
from torchgom.estimators.spectral.prediction import PROFILE_AXES
from torchgom.families.family import Signal
from torchgom.linalg import ppca
from torchgom.linalg.eigen import descending_eigh, whitening
from torchgom.linalg.matrix import DataMatrix, spans
from torchgom.linalg.ppca import FactorModel
from torchgom.linalg.simplex import best_order
from torchgom.linalg.subjects import Subjects


@dataclass(frozen=True)
class Weighting:
    """How the covariates enter Algorithm 2."""

    weights: tuple[float, ...] = ()
    """The α of each view."""
    distilled: bool = False

    @staticmethod
    def uniform(alpha: float, data: Observations, settings: Settings) -> "Weighting":
        """One α for all the views, which are distilled only if the settings insist."""
        return Weighting((alpha,) * len(data.covariates.views if data.covariates else ()), settings.distill is True)

    @property
    def alpha(self) -> float:
        return max(self.weights, default=0.0)

    @property
    def scales(self) -> tuple[float, ...]:
        """What each view's columns are multiplied by, so that the one weight `alpha` serves them all."""
        return tuple((weight / self.alpha) ** 0.5 if weight else 0.0 for weight in self.weights)

    def at(self, alpha: float) -> "Weighting":
        """With the same ratios between the views."""
        return Weighting(tuple(alpha * (weight / self.alpha) for weight in self.weights), self.distilled)


@dataclass(frozen=True)
class Distilled:
    """A view's scores, as columns for Algorithm 2."""

    columns: Tensor
    """(N, T + 1): the scores times `mixing` and a constant, all times `unit`. NaN for a subject who lacks the view."""
    mixing: Tensor
    unit: float
    """The best score is given as much variance as it explains in the view, so that α keeps its meaning."""


@dataclass(frozen=True)
class Pilot:
    """The fit without covariates, and what each view predicts of it. The search for α and distilling both need it."""

    known: Known
    """With the features' factors, if the responses have any."""
    signal: Signal
    factors: FactorModel | None
    responses: DataMatrix
    """The signal with its gaps filled."""
    solution: Solution
    views: list[View]
    scores: list[TrainingScores]
    distilled: list[Distilled]


@dataclass(frozen=True)
class Start(Estimate):
    """The spectral estimate."""

    pure_subjects: list[int] = field(kw_only=True)
    spectrum: Spectrum | None = field(kw_only=True)
    """The first is empty and this is None if all the profiles were known, so that no vertex was searched for."""
    earlier_prior: EarlierPrior | None = field(default=None, kw_only=True)
    """If Θ is that of an earlier fit with a prior."""


def fit_pilot(data: Observations, k: int, settings: Settings) -> Pilot:
    data = replace(data, responses=with_batch_factors(data.responses, k, settings))
    signal = settings.response_family.signal(data.responses)
    factors = factors_for_gaps(signal, data, k, settings.seed)
    (responses,), _ = complete([signal.responses], factors)
    solution = algorithm_2([responses], k, 0.0, settings.steps, settings.eps, signal)
    views = views_of(data.covariates)
    scores = [learn_scores(view, solution.memberships, required=settings.distill is True) for view in views]
    distilled = [_distil(view, own, solution.memberships) for view, own in zip(views, scores, strict=True)]
    return Pilot(data.responses.known, signal, factors, responses, solution, views, scores, distilled)


def fit_start(
    data: Observations,
    k: int,
    settings: Settings,
    weighting: Weighting,
    pilot: Pilot | None = None,
    *,
    search_again: bool = False,
) -> Start:
    """The paper's estimate, with M for the covariates as they were given. A `pilot` saves work that it has done."""
    if (given := data.responses.known.profiles) is not None and given.shape[1] == k:
        return start_from(data, given, settings)
    if pilot is None and weighting.distilled and weighting.alpha:
        pilot = fit_pilot(data, k, settings)
    responses = replace(data.responses, known=pilot.known) if pilot else with_batch_factors(data.responses, k, settings)
    data = replace(data, responses=responses)
    signal = pilot.signal if pilot else settings.response_family.signal(data.responses)
    factors = pilot.factors if pilot else factors_for_gaps(signal, data, k, settings.seed)

    # The matrices. Covariates that are used help to fill the responses' gaps.
    used = covariates_as_used(data, weighting, pilot.distilled if pilot else [])
    parts = [signal.responses, signal.beside(used)] if used else [signal.responses]
    matrices, filling = ([pilot.responses], factors) if pilot and not used else complete(parts, factors)
    described = None
    if data.covariates is not None and used is not data.covariates:
        described = covariates_filled(signal.responses, signal.beside(data.covariates), factors)

    known = pilot.solution.responses if pilot and matrices[0] is pilot.responses else None
    solution = algorithm_2(
        matrices,
        k,
        weighting.alpha,
        settings.steps,
        settings.eps,
        signal,
        responses=known,
        described=described,
        search_again=search_again,
    )

    if given is not None:
        if has_factors(responses):
            responses, item_probs = across_platforms(responses, signal, solution.item_probs, settings)
        else:
            item_probs = beside_given(signal, given, solution.item_probs, settings.eps)
        start = start_from(replace(data, responses=responses), item_probs, settings)
        return replace(start, spectrum=solution.spectrum, views=pilot.views if pilot else None)

    # What scores a new subject: its covariates are used, and its gaps filled, as the training subjects' were.
    if filling is None or not any(part.gaps for part in parts):
        filling = _implied_factors(signal, matrices, solution, as_given=described is None)
    state = signal.scoring_state({"weights": solution.weights, "bias": solution.bias} | filling._asdict())
    for at, scale in enumerate(weighting.scales if described is not None else ()):
        if scale and pilot and weighting.distilled:
            state[f"mixing_{at}"], scale = pilot.distilled[at].mixing, scale * pilot.distilled[at].unit
        if scale:
            state[f"scale_{at}"] = data.subjects.zeros(1) + scale
    views = data.covariates.views if data.covariates else ()
    return Start(
        solution.memberships,
        Parameters(data.responses.groups, solution.item_probs, state | as_state(responses), views=views),
        solution.covariate_means,
        views=pilot.views if pilot else None,
        covariate_scores=pilot.scores if pilot else None,
        pure_subjects=solution.pure_subjects,
        spectrum=solution.spectrum,
    )


def start_from(data: Observations, item_probs: Tensor, settings: Settings) -> Start:
    """The estimate with this Θ (D, K), from the responses alone."""
    if data.responses.known.log_factors is None:
        data = replace(data, responses=with_factors_under(data.responses, item_probs, settings))
    own = under_profiles(data, item_probs, settings, is_start=True)
    return Start(own.memberships, own.parameters, own.covariate_means, pure_subjects=[], spectrum=None)


def in_order(start: Start, order: Tensor) -> Start:
    """With its profiles in another order."""
    state = reordered(start.parameters.state, PROFILE_AXES, order)
    return replace(
        start,
        memberships=start.memberships[order],
        parameters=replace(start.parameters, item_probs=start.item_probs[:, order], state=state),
        covariate_means=start.covariate_means[:, order],
        pure_subjects=[start.pure_subjects[at] for at in order.tolist()] if start.pure_subjects else [],
        spectrum=start.spectrum and start.spectrum.in_order(order.tolist()),
    )


def other_start(responses: Part, start: Estimate, settings: Settings) -> Estimate:
    """The estimate from other columns or weights of the same subjects, with its profiles in the order of `start`."""
    subjects, k = responses.matrix.subjects, len(start.memberships)
    with recording([], quiet=True):
        other = fit_start(Observations(responses, None), k, settings, Weighting())
    order = matching_order(start.memberships.nan_to_num(1 / k), other.memberships, subjects)
    parameters = replace(start.parameters, item_probs=other.item_probs[:, order])
    return Estimate(other.memberships[order], parameters, start.covariate_means)


def matching_order(memberships: Tensor, others: Tensor, subjects: Subjects) -> Tensor:
    """For each profile of `memberships` (K, N), that of `others` which covaries most with it, one to one."""
    return best_order(-subjects.inner(*(x - subjects.mean(x).to(x.dtype)[:, None] for x in (memberships, others))))


def sample_size(data: Observations) -> int:
    """How many subjects can stand in for tall data."""
    return max(tuning.LEAST_SAMPLE, tuning.ROWS_A_COLUMN * max(part.matrix.n_cols for part in data.parts))


def factors_for_gaps(signal: Signal, data: Observations, k: int, seed: int) -> FactorModel | None:
    """Probabilistic PCA of the responses, if they or the covariates have gaps. For tall data a sample gives the start.

    Covariates do not shape the factors, so uninformative ones cannot spoil what is filled in.
    """
    if not any(part.gaps for part in data.parts):
        return None
    responses, start = signal.responses, None
    if responses.gaps:
        rows, sample = Observations(responses, None).sample(2 * sample_size(data), seed)
        start = (
            None
            if rows is None
            else ppca.fit_factors(sample.responses.matrix, True, k - 1, tuning.ROUGH_FILLING_TOLERANCE)
        )
    return ppca.fit_factors(responses.matrix, responses.gaps, k - 1, start=start)


def complete(parts: Sequence[Part], factors: FactorModel | None) -> tuple[list[DataMatrix], FactorModel | None]:
    """The responses and any covariates with their gaps filled, and the model of all their columns that did it."""
    matrices, gaps = [part.matrix for part in parts], [part.gaps for part in parts]
    if factors is None or not any(gaps):
        return matrices, factors
    scores = ppca.factor_scores(factors, matrices[:1], gaps[:1])
    if len(parts) > 1:
        factors = factors.beside(ppca.regress_on_factors(matrices[1], gaps[1], scores))
        scores = ppca.factor_scores(factors, matrices, gaps)
    places = zip(matrices, gaps, spans(matrices), strict=True)
    return [ppca.filled(x, factors.columns(at), scores) if lacking else x for x, lacking, at in places], factors


def covariates_filled(responses: Part, covariates: Part, factors: FactorModel | None) -> DataMatrix:
    """With their gaps filled from the responses alone."""
    if factors is None or not covariates.gaps:
        return covariates.matrix
    scores = ppca.factor_scores(factors, [responses.matrix], [responses.gaps])
    return ppca.filled(covariates.matrix, ppca.regress_on_factors(covariates.matrix, True, scores), scores)


def covariates_as_used(data: Observations, weighting: Weighting, distilled: Sequence[Distilled]) -> Part | None:
    """The X of Algorithm 2, for the weight `weighting.alpha`: the views of positive weight, each times its scale."""
    covariates = data.covariates
    if covariates is None or not weighting.alpha:
        return None
    if weighting.distilled:
        views = [DataMatrix.of(view.columns, data.subjects) for view in distilled]
    elif min(weighting.scales) == 1:
        return covariates
    else:
        views = [covariates.matrix.columns(place) for place in covariates.views]
    used = [(view, scale) for view, scale in zip(views, weighting.scales, strict=True) if scale]
    if len(used) == 1:
        return plain_part(used[0][0], covariates.gaps)

    def side_by_side(rows: slice) -> Tensor:
        return torch.cat([view.block(rows) * scale for view, scale in used], dim=1)

    whole = DataMatrix(data.subjects, sum(view.n_cols for view, _ in used), covariates.matrix.dtype, side_by_side)
    return plain_part(whole.resident(), covariates.gaps)


def with_constant(scores: Tensor) -> Tensor:
    """Memberships sum to 1, so a constant is their K-th direction. It would otherwise come from noisy row sums."""
    return pad(scores, (0, 1), value=tuning.DISTILLED_CONSTANT)


def _distil(view: View, scores: TrainingScores, memberships: Tensor) -> Distilled:
    """Turn the scores to their canonical directions with the memberships (K, N), each scaled by its correlation.

    At equal variance, a direction that the view knows nothing of would bring in as much noise as the best has signal.
    """
    subjects, values = view.columns.subjects, scores.scores.values
    size, mixing, unit = values.shape[1], subjects.zeros(values.shape[1], 0), 1.0
    both = torch.cat([values.T, memberships - subjects.mean(memberships).to(values.dtype)[:, None]])
    covariance = subjects.inner(both, both) / subjects.total
    if size:
        own, between = whitening(covariance[:size, :size]), covariance[:size, size:-1]
        theirs = covariance[size:-1, size:-1] + 1e-9 * torch.ones_like(between[0]).diag()
        squares, turn = descending_eigh(own.T @ between @ torch.linalg.inv_ex(theirs).inverse @ between.T @ own)
        mixing = own @ turn * (squares.relu() / squares[:1].clamp(min=1e-300)) ** 0.25
        unit = float((scores.column_covariance @ mixing[:, :1]).norm()) or 1.0
    columns = with_constant(values @ mixing.to(values.dtype)).mul_(unit)
    return Distilled(torch.where(view.present[:, None] > 0, columns, torch.nan), mixing, unit)


def _implied_factors(signal: Signal, matrices: Sequence[DataMatrix], solution: Solution, as_given: bool) -> FactorModel:
    """The probabilistic PCA that a fit to complete data implies. M is that of `matrices` if they are `as_given`."""
    subjects, memberships, (responses, *covariates) = signal.subjects, solution.memberships, matrices
    overlap, centre = subjects.inner(memberships, memberships), subjects.mean(memberships)
    variances, axes = torch.linalg.eigh(overlap / subjects.total - centre.outer(centre))
    root = (axes * variances.clamp(min=0).sqrt())[:, 1:]

    means = signal.means(solution.item_probs)
    mean, loadings = means @ centre, means @ root
    noise = (subjects.mean(responses.row_norms) - mean.square().sum() - loadings.square().sum()) / responses.n_cols
    model = FactorModel(mean, loadings, (1 / noise.clamp(min=1e-4)).expand_as(mean))
    for matrix in covariates:
        means = solution.covariate_means
        if not as_given:
            means = matrix.sum_over_subjects(memberships).T @ torch.linalg.pinv(overlap, hermitian=True)
        gram, mean, loadings = matrix.known_gram, means @ centre, means @ root
        variance = matrix.moments(False)[2] if gram is None else gram.diagonal() / subjects.total - mean.square()
        model = model.beside(
            FactorModel(mean, loadings, 1 / ppca.residual_variance(variance, loadings.square().sum(1)))
        )
    return model
