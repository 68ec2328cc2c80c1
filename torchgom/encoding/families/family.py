"""The response-family seam."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import torch
from torch import Tensor

from torchgom.encoding.codebook import Columns, Unseen
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.encoding.observations import Groups, Observations, Part
from torchgom.encoding.scanning import through_codebook
from torchgom.encoding.table import Table
from torchgom.linalg.subjects import Subjects

LEAST_PROBABILITY = 1e-12
"""What a probability is raised to before its logarithm is taken."""


class Family(ABC):
    """What kind of thing a response is. The rest of the package knows responses only through this interface."""

    noun: ClassVar[str]
    """What a column of the responses is called."""
    unit: ClassVar[str]
    """What one observation is called."""
    loss: ClassVar[str] = "Brier score"
    """What the proper loss of a `Fold` is called."""
    is_wide: ClassVar[bool] = False
    """Whether the columns usually come in thousands, each of which says little."""
    scores_sparse: ClassVar[bool] = False
    """Whether sparse responses reach a method's `score` as they are, in torch's CSR layout."""

    @abstractmethod
    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        """Check the responses, complete their codebook `columns`, and turn them into the columns of the fit."""

    @abstractmethod
    def normalise(self, values: Tensor, items: Groups, eps: float) -> Tensor:
        """Make estimates of Θᵀ, (..., K, D), into probabilities."""

    @abstractmethod
    def fold(self, data: Observations, index: int, n_folds: int, seed: int) -> Fold:
        """One of `n_folds` parts of the data to hold out."""

    @abstractmethod
    def log_likelihood(self, responses: Tensor, probs: Tensor, items: Groups) -> tuple[Tensor, Tensor]:
        """For the columns of the fit and their probabilities, both (B, D): each row's log likelihood, but for a
        constant, and its number of observations. Differentiable.
        """

    @abstractmethod
    def shifted(self, item_probs: Tensor, shift: Tensor, items: Groups) -> Tensor:
        """Θ with `shift` added to its log odds, both (D, K). Differentiable."""

    @abstractmethod
    def variance(self, mean: Tensor) -> Tensor:
        """The variance of a column of the fit, given its mean; of one trial, where rows have totals."""

    def signal(self, data: Observations) -> Signal:
        """What the spectral estimator sees."""
        return Signal(data, self.normalise)

    def signal_rows(self, responses: Tensor, state: Mapping[str, Tensor]) -> Tensor:
        """New subjects' responses (B, D), as the spectral estimator's `state` takes them."""
        return responses

    def deviations(self, responses: Tensor, item_probs: Tensor) -> Tensor:
        """Responses (..., D) less those of an even blend of the profiles, at about unit scale, with NaN for gaps."""
        return responses - item_probs.mean(1)

    def encode(
        self,
        encoder: Encoder,
        raw: Tensor,
        dtype: torch.dtype,
        unseen: Unseen | None = None,
        doubts: list[Tensor] | None = None,
    ) -> Tensor:
        """New subjects' raw values (..., J) as the columns of the fit. `unseen` and `doubts` are the encoder's."""
        return encoder(raw, dtype, unseen=unseen, doubts=doubts)

    def read_again(
        self, table: Table, encoder: Encoder, subjects: Subjects, dtype: torch.dtype, unseen: Unseen
    ) -> Part:
        """As `read`, for numbers in the order of a codebook that is complete."""
        return through_codebook(table, encoder, subjects, dtype, unseen)
