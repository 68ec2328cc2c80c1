"""How well a fit predicts responses that it has not seen. `summed_losses` is the one scorer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, recording
from torchgom._progress import progress
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations, answering
from torchgom.estimators.estimator import Estimator, Parameters
from torchgom.estimators.factors import batch_totals, with_factors_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import Weighting, fit_start
from torchgom.families.counts import probabilities
from torchgom.families.folds import Hidden
from torchgom.families.likelihood import Likelihood
from torchgom.linalg.subjects import Subjects
from torchgom.linalg.tiles import Piece

Loss = Callable[[Hidden, Tensor], Tensor]
"""From a piece and A predictions of its entries, each entry's loss. It is 0 for one that is not held out."""


class Losses(NamedTuple):
    """Sums of M losses of A predictions."""

    by_subject: Tensor
    """(M, A, N)"""
    counts: Tensor
    """(N,): how many responses each subject had held out."""
    by_column: Tensor | None
    column_counts: Tensor | None
    """(M, A, D) and (D,), weighted and across processes, if they were asked for."""

    def means(self, subjects: Subjects) -> Tensor:
        """(M, A): for a response."""
        return subjects.mean(self.by_subject) / subjects.mean(self.counts)


def summed_losses(
    pieces: Iterable[Hidden],
    predict: Callable[[Hidden], Tensor],
    losses: Sequence[Loss],
    subjects: Subjects,
    *,
    by_column: bool = False,
) -> Losses:
    """`predict` gives A predictions of a piece's entries. Sums `by_column` need dense pieces of whole rows."""
    counts, sums, columns = subjects.zeros(subjects.n), None, []
    for hidden in pieces:
        piece, predicted = hidden.piece, predict(hidden)
        terms = [loss(hidden, predicted) for loss in losses]
        sums = subjects.zeros(len(losses), len(predicted), subjects.n) if sums is None else sums
        sums[..., piece.lines] += torch.stack([piece.totals(term) for term in terms])
        counts[piece.lines] += piece.totals(hidden.counts)
        if by_column:
            weights = subjects.row_weights(predicted.dtype, piece.lines)
            columns.append(
                (torch.stack([weights @ term for term in terms]).double(), (weights @ hidden.counts).double())
            )
    assert sums is not None
    of_losses, of_counts = (
        (subjects.all_sum(torch.stack(x).sum(0)) for x in zip(*columns, strict=True)) if columns else (None, None)
    )
    return Losses(sums, counts, of_losses, of_counts)


def per_answer(loss: Callable[[Tensor, Tensor], Tensor], scales: Tensor | None = None) -> Loss:
    """A family's loss, with each answer counted once. With `scales` (D,), it is in the columns' own units."""
    if scales is None:
        return lambda hidden, predicted: loss(hidden.piece.values, predicted).mul_(hidden.weights)
    return lambda hidden, predicted: loss(hidden.piece.values * scales, predicted * scales).mul_(hidden.weights)


def blends(hidden: Hidden, memberships: Tensor, item_probs: Tensor, known: Known) -> Tensor:
    """ΠΘᵀ at a piece's entries, for A fits with the memberships (A, K, N) and the profiles (A, K, D).

    Counts have any factors that are `known`.
    """
    piece = hidden.piece
    if known.log_factors is not None:
        return torch.stack(
            [probabilities(known, x.T, own.T)(piece) for x, own in zip(memberships, item_probs, strict=True)]
        )
    if isinstance(piece.entries, Tensor):
        return memberships[..., piece.lines].mT @ item_probs
    return piece.entries.dots(memberships[..., piece.lines].mT, item_probs.mT)


@dataclass(frozen=True)
class HeldOut:
    """Errors on one fold: of `predict_proba`, after a fit without that fold, and of plain item means."""

    mae: float
    brier: float
    item_means_mae: float
    item_means_brier: float
    by_item: list[list[float]] | None = None
    """For each item: the responses held out, the model's Brier score and that of the item's mean."""
    covariate_gain: list[float] | None = None
    """The share of the loss that knowing the covariates saves, and its standard error."""

    def scores(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("mae", "brier", "item_means_mae", "item_means_brier")}


class HiddenFold:
    """The first fold of the responses, and the data without it. The seed fixes it, so every model is given the same.

    Tall data are sampled, to more subjects if the errors were `requested`.
    """

    def __init__(self, data: Observations, settings: Settings, codebook: Encoder, *, requested: bool) -> None:
        family = settings.response_family
        self.data = data = data.sample(_sample_size(data, family.keeps_sparse, requested), settings.seed)[1]
        (self.fold,), self.subjects = (
            family.folds(data.responses, range(1), settings.n_folds, settings.seed),
            data.subjects,
        )
        with recording([], quiet=True):  # a subject whose few responses are all hidden is no news
            self.training, _ = answering(replace(data, responses=self.fold.training))
        self.means = family.moments(self.training.responses)[0].to(data.responses.matrix.dtype)
        self.known = data.responses.known
        if self.known.batch is not None:  # the model should get no credit for knowing each batch's own means
            by_batch = batch_totals(self.training.responses) + self.means * len(self.means) / 2
            self.known = replace(self.known, log_factors=(by_batch / self.means).log())
        self.scales = codebook.scales(self.means)

    def losses(
        self, estimator: Estimator, parameters: Parameters, *, withhold_covariates: bool = False, by_item: bool = False
    ) -> Losses:
        """Of item means, of `predict_proba`, and perhaps of that with the covariates withheld.

        The losses are the absolute error and the family's own, in the responses' own units. If the covariates are
        withheld, the family's own follows in the units of the fit.
        """
        family, means, rest = estimator.family, self.means, self.fold.training
        given = [self.data.covariates, None][: 1 + withhold_covariates]
        predictions = [_Prediction(estimator, parameters, Observations(rest, covariates)) for covariates in given]

        def predict(hidden: Hidden) -> Tensor:
            everybody = means.new_ones(1, 1, 1).expand(1, 1, self.subjects.n)
            baseline = blends(hidden, everybody, means[None, None], self.known)[0]
            return torch.stack([baseline, *(prediction(hidden) for prediction in predictions)])

        kinds = [per_answer(family.absolute_error, self.scales), per_answer(family.loss, self.scales)]
        kinds += [per_answer(family.loss)] * withhold_covariates
        return summed_losses(self.fold.hidden(), predict, kinds, self.subjects, by_column=by_item)


def trial_fit(data: Observations, k: int, weighting: Weighting, estimator: Estimator) -> Parameters:
    """A fresh fit to part of the data. Its warnings would mislead, and are not shown."""
    with recording([], quiet=True):
        return estimator.trial(data, fit_start(data, k, estimator.settings, weighting))


def held_out_errors(
    data: Observations, k: int, weighting: Weighting, estimator: Estimator, codebook: Encoder, *, requested: bool
) -> HeldOut:
    """Fit again at this K and α without the `HiddenFold`, and predict it.

    Errors that were `requested` come by item too, and with the covariates' gain.
    """
    fold, items = HiddenFold(data, estimator.settings, codebook, requested=requested), data.responses.groups
    parameters = trial_fit(fold.training, k, weighting, estimator)
    is_compared = requested and data.covariates is not None and estimator.alpha() is not None
    by_item = requested and not estimator.family.keeps_sparse and items.count <= tuning.MOST_ITEM_SCORES
    losses, subjects = (
        fold.losses(estimator, parameters, withhold_covariates=is_compared, by_item=by_item),
        fold.subjects,
    )
    (means_mae, mae, *_), (means_brier, brier, *_), *_ = losses.means(subjects).tolist()
    errors = HeldOut(mae, brier, means_mae, means_brier)
    if losses.by_column is not None and losses.column_counts is not None:
        counts = items.sum(losses.column_counts)
        by_model = items.sum(losses.by_column[1, :2]).flip(0) / counts.clamp(min=1e-300)
        errors = replace(errors, by_item=torch.cat([counts[None], by_model]).T.tolist())
    if is_compared:
        errors = replace(errors, covariate_gain=relative_gain(subjects, *losses.by_subject[2, 1:]))
    return errors


def relative_gain(subjects: Subjects, losses: Tensor, rival: Tensor) -> list[float]:
    """The share of the `rival` losses (N,) that `losses` save, and its standard error over the subjects."""
    saved = rival - losses
    gain, total = subjects.mean(torch.stack([saved, rival])).tolist()
    variance = float(subjects.mean(subjects.weigh((saved - gain).square()))) / subjects.total
    return [gain / max(total, 1e-300), variance**0.5 / max(total, 1e-300)]


def log_score(data: Observations, estimator: Estimator, parameters: Parameters, codebook: Encoder) -> float:
    """The mean log probability of a response, predicted from its subject's responses in the other folds."""
    settings, family, subjects = estimator.settings, estimator.family, data.subjects
    scales = codebook.scales(subjects.ones(1, dtype=data.responses.matrix.dtype))

    def of_fold(index: int) -> Tensor:
        (fold,) = family.folds(data.responses, [index], settings.n_folds, settings.seed)
        prediction = _Prediction(estimator, parameters, Observations(fold.training, data.covariates))

        def log_probability(hidden: Hidden, predicted: Tensor) -> Tensor:
            values, covariance = hidden.piece.values, prediction.covariance_of(hidden)
            logs = prediction.likelihood.log_predictive(values, predicted[0], covariance) + family.log_orderings(values)
            return ((logs if scales is None else logs - scales.log()) * hidden.is_held)[None]

        losses = summed_losses(fold.hidden(), lambda hidden: prediction(hidden)[None], [log_probability], subjects)
        return subjects.mean(torch.stack([losses.by_subject[0, 0], losses.counts]))

    totals = torch.stack([of_fold(index) for index in progress(range(settings.n_folds), "Scoring")]).sum(0)
    if not float(totals[1]):
        raise InputError(
            "There is no response to score: all are missing, or have no weight. Pass subjects who answered."
        )
    return float(totals[0] / totals[1])


class _Prediction:
    """`predict_proba`, at the entries of a piece."""

    def __init__(self, estimator: Estimator, parameters: Parameters, data: Observations) -> None:
        parameters, is_sparse = parameters.to(data.responses.matrix.dtype), estimator.family.keeps_sparse
        batches = data.batches(is_sparse, parameters.item_probs.shape[1])
        self.known = known = with_factors_of(parameters.state, data.responses).known
        posteriors = (parameters.by_batch(known.batch_of(rows), estimator.posterior, *own) for rows, *own in batches)
        # Predictions of sparse entries are blends, which take no covariance.
        means, covariances = zip(*((mean, None if is_sparse else rest) for mean, rest in posteriors), strict=True)
        self.likelihood: Likelihood = estimator.likelihood(parameters)
        self.expected = partial(estimator.expected_responses, parameters)
        self.mean, self.covariance = torch.cat(means), None if covariances[0] is None else torch.cat(covariances)

    def covariance_of(self, hidden: Hidden) -> Tensor | None:
        return None if self.covariance is None else self.covariance[hidden.piece.lines]

    def __call__(self, hidden: Hidden) -> Tensor:
        if isinstance(hidden.piece.entries, Tensor):
            return self.expected(self.mean[hidden.piece.lines], self.covariance_of(hidden))
        if self.known.log_factors is not None:
            return self.with_factors(hidden.piece)
        return hidden.piece.dots(self.mean, self.likelihood.coefficients)

    @cached_property
    def with_factors(self) -> Callable[[Piece], Tensor]:
        return probabilities(self.known, self.mean, self.likelihood.profiles())


def _sample_size(data: Observations, keeps_sparse: bool, requested: bool) -> int:
    """As many subjects as hold a set number of entries, and enough for a regression on the covariates."""
    entries = data.responses.stored_a_row() if keeps_sparse else data.responses.matrix.n_cols
    if requested:
        return int(max(2 * tuning.LEAST_SAMPLE, tuning.MOST_REFIT_ENTRIES / max(entries, 1)))
    widest = max(part.matrix.n_cols for part in data.parts)
    wanted = min(tuning.ROWS_A_COLUMN * widest, tuning.MOST_REFIT_ENTRIES / 4 / max(entries, 1))
    return int(max(tuning.LEAST_SAMPLE, wanted, tuning.LEAST_REFIT_ENTRIES / max(entries, 1)))
