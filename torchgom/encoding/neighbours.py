"""A view of covariates from the subjects' places in space."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchgom._messages import InputError


def neighbour_means(values: Any, coordinates: Any, n_neighbours: int = 8) -> Tensor:
    """For each subject, the mean of `values` over the nearest other subjects.

    Memberships are not linear in x and y, so coordinates are poor covariates. The neighbours' memberships from a first
    fit are good ones. A subject's own row is left out, so that cross-validation can judge the view fairly.

    Parameters
    ----------
    values : (N, V)
        Usually `model.memberships_`. NaN is left out of the means.
    coordinates : (N, 2) or (N, 3)
        In the same row order. A subject who lacks one gets NaN. Place separate tissue sections far apart.
    """
    given = values.detach() if isinstance(values, Tensor) else torch.from_numpy(_numbers(values, "values"))
    points = _numbers(coordinates, "coordinates")
    if given.ndim != 2 or points.ndim != 2 or len(points) != len(given):
        raise InputError(
            f"values and coordinates must be matrices with the same rows; got {tuple(given.shape)} and {points.shape}."
        )
    placed = np.flatnonzero(np.isfinite(points).all(1))
    if not isinstance(n_neighbours, Integral) or not 0 < n_neighbours < len(placed):
        raise InputError(
            f"n_neighbours must be a whole number from 1, and fewer than the {len(placed):,} subjects that have "
            f"coordinates; got {n_neighbours!r}."
        )
    nearest = placed[KDTree(points[placed]).query(points[placed], n_neighbours + 1)[1]]
    own_last = (nearest == placed[:, None]).argsort(1, kind="stable")  # subjects may share a place
    others = torch.from_numpy(np.take_along_axis(nearest, own_last[:, :-1], 1)).to(given.device)
    given = given if given.is_floating_point() else given.float()
    means = torch.full_like(given, torch.nan)
    means[torch.from_numpy(placed).to(given.device)] = given[others].nanmean(1)
    return means


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        return np.array(given.detach().cpu().double().numpy() if isinstance(given, Tensor) else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a matrix of numbers: {error}.") from error
