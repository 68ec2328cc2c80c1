"""Answers from a set of levels, or fractions that stand for a binary answer. A level's probability is θ·π."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding import scanning
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.labels import key
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.table import Table
from torchgom.families.display import Display
from torchgom.families.family import Family
from torchgom.families.likelihood import (
    EVERY_COLUMN,
    LEAST_PROBABILITY,
    Likelihood,
    Parameterisation,
    PenaltyTerms,
    Preconditioner,
    Schedule,
    State,
)
from torchgom.linalg.matrix import DataMatrix, observed, stable_order
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import Subjects

FAR = 1e4
"""Log odds that stand for infinity, and that half precision can hold."""


class Levels:
    """Every level of every item, L in all: the D response columns, then the complement of each binary item's column."""

    def __init__(self, items: Groups) -> None:
        self.items, self.n_columns, self.count = items, len(items.index), len(items.index) + items.n_single
        self.binary = items.index if items.all_single else stable_order(items.sizes())[: items.n_single]
        self.item = torch.cat([items.index, items.index if items.all_single else items.index[self.binary]])
        """(L,): each level's item."""

    def complete(self, columns: Tensor) -> Tensor:
        """(..., D) to (..., L): probabilities or shares, with the complements after them."""
        if not len(self.binary):
            return columns
        return torch.cat([columns, 1 - (columns if self.items.all_single else columns[..., self.binary])], dim=-1)

    def of_profiles(self, item_probs: Tensor | None) -> Tensor | None:
        """(D, F) to (L, F), as `complete`."""
        return None if item_probs is None else self.complete(item_probs.T).T

    def padded(self, rows: Tensor) -> Tensor:
        """(D, K) to (L, K), with zeros for the complements."""
        return pad(rows, (0, 0, 0, self.count - self.n_columns))

    def steps(self) -> Tensor:
        """(L,): each level's place on its item's scale, or -1 if it is off the scale."""
        assert self.items.steps is not None
        return torch.cat([self.items.steps, torch.zeros_like(self.binary)])

    def members(self) -> Tensor:
        """(J, C): each item's levels, those off its scale first and the others in order, padded with L."""
        order = stable_order(self.item * (self.count + 1) + self.steps())
        bounds = pad(self.items.bounds().diff().clamp(min=2).cumsum(0), (1, 0))
        places = bounds[:-1, None] + torch.arange(max(2, self.items.largest), device=order.device)
        return torch.where(places < bounds[1:, None], order[places.clamp(max=self.count - 1)], self.count)


def by_item(values: Tensor, members: Tensor) -> Tensor:
    """(L, ...) to (J, C, ...), padded with zeros."""
    return torch.cat([values, torch.zeros_like(values[:1])])[members]


def by_level(values: Tensor, members: Tensor, count: int) -> Tensor:
    """(J, C, ...) to (count, ...): the first levels, in their own order."""
    return values.flatten(0, 1)[stable_order(members.flatten())[:count]]


class TrialCounts(Likelihood):
    """y counts the trials that had each outcome, and η is the outcome's probability."""

    def observations(self, values: Tensor) -> Tensor:
        return values

    def statistics(self, values: Tensor) -> list[Tensor]:
        return [values]

    def natural_parameters(self, eta: Tensor, at: slice = EVERY_COLUMN) -> list[Tensor]:
        return [eta.clamp(min=LEAST_PROBABILITY).log()]

    def by_level(self) -> Likelihood:
        return self


@dataclass(frozen=True)
class CategoricalLikelihood(TrialCounts):
    """The outcomes are the items' levels."""

    levels: Levels
    coefficients: Tensor
    trials: Tensor
    """(L,): 1, or for a fraction its effective trials: how many draws it is the mean of."""

    schedule = Schedule(*tuning.CATEGORICAL_SCHEDULE)

    def as_state(self) -> dict[str, Tensor]:
        return {f"level_{name}": value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def to(self, dtype: torch.dtype) -> "CategoricalLikelihood":
        cast: dict = {name: value.to(dtype) for name, value in vars(self).items() if isinstance(value, Tensor)}
        return replace(self, **cast)

    def with_profiles(self, item_probs: Tensor) -> "CategoricalLikelihood":
        return replace(self, coefficients=self.levels.complete(item_probs.T).T)

    def shifted(self, shift: Tensor) -> "CategoricalLikelihood":
        """The shift is added to the log odds."""
        mass = self.coefficients.clamp(min=LEAST_PROBABILITY) * self.levels.padded(shift).exp()
        return replace(self, coefficients=mass / self.item_totals(mass))

    def values(self, responses: Tensor) -> Tensor:
        return self.levels.complete(responses).nan_to_num() * self.trials.to(responses.dtype)

    def value_matrix(self, responses: DataMatrix) -> DataMatrix:
        return responses.map(lambda block, _: self.values(block), self.levels.count)

    def log_base(self, values: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        """The multinomial coefficient, shared out over the levels. It is 0 for one trial."""
        trials = self.trials[at]
        return values * ((trials + 1).lgamma() / trials) - (values + 1).lgamma()

    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        """A factor η turns N(μ, v) into mean μ + v/μ and variance v - v²/μ². Solving for μ gives the cavity mean, the
        probability had the answer been left out, so that expectation propagation need store nothing for an answer.
        """
        cavity = eta = eta.clamp(min=LEAST_PROBABILITY)
        if variance is not None:
            square = eta * eta
            root = torch.add(square, variance, alpha=-8).maximum(0.04 * square).sqrt()  # a vaguer η has no real root
            cavity = torch.lerp(eta, root, 0.25)
        gradient = values / cavity
        return gradient, gradient / (eta if variance is None else torch.lerp(eta, cavity, 2))

    def mean(self, memberships: Tensor, covariance: Tensor | None = None) -> Tensor:
        return memberships @ self.coefficients[: self.levels.n_columns].T

    def log_predictive(self, responses: Tensor, mean: Tensor, covariance: Tensor | None = None) -> Tensor:
        chosen, declined = responses.nan_to_num(), (1 - responses).nan_to_num() * (self.levels.items.sizes() == 1)
        logs = (probs.clamp(min=LEAST_PROBABILITY).log() for probs in (mean, 1 - mean))
        return chosen * next(logs) + declined * next(logs)

    def n_responses(self, responses: Tensor) -> Tensor:
        return self.levels.items.firsts(observed(responses)).sum()

    def n_parameters(self) -> int:
        return (self.levels.count - self.levels.items.count) * self.coefficients.shape[1]

    def item_totals(self, values: Tensor) -> Tensor:
        if self.levels.items.all_single:
            return values + values.roll(self.levels.n_columns, 0)
        return by_item(values, self.levels.members()).sum(1)[self.levels.item]


class ItemCounts:
    """How often each level of some items was chosen, as (J, C) tables."""

    def __init__(self, members: Tensor, totals: Tensor, k: int) -> None:
        """`members` (J, C) are the items' levels, padded with L, and `totals` (L,) the weighted counts."""
        self.members = members[:, : int((members < len(totals)).sum(1).max())]
        self.is_real, self.k = self.members < len(totals), k
        self.counts = by_item(totals, self.members)
        self.n_answers = self.counts.sum(1)
        self.frequencies = (self.counts + 0.5) / ((self.counts + 0.5) * self.is_real).sum(1, keepdim=True)
        self.identity = torch.eye(k, device=totals.device, dtype=totals.dtype)

    def smoothed(self, probs: Tensor, is_warm: bool) -> Tensor:
        """Level probabilities (L, K) as (J, C, K), moved off the bounds that the spectral estimate is clipped to."""
        share = 1e-9 if is_warm else tuning.INITIAL_SMOOTHING
        return torch.lerp(by_item(probs, self.members), self.frequencies[..., None], share)


class LevelProbabilities(Parameterisation):
    """Each profile's probabilities of an item's levels are uniform a priori, above the floor `eps`.

    The vector holds the logs (J, C, K) of each level's room above the floor, up to a constant for each item.
    """

    def __init__(
        self, items: ItemCounts, eps: float, build: Callable[[Tensor], Likelihood], given: Tensor | None = None
    ) -> None:
        """`build` makes the likelihood from the probabilities (L, K). The first F are held at any `given` (L, F)."""
        self.given = None if given is None else by_item(given, items.members)
        self.items, self.build, self.size = items, build, items.is_real.numel() * items.k
        sizes = items.is_real.sum(1).double()[:, None, None]
        self.floor = torch.where(sizes == 2, 0.499, 0.5 / sizes).clamp(max=max(eps, 1e-6))
        self.span, self.n_levels = 1 - sizes * self.floor, int(items.is_real.sum())

    def initial(self, likelihood: Likelihood, is_warm: bool = False) -> Tensor:
        return self.items.smoothed(likelihood.by_level().coefficients, is_warm).log().flatten()

    def probabilities(self, vector: Tensor) -> Tensor:
        """(J, C, K)"""
        probs = self.floor + self._room(vector)
        return probs if self.given is None else torch.cat([self.given, probs[..., self.given.shape[2] :]], dim=2)

    def likelihood(self, vector: Tensor, transform: Tensor) -> Likelihood:
        return self.build(by_level(self.probabilities(vector), self.items.members, self.n_levels))

    def penalty(self, vector: Tensor, terms: PenaltyTerms) -> tuple[Tensor, Preconditioner]:
        """Half the log determinant of each item's information, over the changes that keep its levels' sum.

        Each level's room is given a log scale for this, which makes a soft barrier of the floor.
        """
        items, is_real = self.items, self.items.is_real[..., None, None]
        room = torch.where(is_real[..., 0], self._room(vector), 1).clamp(min=LEAST_PROBABILITY)
        n_given = 0 if self.given is None else self.given.shape[2]
        moments = pad(terms.moments[n_given:, n_given:], (n_given, 0, n_given, 0)) if n_given else terms.moments
        from_data = (items.n_answers[:, None] / items.frequencies)[..., None, None] * moments
        information = torch.where(is_real, from_data + tuning.BARRIER * room.pow(-2).diag_embed(), items.identity)
        pooled = (torch.linalg.inv_ex(information).inverse * is_real).sum(1)
        value = (information.slogdet().logabsdet.sum() + pooled.slogdet().logabsdet.sum()) / 2

        def precondition(gradient: Tensor, direction: Tensor) -> Tensor:
            # Fisher's information is E[ππᵀ / η]. Weighted by π_k π_m, the mean of π is (a + e_k + e_m) / (Σa + 2).
            probs, a = room + self.floor, terms.concentration
            half = (probs + (probs @ a / 2)[..., None]) / (a.sum() + 2)
            fisher = items.n_answers[:, None, None, None] * moments / (half[..., None] + half[:, :, None])
            # As in a primal-dual method, a level that is being pushed feels the barrier before it gets there.
            pushed = ((tuning.BARRIER + gradient.view(room.shape).abs()) / room**2).diag_embed()
            inverse = torch.linalg.inv_ex(fisher + pushed).inverse * is_real
            free = inverse @ (direction.view(room.shape) / room)[..., None]
            held = inverse @ torch.linalg.solve_ex(inverse.sum(1), free.sum(1)).result[:, None]
            return ((free - held)[..., 0] / room).flatten()

        return value, precondition

    def _room(self, vector: Tensor) -> Tensor:
        is_real = self.items.is_real[..., None]
        logs = vector.view(*is_real.shape[:2], -1)
        if self.given is not None:
            logs = torch.cat([logs[..., : self.given.shape[2]].detach(), logs[..., self.given.shape[2] :]], dim=2)
        return self.span * torch.where(is_real, logs, -FAR).softmax(1)


class Categorical(Family):
    """A binary item is one column, and an item with more levels has an indicator for each."""

    name = "categorical"
    methods: ClassVar[tuple[str, ...]] = ("spectral", "jml", "bayes")
    display = Display(
        noun="item",
        unit="answer",
        model="Each subject's response probabilities were a blend of the profiles' probabilities.",
        entry="Chance of the answer",
        shading="The darker the cell, the likelier that answer is in that profile. A row that names no answer is for "
        "the answer 1.",
    )

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        table = scanning.numeric(given, columns, set(), subjects)
        codes = [code for codes in (columns.missing_everywhere, *columns.missing.values()) for code in map(key, codes)]
        in_range, fractional, gaps = False, False, False
        if not given.is_frame and not any(isinstance(code, float) and 0 <= code <= 1 for code in codes):
            in_range, fractional = scanning.unit_range(table, subjects)
        if not in_range:
            numbers = scanning.as_numbers(table, columns, subjects)
            ranges = scanning.ranges(numbers, columns, check_whole=True)
            outside = (ranges.low < 0) | (ranges.high > 1)
            scanning.set_aside(columns, ranges, (ranges.low == ranges.high) & (outside | given.is_frame))
            scanning.learn_codes(numbers, columns, ranges, outside & scanning.undecided(columns, outside))
            scanning.warn_of_undeclared_codes(columns, numbers, ranges)
            used = columns.used()
            if not used:
                raise InputError(
                    "Every item is empty or constant, so there is nothing to fit. Check the columns chosen."
                )
            fractional, gaps = not bool(ranges.whole[used].all()), bool(ranges.gaps[used].any())
        encoder = Encoder(columns, subjects.device)
        if in_range and table.is_sparse:
            matrix: DataMatrix = SparseMatrix.from_scipy(table.values, subjects, dtype)
        else:
            matrix = scanning.encoded(table, encoder, subjects, dtype)
        is_ready = encoder.changes_nothing and isinstance(table.values, Tensor) and table.values.dtype == dtype
        return Part(matrix if is_ready else matrix.resident(), encoder.groups, gaps, fractional), encoder

    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        levels = Levels(items)
        if "level_coefficients" in state:
            return CategoricalLikelihood(levels, state["level_coefficients"], state["level_trials"])
        return CategoricalLikelihood(levels, levels.complete(item_probs.T).T, item_probs.new_ones(levels.count))

    def initial_likelihood(self, responses: Part, item_probs: Tensor, memberships: Tensor) -> Likelihood:
        """The mean y of n draws has E[y(1 - y)] = (n - 1) Var y, which gives a fraction's effective trials n."""
        likelihood = self.likelihood(responses.groups, item_probs, {})
        if not (responses.fractional and isinstance(likelihood, CategoricalLikelihood)):
            return likelihood
        subjects, items = responses.matrix.subjects, responses.groups
        sums = subjects.zeros(2, responses.matrix.n_cols)
        for rows, block in responses.matrix.blocks():
            terms = torch.stack([block * (1 - block), (block - memberships[rows] @ item_probs.T.to(block)).square()])
            sums += subjects.row_weights(block.dtype, rows) @ terms.nan_to_num_(0)
        products, squares = items.sum(subjects.all_sum(sums))
        trials = (1 + products / squares.clamp(min=1e-30)).clamp(1, tuning.MOST_TRIALS)
        return replace(likelihood, trials=trials[likelihood.levels.item])

    def parameterisation(
        self, likelihood: Likelihood, totals: Tensor, eps: float, given: Tensor | None = None
    ) -> Parameterisation:
        assert isinstance(likelihood, CategoricalLikelihood)
        items = ItemCounts(likelihood.levels.members(), totals, likelihood.coefficients.shape[1])
        held = likelihood.levels.of_profiles(given)
        return LevelProbabilities(items, eps, lambda probs: replace(likelihood, coefficients=probs), held)

    def into_range(self, means: Tensor, items: Groups, eps: float) -> Tensor:
        """Clip to [eps, 1 - eps], and make the levels of each item with more than two sum to 1.

        Such an item gets max(eps, c·value), with the one c that makes the sum 1. Given expected counts, that is also
        the most likely distribution with no level below eps.
        """
        clipped = means.clamp(eps, 1 - eps)
        if items.all_single:
            return clipped
        sizes = items.sizes()
        floor = (0.5 / sizes.to(means.dtype)).clamp(max=eps)
        mass = means.clamp(min=torch.finfo(means.dtype).tiny ** 0.5)
        mass, free = torch.where(sizes == 1, 1, mass), torch.ones_like(mass, dtype=torch.bool)
        for _ in range(items.largest):  # each round pins at least one more level to the floor
            scale = (1 - items.sum(floor * ~free)) / items.sum(mass * free)
            scaled = mass * scale[..., items.index]
            low = free & (scaled < floor)
            if not torch.compiler.is_compiling() and not bool(low.any()):
                break
            free = free & ~low
        return torch.where(sizes == 1, clipped, torch.where(free, scaled, floor))

    def variance(self, mean: Tensor, items: Groups) -> Tensor:
        """An item's indicators are weighed as independent Poisson counts, which gives the multinomial's information."""
        return torch.where(items.sizes() == 1, mean * (1 - mean), mean)
