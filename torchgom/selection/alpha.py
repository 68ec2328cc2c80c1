"""The choice of α: the values to try, the cross-validation a fold at a time, and the smoothed curves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchgom import _tuning as tuning
from torchgom._messages import InputError, recording, warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.estimators.covariate_scores import View
from torchgom.estimators.estimator import Estimator
from torchgom.estimators.spectral.start import Pilot, Weighting, covariates_as_used, fit_pilot, sample_size
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.subjects import over_chance
from torchgom.selection.algorithm_3 import Candidate, algorithm_3, folds_at_once
from torchgom.selection.held_out import relative_gain


@dataclass(frozen=True)
class Curve:
    """The outcome of cross-validation along one grid."""

    alphas: list[float]
    mae: list[list[float]]
    smoothed: list[float]
    score: list[list[float]]
    """These two are the `Errors` of Algorithm 3, with a row for each fold."""
    smoothed_score: list[float]

    def has_at_edge(self, alpha: float) -> bool:
        """Whether a better α may lie beyond the grid. None lies below 0."""
        return len(self.alphas) > 1 and alpha > 0 and alpha in (min(self.alphas), max(self.alphas))


@dataclass(frozen=True)
class Trial:
    """One way to use the covariates, and the values of α to try it at."""

    weighting: Weighting
    alphas: list[float]


@dataclass(frozen=True)
class _Result:
    trial: Trial
    mae: np.ndarray
    score: np.ndarray
    """(folds, A) each."""
    best: float

    @property
    def scores_at_best(self) -> np.ndarray:
        """Each fold's, moved so that their mean lies on the smoothed curve."""
        at = self.trial.alphas.index(self.best)
        return self.score[:, at] - self.score[:, at].mean() + smooth(self.trial.alphas, self.score)[at]


class AlphaSearch:
    """Call `step(0)` to `step(n_steps - 1)`, then `choice()`. Step s scores the fold s % n_folds.

    The first pass tries each view alone. Several views take a second pass together, in the ratios so found. `finished`
    holds the results of the steps taken so far, as plain lists. Putting earlier ones back there skips those steps.
    """

    def __init__(self, data: Observations, k: int, estimator: Estimator, pilot: Pilot) -> None:
        self.k, self.estimator, self.settings = k, estimator, estimator.settings
        self.given = self.settings.alpha if isinstance(self.settings.alpha, list) else None
        self.by_mae = self.given is not None and self.settings.distill is not True
        self.tol = estimator.alpha_tolerance if self.given is None else tuning.MAE_TOLERANCE
        self.n_views, self.n_folds = len(pilot.views), self.settings.n_folds
        self.n_steps = self.n_folds * min(self.n_views, 2)
        self.finished: list[list[float]] = []

        noise = _response_noise(pilot, k)
        self.relevant = [True if self.given else _is_relevant(pilot, at, k) for at in range(self.n_views)]
        self.singles = self._single_views(pilot, noise)
        self.sample = _Sample(data, pilot, _sample_size(data, pilot, noise, k), self.settings.seed)
        self._scored: dict[int, list[float]] = {}

    def step(self, step: int) -> None:
        if step >= len(self.finished):
            self.finished.append(self._score(step))

    def run(self) -> None:
        for step in progress(range(self.n_steps), "Cross-validating alpha"):
            self.step(step)

    def choice(self) -> tuple[Weighting, Curve]:
        """Distilled covariates must do better than the paper's by more than the folds' standard error explains."""
        results = self._results(self.n_steps - 1)
        if not any(self.relevant):
            results = [replace(result, best=0.0) for result in results]
        result, rival = results[0], results[-1]
        gains = result.scores_at_best - rival.scores_at_best
        if rival.best and (not result.best or gains.mean() > 2 * gains.std(ddof=1) / len(gains) ** 0.5):
            result = rival
        alphas = result.trial.alphas
        curve = Curve(alphas, *(x.tolist() for own in (result.mae, result.score) for x in (own, smooth(alphas, own))))
        return result.trial.weighting.at(result.best) if result.best else Weighting((0.0,) * self.n_views), curve

    def _single_views(self, pilot: Pilot, response_noise: float) -> list[Trial]:
        """If all noise were Gaussian and even, the best α would be the ratio of the noise variances."""
        distill, views = self.settings.distill, [at for at, relevant in enumerate(self.relevant) if relevant]
        kinds = [distill is True] if self.given or distill != "auto" else [False, True]
        if not views:  # the curve is still wanted
            kinds, views = kinds[:1], [0]
        trials = []
        for distilled in kinds:
            for at in views:
                noise = pilot.views[at].noise_variance(self.k - 1)
                noise = tuning.DISTILLED_NOISE * pilot.distilled[at].unit ** 2 if distilled else noise
                if distill is True or not distilled or pilot.distilled[at].mixing.numel():
                    weighting = Weighting(tuple(float(own == at) for own in range(self.n_views)), distilled)
                    trials.append(Trial(weighting, self._grid(response_noise / noise)))
        return trials

    def _grid(self, centre: float) -> list[float]:
        """0, and values evenly spaced in log α. Rounding keeps them the same whatever an eigensolver's last digits."""
        below, above, count = self.estimator.alpha_grid
        centre = float(f"{centre:.1e}") if 0 < centre < np.inf else 1.0
        return self.given or [0.0, *(float(f"{x:.2e}") for x in np.geomspace(centre / below, centre * above, count))]

    def _trials(self, step: int) -> list[Trial]:
        """Those of the pass that `step` is in."""
        if step < self.n_folds:
            return self.singles
        trials, singles = [], self._results(0)
        for distilled in dict.fromkeys(result.trial.weighting.distilled for result in singles):
            own = [result for result in singles if result.trial.weighting.distilled == distilled]
            weights = sum(result.best * np.array(result.trial.weighting.weights) for result in own)
            joint = Weighting(tuple(np.array(weights).tolist()), distilled)
            useful = [result.trial for result in own if result.best] or [own[0].trial]
            trials.append(useful[0] if len(useful) == 1 else Trial(joint, self._grid(joint.alpha)))
        return trials

    def _results(self, step: int) -> list[_Result]:
        """Those of the pass that `step` is in."""
        first, trials = step - step % self.n_folds, self._trials(step)
        ends = np.cumsum([len(trial.alphas) for trial in trials])[:-1]
        errors = np.array(self.finished[first : first + self.n_folds]).reshape(self.n_folds, 2, -1).swapaxes(0, 1)
        return [
            _Result(trial, mae, score, best_alpha(trial.alphas, mae if self.by_mae else score))
            for trial, (mae, score) in zip(trials, np.split(errors, ends, axis=2), strict=True)
        ]

    def _score(self, step: int) -> list[float]:
        """The MAE of the trials end to end, and then their scores. The rest of the fold's batch is kept."""
        if step not in self._scored:
            index, size = step % self.n_folds, folds_at_once(self.sample.data, self.k)
            indices = range(self.n_folds)[index - index % size :][:size]
            candidates = [self.sample.candidate(trial.weighting, trial.alphas) for trial in self._trials(step)]
            with recording([], quiet=True):  # warnings about a trial fit would mislead
                errors = algorithm_3(self.sample.data, indices, candidates, self.k, self.settings, self.tol)
            by_fold = ([x.mae for x in own] + [x.score for x in own] for own in zip(*errors, strict=True))
            rows = torch.stack([torch.cat(own) for own in by_fold]).tolist()
            if not np.isfinite(rows).all():
                raise InputError("There are too few responses to cross-validate alpha. Give alpha as one number.")
            self._scored = {step - index + at: row for at, row in zip(indices, rows, strict=True)}
        return self._scored[step]


def begin_search(
    data: Observations, k: int, estimator: Estimator
) -> tuple[Weighting, Pilot | None, AlphaSearch | None]:
    """The weighting, unless there is a search for it. The pilot gives the range to search, and what views distil on."""
    settings, alpha = estimator.settings, None if data.covariates is None else estimator.alpha()
    if data.responses.known.n_given == k:  # α would weigh the covariates in a search for vertices, and there is none
        return Weighting.uniform(alpha if isinstance(alpha, float) else 0.0, data, settings), None, None
    if alpha is None or isinstance(alpha, float):
        pilot = fit_pilot(data, k, settings) if alpha and settings.distill is True else None
        return Weighting.uniform(alpha or 0.0, data, settings), pilot, None
    pilot = fit_pilot(data, k, settings)
    return Weighting(), pilot, AlphaSearch(data, k, estimator, pilot)


def choose_weighting(data: Observations, k: int, estimator: Estimator) -> tuple[Weighting, Pilot | None]:
    """`begin_search`, taken to its end."""
    weighting, pilot, search = begin_search(data, k, estimator)
    if search is None:
        return weighting, pilot
    search.run()
    return search.choice()[0], pilot


class _Sample:
    """The subjects that stand in for tall data. The distillation stays that of all the subjects."""

    def __init__(self, data: Observations, pilot: Pilot | None, size: int, seed: int) -> None:
        data = data.with_known(pilot.known) if pilot else data
        (rows, self.data), self.responses = data.sample(size, seed), pilot.solution.responses if pilot else None
        distilled = pilot.distilled if pilot else []
        self.distilled = distilled if rows is None else [replace(x, columns=x.columns[rows]) for x in distilled]

    def candidate(self, weighting: Weighting, alphas: list[float]) -> Candidate:
        covariates = covariates_as_used(self.data, weighting, self.distilled)
        assert covariates is not None
        return Candidate(covariates, alphas, self.responses if weighting.distilled else None)


def warn_if_covariates_hurt(
    data: Observations, k: int, estimator: Estimator, weighting: Weighting, pilot: Pilot | None
) -> None:
    """At a given α. They must do so by three standard errors, and by more than the vertices' luck explains."""
    settings = estimator.settings
    sample = _Sample(data, pilot, sample_size(data), settings.seed)
    candidates = [sample.candidate(weighting, [0.0, weighting.alpha])]
    with recording([], quiet=True):
        ((errors,),) = algorithm_3(sample.data, range(1), candidates, k, settings, tuning.ROUGH_FOLD_TOLERANCE)
    gain, error = relative_gain(sample.data.subjects, errors.by_subject[1], errors.by_subject[0])
    if -gain > max(3 * error, tuning.HARM):
        warn(
            f"The covariates hurt: at alpha = {weighting.alpha:.3g}, the memberships say less of held-out responses "
            'than they do at alpha = 0. Leave alpha and distill at "auto", or leave the covariates out.'
        )


def best_alpha(alphas: list[float], errors: np.ndarray) -> float:
    """The lowest point of the smoothed errors (folds, A)."""
    best, mean = int(smooth(alphas, errors).argmin()), errors.mean(0)
    # The error leaps where the covariates' noise takes over, and LOESS answers a leap with a false dip before it.
    return 0.0 if 0 in alphas and mean[alphas.index(0)] < mean[best] else alphas[best]


def smooth(alphas: Sequence[float], errors: np.ndarray) -> np.ndarray:
    """The mean error after LOESS (degree 2, span 0.75), in α or log α, whichever spaces the grid more evenly.

    On a log scale α = 0 keeps its own error, as does every point of a grid too short to smooth.
    """
    x, result = np.array(alphas), errors.mean(0)
    if len(x) < tuning.LEAST_FOR_LOESS:
        return result
    logarithmic = _unevenness(np.log(x[x > 0])) < _unevenness(x)
    chosen = x > 0 if logarithmic else x >= 0
    x = np.log(x[chosen]) if logarithmic else x
    if len(x) >= tuning.LEAST_FOR_LOESS:
        from skmisc.loess import loess

        fit = loess((x - x.min()) / np.ptp(x), result[chosen], span=0.75, degree=2)
        try:
            fit.fit()
        except ValueError:  # a grid so bunched that a local quadratic is singular
            return result
        result[chosen] = fit.outputs.fitted_values
    return result


def _unevenness(x: np.ndarray) -> float:
    steps = np.diff(np.sort(x))
    return float(steps.std() / steps.mean())


def _response_noise(pilot: Pilot, k: int) -> float:
    """The variance of an entry about the responses' K leading directions."""
    matrix, explained = pilot.responses, sum(pilot.solution.spectrum.eigenvalues[:k]) / pilot.responses.subjects.total
    squares, spare = float(matrix.subjects.mean(matrix.row_norms)), matrix.n_cols - k
    return (
        max((squares - explained) / spare, 1e-3 * squares / matrix.n_cols)
        if spare > 0
        else squares / (2 * matrix.n_cols)
    )


def _sample_size(data: Observations, pilot: Pilot, noise: float, k: int) -> int:
    """Enough subjects to pin down the K-th direction of the responses, by the rates of the spiked model."""
    size, last = sample_size(data), pilot.solution.spectrum.eigenvalues[k - 1]
    strength = max(last / max(noise * pilot.responses.subjects.total, 1e-300) - 1, 1e-3)
    wanted = 10 * pilot.responses.n_cols * (1 + strength) / strength**2 / size
    return size * min(tuning.MOST_SAMPLE_GROWTH, 2 ** math.ceil(math.log2(max(wanted, 1))))


def _is_relevant(pilot: Pilot, view: int, k: int) -> bool:
    """Any α moves the vertices a little, and so the held-out error. Only a test keeps a useless view out.

    The view's regression asks whether it predicts the memberships found without it. Where the responses are weak those
    are mostly noise, and a view that could mend them would go unnoticed. So its leading directions are tested too.
    """
    predicts = pilot.scores[view].log_bayes_factor > tuning.LOG_BAYES_FACTOR
    return predicts or _leads_with(pilot.views[view], pilot.responses, k - 1)


def _leads_with(view: View, responses: DataMatrix, rank: int) -> bool:
    """Compare the covariance of complete `responses` and `rank` principal components with that under random signs."""
    subjects, dtype, (variances, axes, _) = responses.subjects, responses.dtype, view.components
    if not len(variances):
        return False
    scores = view.standardised.times((axes[:, :rank] * variances[:rank].rsqrt()).T)
    sizes = []
    for signs in subjects.sign_flips(len(scores), dtype):
        flipped = (signs[:, None] * scores).flatten(0, 1)
        flipped -= subjects.mean(flipped).to(dtype)[:, None]
        sizes.append(responses.sum_over_subjects(flipped).view(len(signs), -1).square().sum(1))
    return bool(over_chance(torch.cat(sizes)) > 1)
