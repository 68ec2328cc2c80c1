"""Genotypes: 0, 1 or 2 copies of an allele, binomial with two draws and the probability θ·π."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import either
from torchgom.encoding.bookkeeping import warn_of_bookkeeping
from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.count_matrices import numbers_only
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.table import BadEntryError, Table
from torchgom.families.categorical import Categorical, CategoricalLikelihood, ItemCounts, LevelProbabilities, Levels
from torchgom.families.display import Display
from torchgom.families.family import Centred, Signal
from torchgom.families.likelihood import (
    EVERY_COLUMN,
    LEAST_PROBABILITY,
    Likelihood,
    Parameterisation,
    RowPrior,
    Schedule,
    State,
    toward_zero,
)
from torchgom.files.no_answers import NO_CALL
from torchgom.linalg.matrix import DataMatrix, observed
from torchgom.linalg.subjects import Subjects, together
from torchgom.linalg.tiles import TiledMatrix, pieces


@dataclass(frozen=True)
class Binomial(Likelihood):
    """y is half the copies, and η the allele's frequency. Unlike a binary item, a marker has no second column."""

    markers: Groups
    coefficients: Tensor
    gaps: bool = True
    """False spares the work of looking for them."""

    schedule = Schedule(*tuning.DOSAGE_SCHEDULE)
    eta_variance = "unused"

    def as_state(self) -> dict[str, Tensor]:
        return {"log_probs": self.coefficients.log()}  # half precision would round a frequency to 1

    def to(self, dtype: torch.dtype) -> "Binomial":
        return replace(self, coefficients=self.coefficients.to(dtype))

    def with_profiles(self, item_probs: Tensor) -> "Binomial":
        return replace(self, coefficients=item_probs.clamp(1e-6, 1 - 1e-6))

    def shifted(self, shift: Tensor) -> "Binomial":
        """The shift is added to the log odds."""
        mass = self.coefficients * shift.exp()
        return self.with_profiles(mass / (mass + (1 - self.coefficients)))

    def observations(self, values: Tensor) -> Tensor:
        return observed(values).mul_(2)

    def statistics(self, values: Tensor) -> list[Tensor]:
        """The copies of the allele, and of the other."""
        return [(2 * values).nan_to_num(0), (2 - 2 * values).nan_to_num(0)]

    def natural_parameters(self, eta: Tensor, at: slice = EVERY_COLUMN) -> list[Tensor]:
        return [probs.clamp(min=LEAST_PROBABILITY).log() for probs in (eta, 1 - eta)]

    def log_base(self, values: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        return _log_orderings(values)

    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        """The curvature is Fisher's."""
        curvature = (self.observations(values) if self.gaps else 2) / torch.addcmul(eta, eta, eta, value=-1)
        return ((values.nan_to_num(0) if self.gaps else values) - eta) * curvature, curvature

    def by_level(self) -> Likelihood:
        levels = Levels(self.markers)
        probs = levels.complete(self.coefficients.T).T
        return CategoricalLikelihood(levels, probs, torch.full_like(probs[:, 0], 2))


class BaldingNicholsPrior(RowPrior):
    """A beta distribution for each entry of Θ, about the marker's overall frequency."""

    tolerance = tuning.MEMBERSHIP_TOLERANCE

    def __init__(self, genotypes: DataMatrix, eps: float) -> None:
        subjects, self.least = genotypes.subjects, max(eps, 1e-6)
        sums = subjects.zeros(2, genotypes.n_cols)
        for piece in pieces(genotypes):
            weights = subjects.row_weights(genotypes.dtype, piece.rows)
            sums[0, piece.columns] += weights @ piece.values.nan_to_num(0)
            sums[1, piece.columns] += weights @ observed(piece.values)
        halves, seen = subjects.all_sum(sums)
        self.centre = ((halves + 0.25) / (seen + 0.5))[:, None]

    def divergence(self, item_probs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        centre = self.centre
        one, other = centre / item_probs, (1 - centre) / (1 - item_probs)
        value = centre * one.log() + (1 - centre) * other.log()
        return value, other - one, one / item_probs + other / (1 - item_probs)

    def step(self, item_probs: Tensor, change: Tensor) -> Tensor:
        moved = torch.where(change < 0, toward_zero(item_probs, change), 1 - toward_zero(1 - item_probs, -change))
        return moved.clamp(self.least, 1 - self.least)


class CentredDosages(Centred):
    """So it does not matter which allele is counted."""

    def scoring_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Restated for the markers as they are, with the centring and the constant in the bias."""
        width, weights = self.items.count, state["weights"]
        bias = state["bias"] + self.means(weights.new_zeros(width, 1))[:, 0] @ weights[: width + 1]
        names = ("weights", "mean", "loadings", "precision")
        plain = {name: torch.cat([state[name][:width], state[name][width + 1 :]]) for name in names}
        plain["mean"][:width] += self.family.centre
        return state | plain | {"bias": bias}


class Dosage(Categorical):
    """Every marker is one column, which holds half the copies. Imputed dosages may lie anywhere from 0 to 2."""

    name, n_added_columns, centre, half_range = "dosage", 1, 0.5, 0.5
    has_features = has_alleles = True
    display = Display(
        noun="marker",
        unit="genotype",
        model="Each genotype was binomial with two draws.",
        entry="Allele frequency",
        shading="The darker the cell, the commoner the counted allele is in that profile.",
        has_many_rows=True,
    )

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        encoder = Encoder(columns, subjects.device)
        table = together(lambda: numbers_only(given, columns), subjects.sharded)
        part = self.read_again(table, encoder, subjects, dtype, {})
        warn_of_bookkeeping(table, columns)
        return part, encoder

    def encode(
        self,
        encoder: Encoder,
        raw: Tensor,
        dtype: torch.dtype,
        unseen: Unseen | None = None,
        alarms: list[Tensor] | None = None,
    ) -> Tensor:
        copies = raw.to(dtype) if encoder.changes_nothing else encoder(raw, dtype, check=False)
        if raw.dtype == torch.int8:
            copies = torch.where(raw == NO_CALL, torch.nan, copies)
        if alarms is not None:
            alarms.append(((copies.detach() - 1).abs() > 1 + tuning.SLACK).sum())
        if unseen is not None and copies.numel():
            _refuse_other_than_copies(copies.detach().reshape(-1, copies.shape[-1]), encoder.columns)
        return copies / 2

    def read_again(
        self, table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen
    ) -> Part:
        table = table.near(subjects.device)

        def halves(rows: slice, checked: Unseen | None = None) -> Tensor:
            with table.naming_rows(rows.start):
                return self.encode(encoder, table.block(rows, subjects.device), dtype, checked)

        def gaps() -> Tensor:
            sums = [halves(rows, unseen).sum() for rows in subjects.chunks(table.width, least=1)]
            return torch.stack(sums).isnan().sum()

        def tile(rows: slice, columns: slice) -> Tensor:
            raw = table.values[rows, columns].to(subjects.device)
            return self.encode(encoder, raw, dtype) if has_gaps else raw.to(dtype, copy=True).mul_(0.5)

        has_gaps = bool(subjects.all_sum(together(gaps, subjects.sharded)))
        matrix = DataMatrix(subjects, table.width, dtype, halves)
        if isinstance(table.values, Tensor) and encoder.changes_nothing:
            matrix = TiledMatrix(subjects, table.width, dtype, tile)
        return Part(matrix.resident(), encoder.groups, has_gaps, True)

    def recognise(self, values: np.ndarray) -> str | None:
        width = values.shape[1]
        if width < 10 * tuning.MOST_QUESTIONS or np.unique(values[np.isfinite(values)]).tolist() != [0, 1, 2]:
            return None
        remedy = either('family="dosage"', "--model.family dosage")
        return f"The {width:,} columns of 0, 1 and 2 look like genotypes. If they are, use {remedy}."

    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        return Binomial(items, state["log_probs"].exp() if "log_probs" in state else item_probs)

    def initial_likelihood(self, responses: Part, item_probs: Tensor, memberships: Tensor) -> Likelihood:
        return Binomial(responses.groups, item_probs, responses.gaps)

    def parameterisation(
        self, likelihood: Likelihood, totals: Tensor, eps: float, given: Tensor | None = None
    ) -> Parameterisation:
        assert isinstance(likelihood, Binomial)
        markers, k = likelihood.markers, likelihood.coefficients.shape[1]
        levels = Levels(markers)
        items, held = ItemCounts(levels.members(), totals, k), levels.of_profiles(given)
        return LevelProbabilities(items, eps, lambda probs: Binomial(markers, probs[: markers.count]), held)

    def steps_by_row(self, n_subjects: float, n_columns: int, known: Known) -> bool:
        return n_columns > tuning.MOST_LBFGS_ROWS

    def row_prior(self, responses: Part, eps: float) -> RowPrior:
        return BaldingNicholsPrior(responses.matrix, eps)

    def variance(self, mean: Tensor, items: Groups) -> Tensor:
        return mean * (1 - mean) / 2

    def signal(self, responses: Part) -> Signal:
        return CentredDosages(self, responses)

    def log_orderings(self, values: Tensor) -> Tensor:
        return _log_orderings(values)


def _log_orderings(halves: Tensor) -> Tensor:
    """The log of the binomial coefficient: log 2 for one copy, 0 for none or two, and a parabola between."""
    halves = halves.nan_to_num(0)
    return torch.addcmul(halves, halves, halves, value=-1).mul_(4 * math.log(2))


def _refuse_other_than_copies(copies: Tensor, columns: Columns) -> None:
    least, largest = torch.stack(torch.aminmax(copies.nan_to_num(1, torch.inf, -torch.inf))).tolist()
    if least < -tuning.SLACK or largest > 2 + tuning.SLACK:
        row, column = ((copies - 1).abs() > 1 + tuning.SLACK).nonzero()[0].tolist()
        value = float(copies[row, column])
        remedy = either(f"missing_values=[{value:g}], or write NaN", f"--data.missing_values '[{value:g}]'")
        message = f'family="dosage" takes 0, 1 or 2 copies of an allele, and {{where}} holds {value:g}.'
        raise BadEntryError(f"{message} If that marks a gap, declare it with {remedy}.", row, columns.name(column))
