"""The response-family seam."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.table import Table
from torchgom.linalg.subjects import Subjects


class Family(ABC):
    """What kind of thing a response is. The estimators know responses only through this interface."""

    @abstractmethod
    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        """Check the responses, complete their codebook `columns`, and turn them into the columns of the fit."""

    @abstractmethod
    def normalise(self, values: Tensor, items: Groups, eps: float) -> Tensor:
        """Make estimates of Θᵀ, (..., K, D), into probabilities."""
