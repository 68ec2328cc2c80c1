"""The bootstrap over subjects. A resample is a set of Poisson weights, so no row is copied or moved."""

from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from torchgom._messages import InputError, recording, warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.encoding.scanning import moments
from torchgom.estimators.registry import method_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.problem import Problem
from torchgom.linalg import hashing
from torchgom.linalg.matching import match_columns
from torchgom.linalg.subjects import Subjects
from torchgom.selection.identification import WORST_CONDITION


@dataclass(frozen=True)
class Spread:
    errors: Tensor
    """The standard error of each entry of Θ above M."""
    n_kept: int
    n_failed: int


def bootstrap(data: Observations, fitted: Tensor, alpha: float, settings: Settings, n_replicates: int) -> Spread:
    """Refit to each resample. `fitted` is Θ above M, in the units of the fit; replicates are aligned with it."""
    if not isinstance(n_replicates, Integral) or n_replicates < 2:
        raise InputError(f"n_replicates must be a whole number, 2 or more; got {n_replicates!r}.")
    units = torch.ones_like(fitted[:, :1])
    if data.covariates is not None:  # for the matching, a covariate should count about as much as an item
        variance = moments(data.covariates.matrix, data.covariates.gaps)[2]
        units[-len(variance) :, 0] = 2 * variance.sqrt().clamp(min=1e-300)
    total, squares, failures = torch.zeros_like(fitted), torch.zeros_like(fitted), []
    for replicate in progress(range(n_replicates), "Bootstrap"):
        counts = _poisson(data.subjects, settings.seed, replicate).to(data.responses.matrix.dtype)
        try:
            found = _refit(data.under(data.subjects.times(counts)), fitted.shape[1], alpha, settings)
        except (InputError, RuntimeError) as error:
            if isinstance(error, torch.distributed.DistError | torch.OutOfMemoryError):
                raise
            failures.append(str(error))
            continue
        change = found[:, match_columns(found / units, fitted / units)] - fitted
        total, squares = total + change, squares + change.square()

    kept = int(n_replicates) - len(failures)
    if kept < 2:
        raise InputError(
            f"{len(failures)} of {n_replicates} bootstrap replicates failed, the first because {failures[0]}. "
            "The fit rests on too few subjects: try fewer profiles."
        )
    if failures:
        warn(
            f"{len(failures)} of {n_replicates} bootstrap replicates failed and are left out, "
            f"the first because {failures[0]}."
        )
    return Spread(((squares - total.square() / kept) / (kept - 1)).clamp(min=0).sqrt(), kept, len(failures))


def _poisson(subjects: Subjects, seed: int, replicate: int) -> Tensor:
    counts = torch.arange(13, dtype=torch.float64, device=subjects.device)
    cumulative = (-1 - (counts + 1).lgamma()).exp().cumsum(0)
    return torch.searchsorted(cumulative, hashing.uniform(hashing.keys(subjects.positions(), seed, 5, replicate)))


def _refit(data: Observations, k: int, alpha: float, settings: Settings) -> Tensor:
    with recording([], quiet=True):
        start = Problem(data, k, settings).spectral(alpha)
        sizes = start.spectrum.vertex_singular_values
        if not sizes[0] < WORST_CONDITION * sizes[-1]:
            raise InputError("its vertices were ill conditioned")
        found = method_of(settings).refine(data, start)
    profiles = torch.cat([found.item_probs, found.covariate_means])
    if not (start.spectrum.eigensolver_converged and found.convergence.converged):
        raise InputError("it did not converge")
    if not bool(profiles.isfinite().all()):
        raise InputError("its estimates were not finite")
    return profiles
