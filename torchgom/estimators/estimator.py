"""What the package asks of an estimator, and what one returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.covariate_scores import TrainingScores, View
from torchgom.estimators.settings import Settings
from torchgom.families import Family
from torchgom.families.likelihood import MEASURED, Likelihood, State
from torchgom.linalg.lbfgs import LBFGS
from torchgom.linalg.sparse import take_rows

T = TypeVar("T")
BATCH = "batch_"


@dataclass(frozen=True)
class Parameters:
    """All that scoring a new subject takes."""

    items: Groups
    item_probs: Tensor
    """(D, K): Θ, in the units of the fit."""
    state: dict[str, Tensor]
    """The estimator's further floating-point tensors, none of size N. They are saved, moved and cast with the model."""
    choices: dict[str, Any] = field(default_factory=dict)
    """Its plain values, which are saved as JSON."""
    views: tuple[slice, ...] = ()
    """Each view's range of the covariates' columns."""
    shift: Tensor | None = None
    """(D, K): what a layer has learned to add to Θ, on the scale of `Likelihood.shifted`."""

    def likelihood(self, family: Family) -> Likelihood:
        likelihood = family.likelihood(self.items, self.item_probs, self.state)
        return likelihood if self.shift is None else likelihood.shifted(self.shift.to(self.item_probs.dtype))

    def on(self, measured: Tensor | None) -> "Parameters":
        """For counts that have only the features marked in `measured` (D,)."""
        return self if measured is None else replace(self, state=self.state | {MEASURED: measured.to(self.item_probs)})

    def in_batch(self, batch: int) -> "Parameters":
        """Each tensor "batch_x" of the state has a row for every batch. This one's takes the place of "x"."""
        own = {name.removeprefix(BATCH): rows[batch] for name, rows in self.state.items() if name.startswith(BATCH)}
        return replace(self, state=self.state | own)

    def by_batch(self, batch: Tensor | None, work: Callable[..., T], *rows: Tensor | None) -> T:
        """`work(parameters, *rows)`, for subjects (B,) of several batches. It gives a tensor of rows, or a tuple.

        With a `batch`, the host waits.
        """
        if batch is None:
            return work(self, *rows)
        if len(present := batch.unique().tolist()) < 2:
            return work(self.in_batch(present[0] if present else 0), *rows)
        order, sizes = batch.argsort(stable=True), batch.bincount()[present].tolist()
        results: list[Any] = [
            work(self.in_batch(own), *(None if x is None else take_rows(x, chosen) for x in rows))
            for own, chosen in zip(present, order.split(sizes), strict=True)
        ]

        def together(parts: Sequence[Any]) -> Any:
            if isinstance(parts[0], tuple):
                return tuple(map(together, zip(*parts, strict=True)))
            return None if parts[0] is None else torch.cat(list(parts)).index_select(0, order.argsort())

        return together(results)

    def to(self, dtype: torch.dtype) -> "Parameters":
        if all(value.dtype == dtype for value in (self.item_probs, *self.state.values())):
            return self
        state = {name: value.to(dtype) for name, value in self.state.items()}
        return replace(self, item_probs=self.item_probs.to(dtype), state=state)


@dataclass(frozen=True)
class Convergence:
    """How a refinement ended. What an estimator does not measure is None."""

    converged: bool = True
    iterations: int | None = None
    log_likelihood: list[float] | None = None
    concentration: list[float] | None = None


@dataclass(frozen=True)
class Estimate:
    """Π, Θ and M, in the units of the fit."""

    memberships: Tensor
    """(K, N) for this process's subjects, in the data's dtype."""
    parameters: Parameters
    """In float64."""
    covariate_means: Tensor
    """(W, K) in float64."""
    per_subject: dict[str, Tensor] = field(default_factory=dict)
    """Further (N, ...) tensors. They are saved only with the training subjects' memberships."""
    convergence: Convergence = field(default_factory=Convergence)
    optimiser: LBFGS = field(default_factory=LBFGS, compare=False)
    """What refits from this estimate have learned of their objective's curvature. Each reads it and adds to it."""
    views: list[View] | None = None
    covariate_scores: list[TrainingScores] | None = None
    """Work on the covariates that a spectral start has done already, for its refinement to use."""

    @property
    def item_probs(self) -> Tensor:
        return self.parameters.item_probs


@dataclass(frozen=True)
class Information:
    """How well a fit with a likelihood explains its own subjects' responses, given their covariates."""

    log_likelihood: float
    n_parameters: float
    bic: float


class Words(NamedTuple):
    """How the report and the messages speak of an estimator."""

    description: str
    covariates: str
    """For a methods section, after "We used 3 covariates": how. It may name {alpha}, {chosen} and {distilled}."""
    alpha: str
    """What α does."""
    remedy: str
    """For a fit that predicts worse than item means."""
    turn_remedy: str
    """For profiles that do not replicate, though their space does."""
    bias: str = ""
    """What the intervals of a resampling leave out, if anything."""


class Estimator(ABC):
    """Every estimator starts from the spectral fit. The responses (B, D) and covariates (B, W) that it scores are in
    the columns and units of the fit, with NaN for gaps.
    """

    words: ClassVar[Words]
    keeps_start: ClassVar[bool] = False
    """Whether the spectral estimate is its own, so that it stands or falls with that one's α and vertices."""
    has_prior: ClassVar[bool] = False
    """Whether it has a prior on the memberships, and so a posterior and a marginal likelihood."""
    alpha_grid: ClassVar[tuple[float, float, int]] = tuning.ALPHA_GRID
    alpha_tolerance: ClassVar[float] = tuning.FOLD_TOLERANCE
    """The grid that alpha="auto" tries, and how exact the folds' eigenvectors are."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.family = settings, settings.response_family  # which refuses a method that cannot fit it

    # Fitting

    def check(self, k: int) -> None:  # noqa: B027
        """Refuse a number of profiles that the estimator cannot take."""

    def alpha(self) -> float | list[float] | str | None:
        """The α of its spectral start, as `Settings` hold it, or None if covariates shape no profile."""
        return self.settings.alpha

    def needed_bytes(
        self, n: int, width: int, has_covariates: bool, k: int, itemsize: int, device: torch.device
    ) -> int:
        """The most memory that `refine` holds beyond the spectral fit's, for responses (n, width)."""
        return 0

    @abstractmethod
    def refine(self, data: Observations, start: Estimate) -> Estimate:
        """The estimate, from the spectral one."""

    def trial(self, data: Observations, start: Estimate) -> Parameters:
        """Those of `refine`, for a fit that will only score subjects."""
        return self.refine(data, start).parameters

    def refit(self, data: Observations, earlier: Estimate) -> Estimate | None:
        """Θ and M for the same subjects under other weights. None if an earlier estimate is no help."""
        return None

    def measures_held_out_error(self, n_responses: int, cross_validated: bool) -> bool:
        """Whether the refit that this takes is too quick to wait until it is asked for."""
        return False

    def information(self, data: Observations, estimate: Estimate, codebook: Encoder) -> Information | None:
        """None unless the memberships are integrated out."""
        return None

    # Scoring. All of it is differentiable. `memberships` and `posterior` never make the host wait.

    def needs_covariates(self, alpha: float) -> bool:
        """Whether the memberships of a fit at this α depend on the covariates."""
        return alpha > 0

    def likelihood(self, parameters: Parameters) -> Likelihood:
        return parameters.likelihood(self.family)

    @abstractmethod
    def memberships(self, parameters: Parameters, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """(B, K)"""

    def posterior(
        self, parameters: Parameters, responses: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """What predictions are made from: the memberships' mean (B, K), and their covariance (B, K, K) if known."""
        return self.memberships(parameters, responses, covariates), None

    def expected_responses(self, parameters: Parameters, mean: Tensor, covariance: Tensor | None) -> Tensor:
        """(B, D), from the results of `posterior`."""
        return self.likelihood(parameters).mean(mean, covariance)

    def tilted_posterior(
        self, parameters: Parameters, responses: Tensor | None, covariates: Tensor | None, logits: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`posterior`, with each subject's prior density multiplied by exp(logits·π).

        `responses` may be None if `covariates` is.
        """
        self.refuse("prior_logits change a prior on the memberships, so they need")

    def log_prob(
        self, parameters: Parameters, responses: Tensor, covariates: Tensor | None, logits: Tensor | None
    ) -> Tensor:
        """(B,): log p(responses | covariates), under a prior that any `logits` tilt."""
        self.refuse("log_prob integrates over a prior on the memberships, so it needs")

    def total_covariance(self, parameters: Parameters, responses: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
        """The `covariance` of `posterior`, plus what the uncertainty of the parameters adds."""
        return covariance

    def intervals(self, memberships: Tensor, per_subject: State, level: float) -> tuple[Tensor, Tensor]:
        """Lower and upper ends, each (N, K)."""
        self.refuse("Intervals need")

    def draws(self, memberships: Tensor, per_subject: State, n_draws: int, seed: int) -> Tensor:
        """Posterior draws, (n_draws, N, K)."""
        self.refuse("Posterior draws need")

    # The saved state

    @abstractmethod
    def with_profiles(self, parameters: Parameters, item_probs: Tensor, order: Tensor) -> Parameters:
        """The parameters under another Θ, whose profile k takes the place of the old profile `order[k]`."""

    def largest_shapes(self, parameters: Parameters) -> dict[str, tuple[int, ...]]:
        """For each tensor of the state whose size is learned, a shape that holds it whatever the data."""
        return {}

    def refuse(self, what: str) -> NoReturn:
        """For a call that takes a prior on the memberships."""
        raise InputError(f'{what} method="bayes"; this model was fitted with {self.settings.method!r}.')


def reordered(state: State, axes: dict[str, tuple[int, ...]], order: Tensor) -> dict[str, Tensor]:
    """`state` with its profiles in this order. `axes` names the tensors' axes that run over the profiles."""
    result = dict(state)
    for name in axes.keys() & state.keys():
        for axis in axes[name]:
            result[name] = result[name].index_select(axis, order)
    return result
