"""What a family holds out of a fit, and how it scores a fit on that."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from torchgom.encoding.families.signal import Signal
from torchgom.encoding.observations import Observations


class Fold(ABC):
    """One of several parts of the data. Which part a value falls in does not depend on chunks, shards or devices."""

    data: Observations

    @abstractmethod
    def hidden(self) -> Observations:
        """The data without this fold, for any method to fit."""

    @abstractmethod
    def training(self) -> Signal:
        """What the spectral estimator sees of the data without this fold. The data's own gaps stay NaN."""

    @abstractmethod
    def baseline(self) -> Tensor:
        """(D,): the probabilities of a model with one profile, fitted without this fold."""

    @abstractmethod
    def errors(self, memberships: Callable[[slice], Tensor], probs: Tensor, *, brier: bool = False) -> Tensor:
        """(B,): the mean loss of ΠΘᵀ on this fold's responses, for B fits at once. With `brier` it is a proper score.

        `memberships` gives (B, K, n) for a range of rows, and `probs` is Θᵀ, (B, K, D).
        """

    @abstractmethod
    def subject_scores(self, memberships: Tensor, probs: Tensor) -> tuple[Tensor, Tensor]:
        """What α is chosen by: each subject's summed loss (B, N) on this fold, and its number of responses there (N,).

        The loss is proper, and should not reward a fit merely for lying close to `baseline`.
        """
