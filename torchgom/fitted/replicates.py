"""Refits to resamples of the subjects. A resample is a set of weights, so no row is copied or moved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgom._messages import InputError, recording, warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.encoding.scanning import moments
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.spectral.problem import Problem
from torchgom.fitted.state import Fit
from torchgom.fitted.survey_design import Design
from torchgom.linalg.matching import match_columns
from torchgom.selection.identification import WORST_CONDITION


class _BreakdownError(ArithmeticError):
    """A refit gave numbers that cannot be used."""


@dataclass(frozen=True)
class Replicate:
    factors: Tensor
    """(N,): what each subject's weight was multiplied by."""
    estimate: Estimate
    order: Tensor
    """The estimate's profiles that match the fit's."""


def replicates(data: Observations, fit: Fit, design: Design, count: int) -> Iterator[Replicate]:
    """Those of `count` that succeed. Only a numerical failure is left out: any other error is raised."""
    fitted, failures = fit.estimate(), []
    units = torch.ones_like(profiles(fitted)[:, :1])
    if data.covariates is not None:  # for the matching, a covariate should count about as much as an item
        variance = moments(data.covariates.matrix, data.covariates.gaps)[2]
        units[-len(variance) :, 0] = 2 * variance.sqrt().clamp(min=1e-300)
    fitted = replace(fitted, memberships=fitted.memberships.to(data.responses.matrix.dtype))
    warm = fit.method.refines and fitted.memberships.shape[1] == data.subjects.n
    warm = not data.subjects.all_sum(data.subjects.zeros(1) + (not warm))
    for replicate in progress(range(count), "Bootstrap"):
        factors = design.resample(replicate).to(data.responses.matrix.dtype)
        try:
            found = _refit(data.under(data.subjects.times(factors)), fit, fitted if warm else None)
        except (_BreakdownError, torch.linalg.LinAlgError) as error:
            failures.append(str(error).rstrip("."))
        else:
            yield Replicate(factors, found, match_columns(profiles(found) / units, profiles(fitted) / units))
    if failures:
        summary = f"{len(failures)} of {count} bootstrap replicates failed, the first because {failures[0]}."
        if count - len(failures) < min(count, 3):
            raise InputError(f"{summary} The fit rests on too few subjects: try fewer profiles.")
        warn(f"{summary} They are left out.")


def profiles(estimate: Estimate) -> Tensor:
    """Θ above M."""
    return torch.cat([estimate.item_probs, estimate.covariate_means])


def _refit(data: Observations, fit: Fit, start: Estimate | None) -> Estimate:
    with recording([], quiet=True):
        if start is None:
            start = Problem(data, fit.n_profiles, fit.settings).spectral(fit.weighting)
            sizes = start.spectrum.vertex_singular_values
            if not sizes[0] < WORST_CONDITION * sizes[-1]:
                raise _BreakdownError("its vertices were ill conditioned")
            if not start.spectrum.eigensolver_converged:
                raise _BreakdownError("its eigensolver did not converge")
        found = fit.method.refine(data, start)
    if not found.convergence.converged:
        raise _BreakdownError("it did not converge")
    if not bool(profiles(found).isfinite().all()):
        raise _BreakdownError("its estimates were not finite")
    return found
