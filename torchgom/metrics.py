"""Errors of an estimate against the truth. Profiles have no natural order, so their columns are matched first."""

from typing import Any

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.linalg.matrix import as_floating
from torchgom.linalg.simplex import match_columns

__all__ = ["align", "mae", "two_to_infinity"]


def align(estimate: Any, truth: Any) -> Tensor:
    """The order of columns that brings `estimate` (n, K) closest to `truth`, by Hungarian matching.

    Use it as ``estimate[:, order]``. The order found for the memberships serves for Θ and M too.
    """
    return match_columns(*_pair(estimate, truth))


def mae(estimate: Any, truth: Any, *, match: bool = True) -> float:
    """The mean absolute error. With `match=False` the columns are compared as they stand."""
    return float(_errors(estimate, truth, match).abs().mean())


def two_to_infinity(estimate: Any, truth: Any, *, match: bool = True) -> float:
    """The largest Euclidean error of any row. With `match=False` the columns are compared as they stand."""
    return float(torch.linalg.vector_norm(_errors(estimate, truth, match), dim=1).max())


def _errors(estimate: Any, truth: Any, match: bool) -> Tensor:
    estimate, truth = _pair(estimate, truth)
    return (estimate[:, match_columns(estimate, truth)] if match else estimate) - truth


def _pair(estimate: Any, truth: Any) -> tuple[Tensor, Tensor]:
    first, second = (as_floating(value).detach().double() for value in (estimate, truth))
    if first.ndim != 2 or first.shape != second.shape or not first.numel():
        raise InputError(
            "estimate and truth must be matrices of the same shape, with a column per profile; got "
            f"{tuple(first.shape)} and {tuple(second.shape)}."
        )
    if not bool(first.isfinite().all() and second.isfinite().all()):
        raise InputError("estimate and truth must be finite. Leave out the rows of subjects whose memberships are NaN.")
    return first, second.to(first.device)
