"""The method seam."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import vertices

State = Mapping[str, Tensor]


class Method:
    """How to fit, how to score a new subject, and what to refuse.

    This class is the paper's estimator. Every other method starts from that, and overrides what it does otherwise.
    """

    description: ClassVar[str] = "the spectral estimator of Xu and Gu"
    refines: ClassVar[bool] = False
    """Whether the spectral fit is only a start."""
    uses_covariates: ClassVar[bool] = True
    has_posterior: ClassVar[bool] = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def check(self, k: int | None) -> None:
        """Refuse settings that the method cannot honour. `k` is None until K has been chosen."""
        if self.settings.link != "identity":
            raise InputError(f'link={self.settings.link!r} needs method="bayes"; got {self.settings.method!r}.')

    def needs_covariates(self, alpha: float) -> bool:
        """Whether a fit at this α depends on the covariates."""
        return alpha > 0

    def bytes_per_subject(self, k: int) -> int:
        """The memory that `refine` holds beyond the spectral fit's."""
        return 0

    def refine(self, data: Observations, start: Estimate) -> Estimate:
        """The method's estimate, from the spectral one."""
        return start

    def score(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None, views: Sequence[slice] = ()
    ) -> Tensor:
        """Memberships (B, K) from an estimate's `state`, responses (B, D) and covariates (B, W), with NaN for gaps.

        The covariates are the original ones, as `refine` was handed them, and `views` their ranges of columns.
        """
        return vertices.score(state, self.settings.response_family.signal_rows(responses, state), covariates, views)

    def probabilities(self, state: State, items: Groups, item_probs: Tensor, memberships: Tensor) -> Tensor:
        """The response probabilities (..., D) of subjects with these memberships (..., K)."""
        return memberships @ item_probs.T

    def predict(
        self,
        state: State,
        items: Groups,
        item_probs: Tensor,
        responses: Tensor,
        covariates: Tensor | None,
        views: Sequence[slice] = (),
    ) -> Tensor:
        """The response probabilities (B, D) of the subjects that `score` takes."""
        return self.probabilities(state, items, item_probs, self.score(state, items, responses, covariates, views))

    def intervals(self, memberships: Tensor, per_subject: State, level: float) -> tuple[Tensor, Tensor]:
        """Lower and upper ends, each (N, K)."""
        raise InputError(f'Intervals need method="bayes"; this model was fitted with {self.settings.method!r}.')

    def draws(self, memberships: Tensor, per_subject: State, n_draws: int, seed: int) -> Tensor:
        """Posterior draws, (n_draws, N, K)."""
        raise InputError(f'Posterior draws need method="bayes"; this model was fitted with {self.settings.method!r}.')
