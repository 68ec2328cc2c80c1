"""The choice of K."""

from typing import Any

from torchgom.data.observations import Observations
from torchgom.estimators.settings import Settings


def parallel_analysis(data: Observations, seed: int) -> dict[str, Any]:
    raise NotImplementedError


def error_by_k(data: Observations, k: int, alpha: float, settings: Settings) -> list[dict[str, float]]:
    raise NotImplementedError
