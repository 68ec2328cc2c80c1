"""Counts of features: a row is multinomial given its total, with the probabilities Θπ."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._messages import InputError, either, listing
from torchgom.encoding import count_matrices
from torchgom.encoding.bookkeeping import warn_of_bookkeeping
from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.table import Table
from torchgom.families.categorical import ItemCounts, LevelProbabilities, TrialCounts
from torchgom.families.display import CountDisplay
from torchgom.families.family import Family, Signal
from torchgom.families.folds import Fold, Hidden
from torchgom.families.likelihood import (
    EVERY_COLUMN,
    LEAST_PROBABILITY,
    MEASURED,
    EtaVariance,
    Likelihood,
    Parameterisation,
    RowPrior,
    Schedule,
    State,
    toward_zero,
)
from torchgom.linalg import hashing
from torchgom.linalg.kmeans import vertices_among_centres
from torchgom.linalg.sparse import Compressed, SparseMatrix, in_lanes, product
from torchgom.linalg.subjects import Subjects, together
from torchgom.linalg.tiles import Piece, pieces, row_sums

_TABULATED = 256
"""Counts below this are thinned by the exact binomial distribution, and the rest by its normal approximation."""


@dataclass(frozen=True)
class Multinomial(TrialCounts):
    """y is a feature's count and η its probability. Zeros add nothing, since a profile sums to 1."""

    coefficients: Tensor

    schedule = Schedule(*tuning.COUNTS_SCHEDULE)
    eta_variance: ClassVar[EtaVariance] = "diagonal"

    def as_state(self) -> dict[str, Tensor]:
        return {"log_probs": self.coefficients.log()}  # half precision cannot hold the shares themselves

    def to(self, dtype: torch.dtype) -> "Multinomial":
        return type(self)(self.coefficients.to(dtype))

    def with_profiles(self, item_probs: Tensor) -> "Multinomial":
        return Multinomial(item_probs.clamp(min=LEAST_PROBABILITY))

    def shifted(self, shift: Tensor) -> "Multinomial":
        """The shift is added to the logs."""
        mass = self.coefficients * shift.exp()
        return type(self)(mass / mass.sum(0))

    def log_base(self, values: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        return -(values + 1).lgamma()

    def log_base_of_row(self, n_observations: Tensor) -> Tensor:
        return (n_observations + 1).lgamma()

    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        """Without one of its counts, a subject would expect η / (1 + variance / η²) for that feature.

        No variance can exceed one over this entry's own curvature. One from the pass before may, so it is capped.
        """
        gradient = values / eta
        curvature = gradient / eta
        if variance is not None:
            gradient = torch.addcdiv(gradient, (curvature * variance).clamp(max=1), eta)
        return gradient, curvature

    def n_responses(self, responses: Tensor) -> Tensor:
        return responses.sum()

    def n_parameters(self) -> int:
        return self.coefficients[1:].numel()


@dataclass(frozen=True)
class BatchMultinomial(Multinomial):
    """In a batch with the `rate_factors` b, the coefficients are Θ ∘ b. Their columns' sums c are then not 1."""

    rate_factors: Tensor
    """(D, 1)"""

    def _of(self, plain: Multinomial) -> "BatchMultinomial":
        return type(self)(plain.coefficients * self.rate_factors, self.rate_factors)

    def as_state(self) -> dict[str, Tensor]:
        return Multinomial(self.profiles()).as_state()

    def to(self, dtype: torch.dtype) -> "BatchMultinomial":
        return type(self)(self.coefficients.to(dtype), self.rate_factors.to(dtype))

    def with_profiles(self, item_probs: Tensor) -> "BatchMultinomial":
        return self._of(super().with_profiles(item_probs))

    def shifted(self, shift: Tensor) -> "BatchMultinomial":
        return self._of(Multinomial(self.profiles()).shifted(shift))

    def normalisers(self) -> Tensor:
        return self.coefficients.sum(0, keepdim=True)

    def profiles(self) -> Tensor:
        """Without the factors."""
        return self.coefficients / self.rate_factors

    def blend(self, item_probs: Tensor, memberships: Tensor) -> Tensor:
        return self.with_profiles(item_probs).eta(memberships)


class PartialMultinomial(BatchMultinomial):
    """Over only some of the features. A profile may have lost most of its counts, and another few."""

    has_unequal_normalisers = True


def with_unmeasured(log_factors: Tensor | None, state: State) -> Tensor | None:
    """A feature that new data did not measure has the factor 0, or as near as a logarithm allows.

    The row is then multinomial over the others, whose probabilities Θπ are divided by their sum.
    """
    if MEASURED not in state:
        return log_factors
    logs = state[MEASURED].clamp(min=LEAST_PROBABILITY**0.5).log()
    return logs if log_factors is None else log_factors + logs


class GammaPrior(RowPrior):
    """A gamma distribution for each entry of Θ."""

    tolerance = tuning.COUNTS_TOLERANCE

    def __init__(self, shares: Tensor) -> None:
        self.centre = shares[:, None]

    def divergence(self, item_probs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        ratio = item_probs / self.centre
        return ratio - 1 - ratio.log(), (ratio - 1) / item_probs, item_probs.pow(-2)

    def step(self, item_probs: Tensor, change: Tensor) -> Tensor:
        moved = toward_zero(item_probs, change).clamp(min=LEAST_PROBABILITY)
        return moved / moved.sum(0)

    def along_constraint(self, item_probs: Tensor, gradient: Tensor) -> Tensor:
        return gradient - (item_probs * gradient).sum(0)

    def divided(self, divisors: Tensor) -> "GammaPrior":
        shares = self.centre[:, 0] / divisors
        return GammaPrior(shares / shares.sum())

    def is_sharp(self, sd: float, k: int) -> bool:
        return sd * k**0.5 < tuning.DEEP_SD

    def dispersion(self, responses: Part, memberships: Tensor, item_probs: Tensor) -> float:
        """Pearson's χ² over its degrees of freedom. A row's is Σ y² / (nη) - n, to which zeros add nothing."""
        subjects, eta = responses.matrix.subjects, probabilities(responses.known, memberships, item_probs)

        def sums(piece: Piece) -> Tensor:
            counts = piece.values.to(memberships.dtype)
            return piece.totals(torch.stack([counts, counts * counts / eta(piece)])).T.double()

        totals, squares = row_sums(responses.matrix, sums).T
        n_features = (self.centre * subjects.mean(totals) * subjects.total > 1).sum()
        chi_square = subjects.mean(squares / totals.clamp(min=1) - totals)
        return float(chi_square / (n_features - item_probs.shape[1]).clamp(min=1))


def probabilities(known: Known, memberships: Tensor, item_probs: Tensor) -> Callable[[Piece], Tensor]:
    """η at the entries of a piece of rows, for `memberships` (N, K): Θπ ∘ b over its sum, with any factors b."""
    probs = in_lanes(item_probs.to(memberships))
    if known.log_factors is None:
        return partial(Piece.dots, own=in_lanes(memberships), other=probs)
    factors, normalisers = known.log_factors.exp().to(memberships), known.normalisers(item_probs, memberships.dtype)
    shares = in_lanes(memberships / (memberships * normalisers).sum(1, keepdim=True))
    return lambda piece: piece.dots(shares, probs) * piece.looked_up(factors, known.batch)


class CountSignal(Signal):
    """Each row's shares, over the root of each column's overall share. Both scalings keep sparse counts sparse.

    They leave the noise about equal across columns. It varies by row, with the depth, which is what HeteroPCA removes.
    The counts are first divided by their batches' factors.
    """

    is_learned, vertices_are_subjects = True, False

    def __init__(self, family: Family, responses: Part) -> None:
        depths = responses.totals if responses.depths is None else responses.depths
        responses = responses.adjusted()
        totals, subjects = responses.totals, responses.matrix.subjects
        assert totals is not None
        assert depths is not None
        weights = depths / (subjects.mean(depths).clamp(min=1e-30) + depths / tuning.MOST_DEPTH_WEIGHT)
        by_depth = subjects.times(weights / subjects.mean(weights))
        assert by_depth.own_weights is not None
        self.shares, variance = family.moments(responses)
        self.scale = (variance + tuning.RARE_FEATURE / len(self.shares)).rsqrt()
        self.noise = by_depth.mean(by_depth.own_weights / depths.clamp(min=1)) * (variance / self.shares)
        """The variance of a row's share of a feature, over that share, as it enters a weighted regression."""
        scaled = responses.matrix.rescaled(1 / totals.clamp(min=1), self.scale.to(totals.dtype)).resident()
        super().__init__(family, Part(scaled.under(by_depth), responses.groups, False, True, known=responses.known))

    def find_vertices(self, vectors: Tensor, found: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return vertices_among_centres(vectors, self.subjects, found)

    def item_probs(self, means: Tensor, overlap: Tensor, eps: float) -> Tensor:
        """Each feature's departure from its overall share is shrunk as far as it is noise, and kept positive.

        Most features have few counts, and their least-squares estimates would often be negative.
        """
        ridge = (1e-12 * overlap.sum(-1) + 1e-12).diag_embed()  # a profile may have no members
        noise = (
            self.noise
            * torch.linalg.inv_ex(overlap + ridge).inverse.diagonal(dim1=-2, dim2=-1)[..., None]
            / self.shares
        )
        departure, weights = means / self.scale / self.shares - 1, (1 + noise).pow(-2)
        variance = (weights * (departure.square() - noise)).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        kept = 1 / (1 + noise / variance.clamp(min=1e-4))
        ratio = 1 + kept * departure
        values = self.shares * ((ratio + (ratio.square() + kept * noise).sqrt()) / 2).clamp(min=max(eps, 1e-9))
        return values / values.sum(-1, keepdim=True)

    def means(self, item_probs: Tensor) -> Tensor:
        return item_probs * self.scale[:, None]

    def scoring_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Counts have no gaps, so a few sums of a row are all that scoring needs. The state is restated for those."""
        width = len(self.scale)
        axes = torch.linalg.qr(torch.cat([state["weights"][:width], state["loadings"][:width]], dim=1)).Q
        turned = {
            name: torch.cat([axes.T @ state[name][:width], state[name][width:]])
            for name in ("weights", "mean", "loadings")
        }
        precision = state["precision"][width - axes.shape[1] :]
        return state | turned | {"precision": precision, "axes": axes * self.scale[:, None]}


class ThinnedFold(Fold):
    """Each single count is held out with probability 1 / `n_folds`, so both parts follow the model with the same Π, Θ.

    How many of an entry's counts are held out is the binomial quantile of a hash of its row and column. Each fold turns
    that hash by 1 / `n_folds`, so that a lone count is held out in exactly one fold.
    """

    def __init__(
        self, part: Part, index: int, n_folds: int, keys: tuple[Tensor, Tensor], steps: Tensor, largest: float
    ) -> None:
        """`keys` are the rows' and the columns'. `steps` has, for each count n, n plus the binomial distribution."""
        self.part, self.whole, self.subjects, self.largest = part, part.matrix, part.matrix.subjects, largest
        self.share, self.turn, (self._rows, self._columns), self._steps = 1 / n_folds, index / n_folds, keys, steps

    @staticmethod
    def several(part: Part, indices: Sequence[int], n_folds: int, seed: int) -> "list[ThinnedFold]":
        subjects = part.matrix.subjects
        keys = hashing.keys(subjects.positions(), seed, 0), hashing.keys(part.groups.index, seed, 1)
        n = torch.arange(_TABULATED, dtype=torch.float64, device=subjects.device)
        drawn = torch.distributions.Binomial(n[:, None], n.new_tensor(1 / n_folds), validate_args=False).log_prob(n)
        cumulative = drawn.exp() @ (n[:, None] <= n).double()
        steps = (torch.where(n < n[:, None], cumulative.clamp(max=1), 1) + n[:, None]).flatten()
        largest = float(
            torch.stack([x.values.amax() for x in pieces(part.matrix) if x.values.numel()] or [n[0]]).amax()
        )
        return [ThinnedFold(part, index, n_folds, keys, steps, largest) for index in indices]

    @cached_property
    def training(self) -> Part:
        matrix, kind = self.whole, count_matrices.smallest_type(self.largest)
        if isinstance(matrix, SparseMatrix):
            matrix = matrix.mapped(lambda counts, row, column: counts - self._held(counts, row, column), kind)
        else:
            matrix = count_matrices.packed(matrix.map(self._thinned), kind)
        return replace(count_matrices.with_totals(matrix, self.part.groups), known=self.part.known)

    def zero_filled(self) -> Part:
        assert self.part.totals is not None
        return replace(self.training, depths=(1 - self.share) * self.part.totals)

    def hidden(self, batch: int = 1) -> Iterator[Hidden]:
        whole, kept = self.whole, self.training.matrix
        if isinstance(whole, SparseMatrix) and isinstance(kept, SparseMatrix):
            pairs = ((at, run, kept.by_row[at]) for at, run in whole.by_row.runs(batch))
            runs = ((at, run.holding(run.values - rest.values).without_zeros()) for at, run, rest in pairs)
        else:
            blocks = ((at, whole.block(at)) for at in self.subjects.chunks(whole.n_cols * max(1, batch // 2), least=4))
            runs = ((at, Compressed.from_dense(block - kept.block(at))) for at, block in blocks)
        for rows, run in runs:
            counts = run.values.to(whole.dtype)
            ones = torch.ones_like(counts)
            yield Hidden(Piece(rows, slice(None), run.holding(counts)), ones, ones, counts)

    def _thinned(self, block: Tensor, rows: slice) -> Tensor:
        stored = Compressed.from_dense(block)
        held = self._held(stored.values, stored.line_numbers() + rows.start, stored.indices)
        return block - stored.holding(held).dense(block.dtype)

    def _held(self, counts: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """How many of the `counts` at these places are held out. All three are vectors."""
        hashed = self._rows.index_select(0, row) * self._columns.index_select(0, column)
        level, n = hashing.uniform(hashed).add_(self.turn).frac_().clamp_(min=1e-10), counts.double()
        result = (level > 1 - self.share).double().mul_(n)
        several = (n > 1).nonzero()[:, 0]
        level, n = level.index_select(0, several), n.index_select(0, several)
        drawn = torch.searchsorted(self._steps, n + level) - _TABULATED * n
        if self.largest >= _TABULATED:
            large = (n >= _TABULATED).nonzero()[:, 0]
            mean, z = n[large] * self.share, torch.special.ndtri(level[large])
            skew = (1 - 2 * self.share) * (z.square() - 1) / 6
            drawn[large] = (mean + (mean * (1 - self.share)).sqrt() * z + skew).round().clamp(min=0).minimum(n[large])
        return result.index_copy_(0, several, drawn).to(counts.dtype)


class Counts(Family):
    """Every feature is a column, the empty ones too, and each profile is a distribution over the features."""

    name, keeps_sparse, has_absolute_error = "counts", True, False
    given_range, takes_batch, has_features = (0.0, math.inf), True, True
    display = CountDisplay(
        noun="feature",
        unit="count",
        model="Each subject's counts were multinomial given their total.",
        entry="Share of the counts",
        shading="Each profile's most distinctive features. The darker the cell, the more that feature belongs to that "
        "profile.",
        loss="log loss",
        axis="Share of the counts",
        shade_label="The profile's part of the row",
        number_format=".3%",
        n_marks=10,
        least_contrast=0.0,
        has_many_rows=True,
        can_have_gaps=False,
    )

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        if columns.missing:
            raise InputError(
                f"missing_values names {listing(map(columns.name, columns.missing))}, but counts cannot have gaps. "
                "Leave out the features that were not measured on every subject."
            )
        columns.missing_everywhere = []  # those codes are the covariates': 99 is a count like any other
        encoder = Encoder(columns, subjects.device)
        table = together(lambda: count_matrices.numbers_only(given, columns), subjects.sharded)
        part = self.read_again(table, encoder, subjects, dtype, {})
        assert part.totals is not None
        if not float(subjects.mean(part.totals)):
            raise InputError("Every count is zero, so there is nothing to fit. Check the columns or the layer chosen.")
        warn_of_bookkeeping(table, columns, part.totals)
        return part, encoder

    def read_again(
        self, table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen
    ) -> Part:
        return count_matrices.count_part(table, encoder.columns, subjects, dtype, encoder.groups)

    def encode(
        self,
        encoder: Encoder,
        raw: Tensor,
        dtype: torch.dtype,
        unseen: Unseen | None = None,
        alarms: list[Tensor] | None = None,
    ) -> Tensor:
        values = raw if raw.layout == torch.strided else raw.values()
        if alarms is not None:
            alarms.append(count_matrices.are_not_counts(values.detach().to(dtype), tuning.SLACK).sum())
        if unseen is not None:
            count_matrices.refuse_other_than_counts(raw, encoder.columns, tuning.SLACK)
        return raw.to(dtype)

    def recognise(self, values: np.ndarray) -> str | None:
        numbers, times = np.unique(values[np.isfinite(values)], return_counts=True)
        if len(numbers) < 4 or numbers[0] or (numbers % 1).any():
            return None
        is_skewed = len(numbers) > tuning.MOST_CODES and numbers @ times < numbers[-1] * times.sum() / 4
        falls_off = values.shape[1] >= tuning.MOST_QUESTIONS and times[0] > times[1] > times[2] > times[3]
        if not (is_skewed or falls_off):
            return None
        remedy = either('family="counts"', "--model.family counts")
        return (
            f"The responses look like counts: whole numbers from 0 to {numbers[-1]:,.0f}, most of them small. Each "
            f"number is being read as a category of its own. If they are counts, stop and use {remedy}."
        )

    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        probs = state["log_probs"].exp() if "log_probs" in state else item_probs
        if (logs := with_unmeasured(state.get("log_factors"), state)) is None:
            return Multinomial(probs)
        factors = logs.exp()[:, None]
        return (PartialMultinomial if MEASURED in state else BatchMultinomial)(probs * factors, factors)

    def parameterisation(
        self, likelihood: Likelihood, totals: Tensor, eps: float, given: Tensor | None = None
    ) -> Parameterisation:
        """The features are the levels of one item."""
        features = torch.arange(len(totals), device=totals.device)[None]
        return LevelProbabilities(ItemCounts(features, totals, likelihood.coefficients.shape[1]), 0.0, Multinomial)

    def steps_by_row(self, n_subjects: float, n_columns: int, known: Known) -> bool:
        """Only that update learns the features' factors."""
        return n_columns > tuning.MOST_LBFGS_ROWS or known.n_given > 0 or known.batch is not None

    def row_prior(self, responses: Part, eps: float) -> RowPrior:
        return GammaPrior(self.moments(responses)[0])

    def into_range(self, means: Tensor, items: Groups, eps: float) -> Tensor:
        means = means.clamp(min=LEAST_PROBABILITY)
        return means / means.sum(-1, keepdim=True)

    def as_given(self, profiles: Tensor, items: Groups, eps: float) -> Tensor:
        """Each is scaled to sum to 1. A zero is raised to `eps` times the feature's mean share, or the rarest's."""
        shares = profiles / profiles.sum(0)
        usual = shares.mean(1, keepdim=True)
        floor = torch.where(usual > 0, max(eps, 1e-9) * usual, usual[usual > 0].min())
        return self.into_range(torch.where(shares > 0, shares, floor).T, items, eps).T

    def variance(self, mean: Tensor, items: Groups) -> Tensor:
        return mean

    def moments(self, responses: Part) -> tuple[Tensor, Tensor]:
        """Each feature's share of all the counts, with half a count added so that none is zero."""
        sums = responses.matrix.column_means() * responses.matrix.subjects.total + 0.5
        shares = sums / sums.sum()
        return shares, shares if responses.inflation is None else shares * responses.inflation

    def totals(self, responses: Tensor) -> Tensor:
        ones = torch.ones(responses.shape[1], 1, dtype=responses.dtype, device=responses.device)
        return product(responses, ones)[:, 0]

    def deviations(self, responses: Tensor, item_probs: Tensor) -> Tensor:
        """Pearson residuals of the row's shares, as if it had a count a feature."""
        responses = responses.to_dense()
        totals, even = responses.sum(-1, keepdim=True), item_probs.mean(1)
        scale = (len(even) / (even + 1 / len(even))).sqrt()
        return (responses - totals * even) / totals.clamp(min=1) * scale

    def signal(self, responses: Part) -> Signal:
        return CountSignal(self, responses)

    def adjusted(self, responses: Tensor, state: State) -> Tensor:
        if "log_factors" not in state:
            return responses
        inverse = (-state["log_factors"]).exp()
        if responses.layout == torch.strided:
            return responses * inverse
        rows = Compressed.from_torch(responses)
        return rows.holding(rows.values * inverse[rows.indices]).as_torch(responses.dtype)

    def signal_rows(self, responses: Tensor, state: Mapping[str, Tensor]) -> Tensor:
        """A row without counts comes out as all gaps."""
        sums = product(responses, pad(state["axes"], (0, 1), value=1.0))
        counted = sums[:, -1:] > 0
        return torch.where(counted, sums[:, :-1] / torch.where(counted, sums[:, -1:], 1), torch.nan)

    def folds(self, responses: Part, indices: Sequence[int], n_folds: int, seed: int) -> Sequence[Fold]:
        return ThinnedFold.several(responses, indices, n_folds, seed)

    @staticmethod
    def loss(values: Tensor, mean: Tensor) -> Tensor:
        """The negative log likelihood of a held-out count, in nats."""
        return -Multinomial(mean).log_density(values, mean)

    @staticmethod
    def absolute_error(values: Tensor, mean: Tensor) -> Tensor:
        """It has no use for counts, which have their log loss in its place."""
        return Counts.loss(values, mean)
