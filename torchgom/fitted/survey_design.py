"""How the subjects were sampled: the resamples, and the variance of a total, that follow from it."""

import math
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.table import Table, check_same_rows, is_pandas
from torchgom.linalg import hashing
from torchgom.linalg.subjects import Subjects, gather, together

_POISSON = list(accumulate(math.exp(-1) / math.factorial(count) for count in range(13)))
_FEW_DEGREES = 10


class Design:
    """Subjects drawn one by one."""

    degrees = math.inf
    """The degrees of freedom of a variance."""

    def __init__(self, subjects: Subjects, seed: int) -> None:
        self.subjects, self.seed = subjects, seed

    def resample(self, replicate: int) -> Tensor:
        """(N,): what each subject's weight is multiplied by. Poisson counts need no word between processes."""
        levels = hashing.uniform(hashing.keys(self.subjects.positions(), self.seed, 5, replicate))
        return torch.searchsorted(levels.new_tensor(_POISSON), levels)

    def variance(self, terms: Tensor) -> Tensor:
        """Of the sum over subjects of `terms` (N, M), which is zero in this sample."""
        return self.subjects.all_sum(terms.square().sum(0))


class ClusterDesign(Design):
    """Clusters drawn with replacement within strata. All processes number the clusters alike."""

    def __init__(self, subjects: Subjects, seed: int, cluster: np.ndarray, stratum: np.ndarray) -> None:
        """`cluster` is that of each of this process's subjects, and `stratum` that of each cluster, ascending."""
        super().__init__(subjects, seed)
        self.cluster, self.stratum, self.sizes = cluster, stratum, np.bincount(stratum)
        self.degrees = len(stratum) - len(self.sizes)
        self._first = self.sizes.cumsum() - self.sizes
        self._scale = (self.sizes / (self.sizes - 1))[stratum]

    def resample(self, replicate: int) -> Tensor:
        """Rao and Wu's bootstrap: n - 1 of a stratum's n clusters, whose weights make up for the one left out."""
        rng = np.random.default_rng([self.seed % 2**64, replicate])
        drawn = rng.integers(self.sizes.repeat(self.sizes - 1)) + self._first.repeat(self.sizes - 1)
        factors = np.bincount(drawn, minlength=len(self.stratum)) * self._scale
        return torch.from_numpy(factors[self.cluster]).to(self.subjects.device)

    def variance(self, terms: Tensor) -> Tensor:
        own = np.zeros((len(self.stratum), terms.shape[1]))
        np.add.at(own, self.cluster, terms.cpu().numpy())
        totals = self.subjects.all_sum(terms.new_tensor(own)).cpu().numpy()
        centres = np.add.reduceat(totals, self._first) / self.sizes[:, None]
        return terms.new_tensor(self._scale @ (totals - centres[self.stratum]) ** 2)


def critical_value(level: float, degrees: Any) -> Any:
    """How many standard errors an interval extends to each side."""
    return np.where(np.isinf(degrees), ndtri((1 + level) / 2), stdtrit(degrees, (1 + level) / 2))


def design_of(subjects: Subjects, responses: Table, strata: Any, clusters: Any, seed: int) -> Design:
    """A cluster's label need only be unique within its stratum. Without `clusters`, each subject is one."""
    if strata is None and clusters is None:
        return Design(subjects, seed)
    given = {"strata": strata, "clusters": clusters}
    own = together(
        lambda: {role: _labels(value, responses, role) for role, value in given.items() if value is not None},
        subjects.sharded,
    )
    labels = pd.concat(gather(pd.DataFrame(own), subjects.sharded), ignore_index=True)
    stratum, names = pd.factorize(labels.get("strata", np.zeros(len(labels))), sort=True)
    within = np.arange(len(labels)) if clusters is None else pd.factorize(labels["clusters"], sort=True)[0]
    pairs, cluster = np.unique(stratum * len(labels) + within, return_inverse=True)
    if len(pairs) < 2:
        raise InputError("All the subjects are in one cluster, so no standard error exists. Check the column chosen.")
    merged = _without_lone_clusters(pairs // len(labels), list(names.tolist()))
    order = merged.argsort(kind="stable")
    here = order.argsort()[cluster[subjects.offset : subjects.offset + subjects.n]]
    design = ClusterDesign(subjects, seed, here, merged[order])
    if design.degrees < _FEW_DEGREES:
        warn(
            f"With {len(pairs)} clusters, the design has only {design.degrees} degrees of freedom, so the standard "
            "errors are rough. clusters should name the units that were sampled, such as schools."
        )
    return design


def _labels(given: Any, responses: Table, role: str) -> np.ndarray:
    given = given.detach().cpu().numpy() if isinstance(given, Tensor) else given
    values = given.to_numpy() if is_pandas(given) else np.asarray(given, None if hasattr(given, "dtype") else object)
    if values.shape not in ((responses.n,), (responses.n, 1)):
        got = f"shape {values.shape}" if values.ndim else repr(given)
        raise InputError(f"{role} must have a label for each of the {responses.n:,} subjects, as a column; got {got}.")
    values = values.reshape(-1)
    check_same_rows(responses, Table(values[:, None], None, given.index if is_pandas(given) else None), role)
    if len(gaps := np.flatnonzero(pd.isna(values))):
        raise InputError(
            f"{role} is missing for {len(gaps):,} subjects, first in row {gaps[0]} (counting from 0). Label them."
        )
    return values


def _without_lone_clusters(stratum: np.ndarray, names: list[object]) -> np.ndarray:
    """A stratum of one cluster shows no variance. Merging such strata errs toward larger standard errors."""
    lone = np.flatnonzero(np.bincount(stratum) == 1)
    if not len(lone):
        return stratum
    into = lone[0] if len(lone) > 1 else lone[0] - 1 if lone[0] else 1
    shown = listing(names[at] for at in lone)
    what = f"The strata {shown} each have" if len(lone) > 1 else f"The stratum {shown} has"
    how = "they are pooled into one" if len(lone) > 1 else f"it is merged with {names[into]!r}"
    warn(f"{what} a single cluster, so {how}. To choose otherwise, merge them in strata yourself.")
    return np.unique(np.where(np.isin(stratum, lone), into, stratum), return_inverse=True)[1]
