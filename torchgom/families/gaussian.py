"""Continuous responses: y ~ N(θ·π, σ²), with a variance for each column. The fit holds them standardised."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.codebook import Columns
from torchgom.encoding.count_matrices import numbers_only
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.preparation import read_measurements
from torchgom.encoding.table import Table
from torchgom.families.display import InStandardDeviations
from torchgom.families.family import Centred, Family, Signal, with_constant_column
from torchgom.families.likelihood import (
    EVERY_COLUMN,
    Likelihood,
    Parameterisation,
    PenaltyTerms,
    Preconditioner,
    RowPrior,
    Schedule,
    State,
)
from torchgom.families.slopes import NormalSlopes
from torchgom.linalg.matrix import DataMatrix, observed, outer
from torchgom.linalg.subjects import Subjects, together

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class Normal(Likelihood):
    """η is the mean of y."""

    coefficients: Tensor
    log_variance: Tensor
    """(D,)"""

    schedule = Schedule(*tuning.GAUSSIAN_SCHEDULE)

    def as_state(self) -> dict[str, Tensor]:
        return {"response_log_variance": self.log_variance}

    def to(self, dtype: torch.dtype) -> "Normal":
        return Normal(self.coefficients.to(dtype), self.log_variance.to(dtype))

    def with_profiles(self, item_probs: Tensor) -> "Normal":
        return replace(self, coefficients=item_probs)

    def shifted(self, shift: Tensor) -> "Normal":
        return self.with_profiles(self.coefficients + shift)

    def observations(self, values: Tensor) -> Tensor:
        return observed(values)

    def statistics(self, values: Tensor) -> list[Tensor]:
        """y², y and 1."""
        known = values.nan_to_num(0)
        return [known * known, known, observed(values)]

    def natural_parameters(self, eta: Tensor, at: slice = EVERY_COLUMN) -> list[Tensor]:
        precision = (-self.log_variance[at]).exp()
        return [(-precision / 2).expand_as(eta), precision * eta, -(precision * eta * eta + self.log_variance[at]) / 2]

    def log_base(self, values: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        return observed(values) * -_LOG_ROOT_TWO_PI

    def log_density(self, values: Tensor, eta: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        """From the residuals, which keeps more digits than the statistics do."""
        return _log_density(values, eta, self.log_variance[at])

    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        curvature = observed(values) * (-self.log_variance[at]).exp()
        return (values.nan_to_num(0) - eta) * curvature, curvature

    def nuisance_gradients(self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice) -> dict[str, Tensor]:
        squares = (values.nan_to_num(0) - eta).square() + (0 if variance is None else variance)
        return {"log_variance": (squares * (-self.log_variance[at]).exp() - 1) * observed(values) / 2}

    def with_nuisance_fitted(self, values: DataMatrix, mean: Tensor, covariance: Tensor) -> "Normal":
        """Each variance is the expected squared residual, with K degrees of freedom taken off for the row of Θ."""
        subjects, coefficients = values.subjects, self.coefficients.to(mean.dtype)
        sums, products = subjects.zeros(2, values.n_cols), outer(coefficients).T
        for rows, block in values.blocks():
            squares = (block - mean[rows] @ coefficients.T).square_()
            squares += covariance[rows].flatten(1) @ products
            sums += subjects.row_weights(block.dtype, rows) @ torch.stack([squares.nan_to_num_(0), observed(block)])
        total, count = subjects.all_sum(sums)
        variance = (total + tuning.LEAST_RESIDUAL) / (count + 1 - coefficients.shape[1]).clamp(min=1)
        return replace(self, log_variance=variance.log())

    def log_predictive(self, responses: Tensor, mean: Tensor, covariance: Tensor | None = None) -> Tensor:
        """The uncertainty of the memberships adds θᵀCθ to the variance."""
        added = 0 if covariance is None else (covariance.flatten(1) @ outer(self.coefficients).T).relu()
        log_variance = (self.log_variance.exp() + added).log()
        return _log_density(responses, mean, log_variance) + self.log_base(responses)

    def n_parameters(self) -> int:
        return self.coefficients.numel() + len(self.log_variance)


class MeansAndVariances(Parameterisation):
    """The vector holds the means (D,) at the simplex's centre, their `NormalSlopes`, and the log variances (D,).

    Each variance is given one more residual, as small as any is believed, so that none can reach zero.
    """

    is_reparametrised = True

    def __init__(self, counts: Tensor, k: int) -> None:
        """`counts` (D,) are the weighted numbers of values."""
        self.counts, self.slopes = counts, NormalSlopes(len(counts), k, counts.device, learns_mean=False)
        self.sizes = [len(counts), self.slopes.size, len(counts)]
        self.size = sum(self.sizes)

    def initial(self, likelihood: Likelihood, is_warm: bool = False) -> Tensor:
        assert isinstance(likelihood, Normal)
        means = likelihood.coefficients
        slopes = self.slopes.initial(means, means.var(1).mean(0, keepdim=True).sqrt())
        return torch.cat([means.mean(1), slopes, likelihood.log_variance])

    def likelihood(self, vector: Tensor, transform: Tensor) -> Likelihood:
        centres, slopes, log_variance = vector.split(self.sizes)
        return Normal(centres[:, None] + self.slopes.slopes(slopes, transform), log_variance)

    def penalty(self, vector: Tensor, terms: PenaltyTerms) -> tuple[Tensor, Preconditioner]:
        _, slopes, log_variance = vector.split(self.sizes)
        precision = (-log_variance).exp()
        of_slopes, precondition_slopes = self.slopes.penalty(slopes, terms, self.counts * precision)
        # The one more residual's log variance cancels Laplace's term for the centre.
        value = of_slopes + tuning.LEAST_RESIDUAL * precision.sum() / 2

        def precondition(gradient: Tensor, direction: Tensor) -> Tensor:
            by_centre, by_slope, by_variance = direction.split(self.sizes)
            steps = [
                by_centre / ((self.counts + 1) * precision),
                precondition_slopes(gradient.split(self.sizes)[1], by_slope),
                2 * by_variance / (self.counts + 1),
            ]
            return torch.cat(steps)

        return value, precondition


class NormalPrior(RowPrior):
    """A normal distribution for each entry of Θ, about the column's mean, which is 0."""

    tolerance = tuning.MEMBERSHIP_TOLERANCE

    def divergence(self, item_probs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return item_probs.square() / 2, item_probs, torch.ones_like(item_probs)

    def step(self, item_probs: Tensor, change: Tensor) -> Tensor:
        return item_probs + change


class Gaussian(Family):
    name, valid_range, n_added_columns = "gaussian", (-math.inf, math.inf), 1
    given_range = valid_range
    display = InStandardDeviations(
        noun="variable",
        unit="value",
        model="Each value was normal about a blend of the profiles' means, with a variance for each variable.",
        entry="Mean",
        shading="The darker the cell, the higher that profile's mean is, in standard deviations of the variable.",
        loss="mean squared error",
        axis="Standard deviations from the mean",
        shade_label="Standard deviations from the mean",
        number_format=None,
        least_contrast=0.2,
    )

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        table = together(lambda: numbers_only(given, columns), subjects.sharded)
        responses, encoder, _ = read_measurements(table, columns, subjects, dtype, set(), standardize=True)
        if responses is None:
            raise InputError("Every variable is empty or constant, so there is nothing to fit. Check the columns.")
        return replace(responses, views=()), encoder

    def recognise(self, values: np.ndarray) -> str | None:
        ordered = np.sort(values, axis=0)
        n_levels = (np.diff(ordered, axis=0) > 0).sum(0) + 1
        many = n_levels[n_levels >= tuning.FEWEST_SCORES]
        if not len(many) or (values[np.isfinite(values)] % 1).any():
            return None
        return (
            f"{len(many):,} of the {values.shape[1]:,} items have {many.min():,} or more different whole numbers, and "
            'each is being read as an unordered level. If they are scores or measurements, use family="gaussian". '
            "If they are categories, give them as labels or as a Categorical."
        )

    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        return Normal(item_probs, state["response_log_variance"])

    def initial_likelihood(self, responses: Part, item_probs: Tensor, memberships: Tensor) -> Likelihood:
        """With few columns, the spectral fit can leave no residual at all."""
        certain = memberships.new_zeros(()).expand(*memberships.shape, memberships.shape[1])
        fitted = Normal(item_probs, 0 * item_probs[:, 0]).with_nuisance_fitted(responses.matrix, memberships, certain)
        return replace(fitted, log_variance=fitted.log_variance.clamp(min=math.log(tuning.LEAST_RESIDUAL)))

    def parameterisation(
        self, likelihood: Likelihood, totals: Tensor, eps: float, given: Tensor | None = None
    ) -> Parameterisation:
        return MeansAndVariances(totals.view(3, -1)[2], likelihood.coefficients.shape[1])

    def steps_by_row(self, n_subjects: float, n_columns: int, known: Known) -> bool:
        """With few subjects for a column, each has more leverage on Θ than L-BFGS corrects for.

        `MeansAndVariances` has no entry for a profile's mean, and so cannot hold one at a given value.
        """
        return n_columns > max(tuning.MOST_LBFGS_ROWS, n_subjects / 2) or known.n_given > 0

    def row_prior(self, responses: Part, eps: float) -> RowPrior:
        return NormalPrior()

    def into_range(self, means: Tensor, items: Groups, eps: float) -> Tensor:
        return means

    def variance(self, mean: Tensor, items: Groups) -> Tensor:
        return torch.ones_like(mean)

    def signal(self, responses: Part) -> Signal:
        return Centred(self, responses)

    def signal_rows(self, responses: Tensor, state: Mapping[str, Tensor]) -> Tensor:
        rows = with_constant_column(responses, self.half_range)
        return torch.where(responses.isnan().all(-1, keepdim=True), torch.nan, rows)


def _log_density(values: Tensor, mean: Tensor, log_variance: Tensor) -> Tensor:
    """Without the constant, and 0 for a gap."""
    return ((values.nan_to_num(0) - mean).square() * (-log_variance).exp() + log_variance) * observed(values) / -2
