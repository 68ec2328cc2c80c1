"""The one form that every likelihood takes, and the two ways in which `bayes` learns its parameters.

A subject's responses are L values y, which are independent given the memberships π. Value l depends on π only through
its linear predictor η_l = coefficients_l·π, and its log density is that of an exponential family:

    log p(y_l | π) = Σ_m statistics_m(y_l) · natural_parameters_m(η_l) + log_base(y_l)

A gap adds nothing. The functions of y and η work entry by entry, on the columns `at`. Only for counts in a batch is η
divided by a normaliser c·π.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Part
from torchgom.linalg.matrix import DataMatrix

State = Mapping[str, Tensor]
"""A fit's named tensors, as they are saved."""
EtaVariance = Literal["exact", "diagonal", "unused"]

MEASURED = "measured"
"""While new counts are scored, the `State` may have this: (D,), with 0 for a feature that they did not measure."""
LEAST_PROBABILITY = 1e-12
"""What a probability is raised to before its logarithm is taken."""
EVERY_COLUMN = slice(None)


class Schedule(NamedTuple):
    """How expectation propagation settles on a subject's posterior, from the prior."""

    passes: int
    """How often it renews its quadratic approximation to the log likelihood, which takes a pass over the data."""
    sweeps: int
    """How often, for each of those, it renews its approximation to the prior."""
    least_ratio: float = 0.0
    """The least that a membership is multiplied by from pass to pass, for a quadratic that overshoots toward a face."""
    damping: float = 1.0
    """The share of the way to the new mean at which the next quadratic is taken. The first such move is whole."""
    em_steps: int = 0
    """For counts, steps of EM that come first. They cost K an entry where a pass costs K², and need no inverse."""

    def next_origin(self, origin: Tensor, mean: Tensor, *, is_first: bool = False) -> Tensor:
        """Where to take the next quadratic, if the one at `origin` (B, K) led to this posterior `mean`."""
        if self.least_ratio:
            mean = mean.maximum(self.least_ratio * origin)
            mean = mean / mean.sum(1, keepdim=True)
        return mean if is_first or self.damping == 1 else origin.lerp(mean, self.damping)


class Likelihood(ABC):
    """With its parameters at given values. All its functions are differentiable, and none makes the host wait."""

    coefficients: Tensor
    """(L, K)"""
    schedule: ClassVar[Schedule]
    eta_variance: ClassVar[EtaVariance] = "exact"
    """What `derivatives` is given. The exact one costs K² an entry. Taking the memberships for uncorrelated costs K."""
    has_unequal_normalisers: ClassVar[bool] = False
    """Whether the `normalisers` can differ so much between the profiles that their curvature matters."""

    @abstractmethod
    def as_state(self) -> dict[str, Tensor]:
        """What `Family.likelihood` takes to make it again."""

    @abstractmethod
    def to(self, dtype: torch.dtype) -> "Likelihood":
        """With its parameters cast."""

    @abstractmethod
    def with_profiles(self, item_probs: Tensor) -> "Likelihood":
        """The likelihood under which pure subjects have these means (D, K), or the nearest that there is."""

    @abstractmethod
    def shifted(self, shift: Tensor) -> "Likelihood":
        """With Θ moved by any real `shift` (D, K), on a scale on which it stays valid."""

    def normalisers(self) -> Tensor | None:
        """(1, K): c, unless c·π is always 1."""
        return None

    def eta(self, memberships: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        """(..., K) to (..., L)."""
        if (normalisers := self.normalisers()) is not None:
            memberships = memberships / (memberships @ normalisers.T)
        return memberships @ self.coefficients[at].T

    def values(self, responses: Tensor) -> Tensor:
        """From the columns of the fit (B, D) to y (B, L)."""
        return responses

    def value_matrix(self, responses: DataMatrix) -> DataMatrix:
        """`values`, of a whole matrix."""
        return responses

    @abstractmethod
    def observations(self, values: Tensor) -> Tensor:
        """How many independent trials each entry stands for."""

    # The value

    @abstractmethod
    def statistics(self, values: Tensor) -> list[Tensor]:
        """The sufficient statistics, which are 0 for a gap."""

    @abstractmethod
    def natural_parameters(self, eta: Tensor, at: slice = EVERY_COLUMN) -> list[Tensor]:
        """What each statistic is multiplied by."""

    def log_base(self, values: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        """The part of the log density that no parameter changes."""
        return torch.zeros_like(values)

    def log_base_of_row(self, n_observations: Tensor) -> Tensor:
        """(B,): where zeros add nothing, the further such part that each row's number of observations gives."""
        return torch.zeros_like(n_observations)

    def log_density(self, values: Tensor, eta: Tensor, at: slice = EVERY_COLUMN) -> Tensor:
        """Without `log_base`."""
        first, *rest = map(torch.mul, self.statistics(values), self.natural_parameters(eta, at))
        return sum(rest, first)

    def factors(self, values: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """A (B, n), X (n, S) and perhaps C (B, K), where AX + C·πᵀ sums each row's `log_density` at the `points` π."""
        natural = self.natural_parameters(self.eta(points))
        return torch.cat(self.statistics(values), dim=1), torch.cat(natural, dim=1).T, None

    # The gradient and the curvature

    @abstractmethod
    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        """The gradient of the log density in η, and its curvature, negated.

        With the posterior `variance` of η they are those of the log density averaged over that posterior.
        """

    def nuisance_gradients(self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice) -> dict[str, Tensor]:
        """As the gradient of `derivatives`, in each further parameter (L,), by the name of its attribute."""
        return {}

    def with_nuisance_fitted(self, values: DataMatrix, mean: Tensor, covariance: Tensor) -> "Likelihood":
        """After an M-step for those further parameters, given posteriors with this mean (N, K) and covariance."""
        return self

    # The mean

    def mean(self, memberships: Tensor, covariance: Tensor | None = None) -> Tensor:
        """(B, D): the expected responses, averaged over memberships with this mean (B, K) and covariance (B, K, K)."""
        return self.eta(memberships)

    def profiles(self) -> Tensor:
        """(D, K): Θ, the expected responses of pure subjects."""
        return self.mean(torch.ones_like(self.coefficients[0]).diag()).T

    def blend(self, item_probs: Tensor, memberships: Tensor) -> Tensor:
        """(..., D): the expected responses at memberships (..., K), if pure subjects had those of `item_probs`."""
        return memberships @ item_probs.T

    def log_predictive(self, responses: Tensor, mean: Tensor, covariance: Tensor | None = None) -> Tensor:
        """(B, D): the log probabilities of responses, each on its own, under a prediction from `mean` or `blend`."""
        return self.log_density(responses, mean)

    def n_responses(self, responses: Tensor) -> Tensor:
        """How many responses the rows hold in all."""
        return (~responses.isnan()).sum()

    def n_parameters(self) -> int:
        """How many are free."""
        return self.coefficients.numel()

    def by_level(self) -> "Likelihood":
        """The same likelihood with a value for every outcome of a trial, whose probability is η. `jml` takes that."""
        raise NotImplementedError

    def item_totals(self, values: Tensor) -> Tensor:
        """Of a likelihood `by_level`, (L, ...) to (L, ...): for each level, the sum over the levels of its item."""
        raise NotImplementedError


Preconditioner = Callable[[Tensor, Tensor], Tensor]
"""From the objective's gradient and a vector, an approximate inverse Hessian times the vector."""


class PenaltyTerms(NamedTuple):
    """What a penalty may depend on beside the parameters."""

    moments: Tensor
    """(K, K): the mean of E[π]E[π]ᵀ over the observations, from which the information on the parameters follows."""
    transform: Tensor
    """(K, K): the reparametrisation, or the identity."""
    concentration: Tensor
    n_subjects: float


class Parameterisation(ABC):
    """A likelihood's parameters as one vector, which any real numbers may fill, and their prior."""

    size: int
    is_reparametrised: bool = False
    """Whether the likelihood hardly changes as the simplex turns, or grows while the prior draws in. The coefficients
    in the vector then apply to `transform` @ π, which makes those directions straight.
    """
    misleads_ep: bool = False
    """Whether the likelihood can grow so far from quadratic that EP's gradient is a poor guide."""

    @abstractmethod
    def initial(self, likelihood: Likelihood, is_warm: bool = False) -> Tensor:
        """A vector near the one of `Family.initial_likelihood`. If that `is_warm`, it is a finished fit's."""

    @abstractmethod
    def likelihood(self, vector: Tensor, transform: Tensor) -> Likelihood:
        """Differentiable."""

    @abstractmethod
    def penalty(self, vector: Tensor, terms: PenaltyTerms) -> tuple[Tensor, Preconditioner]:
        """Minus the log prior, plus Laplace's term: what integrating the parameters out takes off the likelihood."""

    def skewness(self) -> Tensor | None:
        """(J,): that of each item's answers, if simple structure may orient the simplex."""
        return None

    def item_slopes(self, vector: Tensor, transform: Tensor) -> Tensor:
        """(J, K), of a parameterisation that has a `skewness`."""
        raise NotImplementedError


class RowPrior(ABC):
    """The prior exp(-strength · divergence) on each row of Θ, about that column's overall mean."""

    tolerance: ClassVar[tuple[float, float]]
    """A change in a membership that is too small to matter: a share of its sd, plus a constant."""

    @abstractmethod
    def divergence(self, item_probs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Its value, gradient and curvature, each (D, K)."""

    @abstractmethod
    def step(self, item_probs: Tensor, change: Tensor) -> Tensor:
        """Θ + change, bent so that it stays valid."""

    def along_constraint(self, item_probs: Tensor, gradient: Tensor) -> Tensor:
        """`gradient` (D, K) without the part that would break a constraint between the rows."""
        return gradient

    def divided(self, divisors: Tensor) -> "RowPrior":
        """For a family whose features have factors: the prior of rows that are divided by the `divisors` (D,)."""
        raise NotImplementedError

    def is_sharp(self, sd: float, k: int) -> bool:
        """Whether, at this mean sd of the `k` memberships, the prior on π should move the vertices directly."""
        return sd < tuning.SHARP_SD

    def dispersion(self, responses: Part, memberships: Tensor, item_probs: Tensor) -> float:
        """How many times as much the data vary as the likelihood says, given the `memberships` (N, K)."""
        return 1.0


def toward_zero(room: Tensor, change: Tensor) -> Tensor:
    """What is left of `room` after a change. Toward 0 this is Newton's step in 1 / room, which cannot cross it."""
    return torch.where(change < 0, room / (1 - change / room), room + change)
