"""Whether the profiles would come back in another sample: fresh fits to two halves of the subjects, compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, profiles_in_words
from torchgom.encoding.observations import Observations
from torchgom.estimators.estimator import Estimator, Parameters, Words
from torchgom.estimators.spectral.start import Weighting
from torchgom.linalg.eigen import whitening
from torchgom.linalg.simplex import best_order
from torchgom.linalg.subjects import Subjects
from torchgom.selection.held_out import trial_fit


class Split(NamedTuple):
    """What one pair of halves showed."""

    correlation: list[float]
    with_fit: list[float]
    canonical: list[float]


@dataclass(frozen=True)
class Stability:
    """Both halves' fits score all the subjects. Their profiles are matched, and their memberships correlated."""

    correlation: list[float]
    lowest: list[float]
    """For each profile, the mean and the least over the splits."""
    canonical: list[float]
    """The K - 1 canonical correlations, in descending order. They do not change as the simplex turns."""
    n_splits: int
    n_subjects: int
    """How many were split. Large data may have been sampled."""
    with_fit: list[float]
    """For each profile, the halves' mean correlation with the fit to all the subjects."""

    @staticmethod
    def of(splits: Sequence[Split], n_subjects: int) -> "Stability":
        correlation, with_fit, canonical = (np.mean(values, 0).tolist() for values in zip(*splits, strict=True))
        lowest = np.min([split.correlation for split in splits], 0).tolist()
        return Stability(correlation, lowest, canonical, len(splits), n_subjects, with_fit)

    @property
    def replicates(self) -> list[bool]:
        """For each profile, whether the halves agree with each other, and with the fit."""
        return [min(both) >= tuning.STABLE for both in zip(self.correlation, self.with_fit, strict=True)]

    @property
    def is_stable(self) -> bool:
        return all(self.replicates)

    @property
    def replicating_profiles(self) -> int:
        """One more than the number of dimensions that replicate."""
        return 1 + sum(value >= tuning.STABLE for value in self.canonical)

    def warning(self, words: Words, titles: list[str]) -> str | None:
        """Which profiles do not replicate, the cause and the remedy."""
        if self.is_stable:
            return None
        k, fewer = len(self.correlation), self.replicating_profiles
        values, between = self.correlation, "fresh fits to two halves of the subjects"
        if min(values) >= tuning.STABLE:
            values, between = self.with_fit, "this fit and fresh fits to halves of the subjects"
        weak = [title for title, replicates in zip(titles, self.replicates, strict=True) if not replicates]
        which = f"{profiles_in_words(weak)} {'does' if len(weak) == 1 else 'do'}"
        finding = (
            f"{which} not replicate: between {between}, the memberships correlate as little as {min(values):.2f}, "
            f"where {tuning.STABLE} is wanted."
        )
        if fewer == k:
            return (
                f"{finding} The cause is a simplex that can turn: the halves find the same {k - 1} dimensions, but put "
                f"the vertices elsewhere in them. That matters little to predictions, but do not interpret single "
                f"profiles. {words.turn_remedy}"
            )
        remedy = f"Try n_profiles={fewer}, or" if fewer > 1 else "Do not interpret them, or"
        return (
            f"{finding} The cause is too many profiles for these data: the halves agree on only {fewer - 1} of the "
            f"{k - 1} dimensions. {remedy} add subjects or items."
        )


class SplitHalves:
    """The seed fixes the halves, so every model is given the same."""

    def __init__(self, data: Observations, seed: int, clusters: np.ndarray | None = None, *, bounded: bool) -> None:
        """`clusters` (N,) are numbers from 0, alike in all processes. If `bounded`, large data are sampled."""
        rows, self.data = data.sample(tuning.STABILITY_SAMPLE, seed) if bounded else (None, data)
        self.clusters, self.seed = clusters if rows is None or clusters is None else clusters[rows.cpu().numpy()], seed

    def split(
        self, number: int, k: int, weighting: Weighting, estimator: Estimator, fitted: Tensor | None = None
    ) -> Split:
        """In the order of the `fitted` memberships (K, N), or else of the first half's."""
        halves = _halves(self.data, self.clusters, np.random.default_rng([self.seed % 2**64, 13, number]), k)
        first, second = (self.memberships(estimator, trial_fit(half, k, weighting, estimator)) for half in halves)
        return _compared(first, second, first if fitted is None else fitted, self.data.subjects)

    def memberships(self, estimator: Estimator, parameters: Parameters) -> Tensor:
        """(K, N), as for new subjects."""
        data, dtype, k = self.data, self.data.responses.matrix.dtype, parameters.item_probs.shape[1]
        parameters, result = parameters.to(dtype), data.subjects.empty(k, data.subjects.n, dtype=dtype)
        for rows, responses, covariates in data.batches(estimator.family.keeps_sparse, k):
            batch = data.responses.known.batch_of(rows)
            result[:, rows] = parameters.by_batch(batch, estimator.memberships, responses, covariates).T
        return result.nan_to_num_(1 / k)


class TooFewToSplitError(InputError):
    """A half has no more subjects than profiles."""


def _halves(data: Observations, clusters: np.ndarray | None, rng: np.random.Generator, k: int) -> list[Observations]:
    subjects = data.subjects
    units = subjects.positions().cpu().numpy() if clusters is None else clusters
    count = int(subjects.all_max(subjects.zeros(1) + int(units.max()))) + 1
    weights, in_first = subjects.row_weights(torch.float64), rng.permutation(count)[units] % 2
    first = weights * weights.new_tensor(in_first)
    if clusters is None and subjects.own_weights is None and float(subjects.largest(weights)) > 1:
        from scipy.stats import binom  # the weights count repeated rows, which are dealt out one by one

        first = weights.new_tensor(binom.ppf(rng.random(count)[units], weights.cpu().numpy().round(), 0.5).clip(0))
    if (least := min(int(subjects.all_sum((own > 0).sum())) for own in (first, weights - first))) <= k:
        raise TooFewToSplitError(
            f"Stability cannot be measured: a half of the {'subjects' if clusters is None else 'clusters'} has only "
            f"{least} subjects, for {k} profiles. It needs more subjects than profiles."
        )
    return [_with_weights(data, own) for own in (first, weights - first)]


def _with_weights(data: Observations, weights: Tensor) -> Observations:
    """The rows of positive weight. A process that has none keeps one, at no weight."""
    subjects, rows = data.subjects, weights.nonzero()[:, 0]
    is_plain = subjects.weights is None and not subjects.any_process(not len(rows))
    rows = rows if len(rows) else rows.new_zeros(1)
    half = Subjects(len(rows), subjects.device, sharded=subjects.sharded)
    half.n_whole = subjects.n_total
    if not is_plain:
        own_weights = None if subjects.own_weights is None else subjects.own_weights[rows]
        half = half.weighted(weights[rows].to(data.responses.matrix.dtype), own_weights)
    return data.take(rows, half)


def _compared(first: Tensor, second: Tensor, fitted: Tensor, subjects: Subjects) -> Split:
    """All three are (K, N). A profile that does not vary correlates with nothing."""
    k, together = len(first), torch.cat([first, second, fitted])
    together -= subjects.mean(together).to(together.dtype)[:, None]
    covariance = (subjects.inner(together, together) / subjects.total).cpu()
    scale = covariance.diagonal().clamp(min=1e-10).rsqrt()
    correlation = (covariance * scale.outer(scale)).clamp(-1, 1).view(3, k, 3, k).transpose(1, 2)

    # Pair the halves' profiles, and give each pair to a profile of the fit.
    partner = best_order(-correlation[0, 1])
    with_fit = (correlation[2, 0] + correlation[2, 1][:, partner]) / 2
    own = best_order(-with_fit)

    # The last membership follows from the others.
    blocks = covariance.view(3, k, 3, k).transpose(1, 2)[..., :-1, :-1]
    canonical = torch.linalg.svdvals(whitening(blocks[0, 0]).T @ blocks[0, 1] @ whitening(blocks[1, 1])).clamp(max=1)
    canonical = (canonical.tolist() + [0.0] * k)[: k - 1]
    return Split(correlation[0, 1][own, partner[own]].tolist(), with_fit[:, own].diagonal().tolist(), canonical)
