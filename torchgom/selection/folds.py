"""The complete matrices that the spectral estimator is fitted to, when a fold is held out."""

from torchgom.encoding.families.fold import Fold
from torchgom.encoding.families.signal import Signal
from torchgom.estimators.spectral import completion
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.linalg.matrix import DataMatrix


def training(fold: Fold, factors: FactorModel | None) -> tuple[Signal, list[DataMatrix]]:
    """The fold's training signal, and its matrices with their gaps filled from the training entries alone."""
    signal = fold.training()
    parts = [part.matrix for part in signal.data.parts]
    if factors is not None:
        pairs = zip(signal.data.parts, completion.expected(fold.hidden(), factors), strict=True)
        parts = [completion.filled(part.matrix, values) if part.gaps else part.matrix for part, values in pairs]
    return signal, [part.resident() for part in parts]
