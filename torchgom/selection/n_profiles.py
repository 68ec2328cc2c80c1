"""The choice of K: Horn's parallel analysis, and held-out error for the values around its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchgom._messages import warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations, Part
from torchgom.encoding.scanning import moments
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion
from torchgom.linalg import hashing
from torchgom.linalg.gram import Gram
from torchgom.linalg.matrix import DataMatrix
from torchgom.selection.held_out import held_out_errors

MOST_COMPONENTS = 48
_QUANTILE_95 = 1.645
_NULL_BUDGET = 2e10
"""Multiplications to spend on null replicates, of which there are 5 to 200."""


@dataclass(frozen=True)
class ParallelAnalysis:
    n_profiles: int
    eigenvalues: list[float]
    thresholds: list[float]
    from_covariates: bool
    """Whether the count includes components that show only with the covariates."""


@dataclass(frozen=True)
class ErrorAtK:
    n_profiles: int
    mae: float
    brier: float


class _Whitened:
    """A part's columns, centred and scaled so that unrelated variables have an identity correlation matrix.

    An indicator is divided by the root of its mean, as in correspondence analysis. The levels of one item then add
    no component of their own.
    """

    def __init__(self, part: Part, seed: int) -> None:
        self.part, self.seed, self.subjects = part, seed, part.matrix.subjects
        count, mean, variance = moments(part.matrix, part.gaps)
        spread = torch.where(part.groups.sizes() > 1, _level_shares(part, mean), variance)
        centre = mean.to(part.matrix.dtype)
        scale = torch.where(spread > 0, spread.rsqrt(), 0).to(centre.dtype)
        self.unit = part.matrix.map(lambda block, _: (block - centre) * scale).resident()
        self.by_count = count.clamp(min=1).rsqrt().to(centre.dtype)
        self.limit = min(MOST_COMPONENTS, part.matrix.n_cols - 1, self.subjects.n_total - 2)
        cost = self.subjects.n_total * part.matrix.n_cols * 200
        self.n_replicates = int(min(200, max(5, _NULL_BUDGET / cost)))

    def filled(self, rank: int) -> DataMatrix:
        """With gaps filled by `rank` factors. Left at zero, a booklet design shows one factor once per booklet."""
        matrix = self.unit
        if self.part.gaps and rank:
            halved = matrix.map(lambda block, _: block / 2)  # the factor model expects the spread of responses
            data = Observations(Part(halved, self.part.groups, True), None)
            (matrix,) = completion.complete(data, completion.learn(data, rank, tol=1e-3))
            return matrix.map(lambda block, _: 2 * block * self.by_count).resident()
        return matrix.map(lambda block, _: block.nan_to_num(0) * self.by_count).resident()

    def thresholds(self, statistic: Callable[[DataMatrix], Tensor]) -> Tensor:
        """The statistic's 95% point when each answer's sign is flipped at random.

        Flipping breaks every tie between variables, and keeps the gaps, the weights and each item's indicators.
        """
        matrix, rows, found = self.filled(0), hashing.keys(self.subjects.positions(), self.seed, 3), []
        for replicate in progress(range(self.n_replicates), "Parallel analysis"):
            columns = hashing.keys(self.part.groups.index, self.seed, 4, replicate)
            flipped = matrix.map(partial(_flipped, rows, columns))
            found.append(statistic(flipped))
        spread, mean = torch.std_mean(torch.stack(found), dim=0)
        return mean + _QUANTILE_95 * spread

    def components(self) -> tuple[int, list[float], float]:
        """How many eigenvalues exceed the largest that chance gives, the leading eigenvalues, and that threshold.

        Horn compares the k-th with the k-th by chance. That overcounts: behind the true components stands the
        largest eigenvalue of the noise, not a later one.
        """
        if self.limit < 1:
            return 0, [], 0.0
        threshold, count = float(self.thresholds(partial(_leading, count=1))), 0
        values: list[float] = []
        while count < self.limit:
            if self.part.gaps or count == len(values):
                values[count:] = _leading(self.filled(count), min(count + 10, self.limit)).tolist()[count:]
            if values[count] <= threshold:
                break
            count += 1
        return count, values, threshold


def _flipped(row_keys: Tensor, column_keys: Tensor, block: Tensor, rows: slice) -> Tensor:
    return block * (row_keys[rows, None] * column_keys).sign()


def _level_shares(part: Part, mean: Tensor) -> Tensor:
    """How common each level is, in the squared units of its indicator column, which may be centred and scaled."""
    subjects = part.matrix.subjects
    ends = subjects.zeros(2, part.matrix.n_cols) - torch.inf
    for _, block in part.matrix.blocks() if not part.groups.all_single else ():
        ends = ends.maximum(torch.stack([-block, block]).nan_to_num(-torch.inf).amax(1))
    below, high = subjects.all_max(ends)
    return ((mean + below) * (high + below)).nan_to_num(0, 0, 0)


def _leading(matrix: DataMatrix, count: int) -> Tensor:
    gram = Gram([matrix])
    if gram.columns is not None:
        return torch.linalg.eigvalsh(gram.columns).flip(0)[:count]
    return _eigenpairs(gram, count)[0]


def _eigenpairs(gram: Gram, count: int) -> tuple[Tensor, Tensor]:
    pairs = gram.eigenpairs(gram.subjects.zeros(1, gram.subjects.n, dtype=gram.dtype), count, tol=1e-2)
    return pairs.values[0, :count], pairs.vectors[0]


def parallel_analysis(data: Observations, seed: int) -> ParallelAnalysis:
    """K is one more than the number of components, since centring removes a dimension.

    Covariates can show profiles too faint in the responses alone. Their components count as far as the responses
    share them, so structure that belongs to the covariates alone adds no profile.
    """
    responses = _Whitened(data.responses, seed)
    own, values, threshold = responses.components()
    shared = 0
    if data.covariates is not None:
        covariates = _Whitened(data.covariates, seed + 1)
        if (count := covariates.components()[0]) > own:
            vectors = _eigenpairs(Gram([covariates.filled(count)]), count)[1]
            # Each link must beat the strongest that chance gives among the components not yet counted.
            observed = torch.linalg.svdvals(responses.filled(own).sum_over_subjects(vectors))
            bounds = responses.thresholds(lambda matrix: _nested_norms(matrix.sum_over_subjects(vectors)))
            shared = int((observed > bounds[: len(observed)]).cumprod(0).sum())
    if not max(own, shared):
        warn("Parallel analysis found no structure beyond noise. K = 2 is used, but its profiles may mean nothing.")
    if max(own, shared) == MOST_COMPONENTS:
        warn(f"Parallel analysis stops at K = {MOST_COMPONENTS + 1}, and the data hold more. Set n_profiles yourself.")
    chosen, thresholds = max(own, shared, 1) + 1, [threshold] * len(values)
    return ParallelAnalysis(chosen, values, thresholds, shared > own)


def _nested_norms(matrix: Tensor) -> Tensor:
    return torch.stack([torch.linalg.matrix_norm(matrix[first:], ord=2) for first in range(len(matrix))])


def error_by_k(data: Observations, k: int, most: int, alpha: float, settings: Settings) -> list[ErrorAtK]:
    """Held-out error at the chosen α, for the values of K near `k`."""
    table = []
    for other in progress(range(max(2, k - 3), min(max(k + 2, 5), most) + 1), "Held-out error by K"):
        errors = held_out_errors(data, other, alpha, settings)
        table.append(ErrorAtK(other, errors.mae, errors.brier))
    return table
