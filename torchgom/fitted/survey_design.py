"""How the subjects were sampled: the resamples, and the variance of a regression, that follow from it."""

import math
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.row_labels import as_column, refuse_gaps
from torchgom.encoding.table import Table
from torchgom.linalg import hashing
from torchgom.linalg.subjects import Subjects, gather, together

_POISSON = list(accumulate(math.exp(-1) / math.factorial(count) for count in range(13)))
_FEW_DEGREES = 10
_ROUNDING = 1e-8


class Sandwich(NamedTuple):
    variance: Tensor
    """(M,)"""
    degrees: Tensor
    """(C,): each contrast's degrees of freedom, or NaN if the data hold no measure of its error."""


class Design:
    """Subjects drawn one by one."""

    degrees = math.inf
    """The degrees of freedom of a variance."""
    cluster: np.ndarray | None = None
    """That of each of this process's subjects, unless each is its own."""

    def __init__(self, subjects: Subjects, seed: int) -> None:
        self.subjects, self.seed = subjects, seed

    def resample(self, replicate: int) -> Tensor:
        """(N,): what each subject's weight is multiplied by. Poisson counts need no word between processes."""
        levels = hashing.uniform(hashing.keys(self.subjects.positions(), self.seed, 5, replicate))
        return torch.searchsorted(levels.new_tensor(_POISSON), levels)

    def sandwich(self, basis: Tensor, residuals: Tensor, bread: Tensor, contrasts: Tensor) -> Sandwich:
        """Bell and McCaffrey's CR2, which for single subjects is HC2.

        Parameters
        ----------
        basis : (N, P)
            U: the weighted predictors, made orthonormal. Subject i has the leverage h = |uᵢ|².
        residuals : (N, R)
            The regression solves Σ uᵢ ⊗ eᵢ = 0.
        bread : (P·R, M)
            Takes that sum to the errors of M estimates.
        contrasts : (P, C)
            The coefficients whose degrees of freedom are wanted, in the basis.
        """
        subjects, leverage = self.subjects, basis.square().sum(1, keepdim=True)
        inflation, along = _inflation(leverage), basis @ contrasts
        errors = (basis[:, :, None] * (inflation * residuals)[:, None]).flatten(1) @ bread
        own = (inflation * along).square()
        products = subjects.all_sum(torch.stack([(basis.T * column) @ basis for column in own.T]))
        sums = subjects.all_sum(torch.stack([own * (1 - leverage), own.square() * (1 - 2 * leverage)]).sum(1))
        unseen = subjects.all_sum((along.square() * (inflation == 0)).sum(0))
        return Sandwich(subjects.all_sum(errors.square().sum(0)), _degrees(sums, products, unseen, contrasts))


class ClusterDesign(Design):
    """Clusters drawn with replacement within strata. All processes number the clusters alike."""

    cluster: np.ndarray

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

    def sandwich(self, basis: Tensor, residuals: Tensor, bread: Tensor, contrasts: Tensor) -> Sandwich:
        """A cluster's sum of uᵢ ⊗ eᵢ is multiplied by (I - B)^(-1/2), where B is its sum of uᵢuᵢᵀ."""
        overlaps, scores = self._totals(basis, basis), self._totals(basis, residuals)
        leverage, axes = torch.linalg.eigh(overlaps)
        inflation = _inflation(leverage[..., None])
        errors = ((axes @ (inflation * (axes.mT @ scores))).flatten(1) @ bread.cpu()).numpy()
        if len(self.sizes) > 1:  # the intercept has taken one degree of freedom already
            centres = np.add.reduceat(errors, self._first) / self.sizes[:, None]
            errors = (errors - centres[self.stratum]) * np.sqrt(self._scale * (1 - 1 / len(errors)))[:, None]

        along, leverage = axes.mT @ contrasts.cpu(), leverage[..., None]
        own, shared = (leverage * (inflation * along).square()).sum(1), axes @ (leverage * inflation * along)
        lengths, products = shared.square().sum(1), torch.einsum("gpc,gqc->cpq", shared, shared)
        sums = torch.stack([own - lengths, own * (own - 2 * lengths)]).sum(1)
        degrees = _degrees(sums, products, (along.square() * (inflation == 0)).sum((0, 1)), contrasts.cpu())
        return Sandwich(basis.new_tensor((errors**2).sum(0)), degrees.clamp(max=self.degrees).to(basis.device))

    def _totals(self, left: Tensor, right: Tensor) -> Tensor:
        """(G, P, R) on the host: each cluster's sum of the products of `left` (N, P) and `right` (N, R)."""
        n, first, second = len(left), left.cpu().numpy(), right.cpu().numpy()
        members = sparse.csr_array((np.ones(n), (self.cluster, np.arange(n))), (len(self.stratum), n))
        totals = np.stack([members @ (column[:, None] * second) for column in first.T], axis=1)
        return self.subjects.all_sum(left.new_tensor(totals)).cpu()


def _inflation(leverage: Tensor) -> Tensor:
    """1 / √(1 - h), by which a fit shrinks a residual. At h = 1 none is left to inflate, and this is 0."""
    return torch.where(leverage < 1 - _ROUNDING, (1 - leverage).rsqrt(), 0)


def _degrees(sums: Tensor, products: Tensor, unseen: Tensor, contrasts: Tensor) -> Tensor:
    """Satterthwaite's (tr Ω)² / Σ Ω², where Ω = diag(d) - SSᵀ is the covariance of the units' inflated residuals.

    `sums` (2, C) are tr Ω and Σ d (d - 2|s|²), and `products` (C, P, P) are SᵀS. A contrast that depends on units of
    leverage 1, by the square `unseen`, has NaN.
    """
    degrees = sums[0].square() / (sums[1] + products.square().sum((1, 2)))
    return torch.where(unseen > _ROUNDING * contrasts.square().sum(0), torch.nan, degrees.clamp(min=1))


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
    values = as_column(given, responses, role)
    refuse_gaps(pd.isna(values), role)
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
