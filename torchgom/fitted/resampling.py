"""Refits to resamples of the subjects, and the bootstrap. A resample is a set of weights, so no row is copied."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import InputError, recording, warn
from torchgom._progress import progress
from torchgom.encoding.batches import unbatched
from torchgom.encoding.observations import Observations, answering
from torchgom.encoding.table import as_table
from torchgom.estimators import estimator_for
from torchgom.estimators.estimator import Estimate
from torchgom.estimators.spectral.start import fit_start
from torchgom.fitted.fit import Fit
from torchgom.fitted.predictors import Predictors, read_predictors
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.survey_design import Design, critical_value, design_of
from torchgom.fitted.tables import labels, profile_names
from torchgom.linalg.simplex import match_columns
from torchgom.linalg.subjects import Subjects


class Sample:
    """The data that were fitted, handed in again with their sampling design."""

    def __init__(
        self, scorer: Scorer, responses: Any, covariates: Any, weights: Any, strata: Any, clusters: Any, sharded: bool
    ) -> None:
        self.fit, (responses, self._covariates) = scorer.fit, unbatched(responses, covariates, sharded)
        self._data = scorer.observations(responses, self._covariates, weights, sharded)
        self._table, subjects = as_table(responses, "responses"), self._data.subjects
        if subjects.n_total != self.fit.diagnostics.n_subjects:
            raise InputError(
                f"The model was fitted to {self.fit.diagnostics.n_subjects:,} subjects, and these data have "
                f"{subjects.n_total:,}. Pass the data that were fitted."
            )
        self.design = design_of(subjects, self._table, strata, clusters, self.fit.settings.seed)

    def as_fitted(self, *, may_add_weights: bool = False) -> Observations:
        """With the weights of the fit. Standard errors under others would not describe its estimates."""
        data, subjects, weighted = self._data, self._data.subjects, self.fit.diagnostics.weighted
        if may_add_weights and not weighted:
            data = data.under(Subjects(subjects.n, subjects.device, sharded=subjects.sharded))
        elif weighted != (subjects.weights is not None):
            raise InputError(f"The model was fitted with{'' if weighted else 'out'} sample_weight. Do the same here.")
        return _answering(data)

    def predictors(self, given: Any) -> Predictors:
        codebook = self.fit.covariates.columns if self.fit.covariates else None
        return read_predictors(given, self._table, self._covariates, codebook, _answering(self._data).subjects)


def _answering(data: Observations) -> Observations:
    with recording([], quiet=True):  # the fit has told of the blank rows
        return answering(data)[0]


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
        variance = data.covariates.matrix.moments(data.covariates.gaps)[2]
        units[-len(variance) :, 0] = 2 * variance.sqrt().clamp(min=1e-300)
    fitted = replace(fitted, memberships=fitted.memberships.to(data.responses.matrix.dtype))
    warm = fitted.memberships.shape[1] == data.subjects.n
    warm = not data.subjects.all_sum(data.subjects.zeros(1) + (not warm))
    for replicate in progress(range(count), "Bootstrap"):
        factors = design.resample(replicate).to(data.responses.matrix.dtype)
        try:
            refitted = _refit(data.under(data.subjects.resampled(factors)), fit, fitted if warm else None)
        except (_BreakdownError, torch.linalg.LinAlgError) as error:
            failures.append(str(error).rstrip("."))
        else:
            yield Replicate(factors, refitted, match_columns(profiles(refitted) / units, profiles(fitted) / units))
    if failures:
        summary = f"{len(failures)} of {count} bootstrap replicates failed, the first because {failures[0]}."
        if count - len(failures) < min(count, 3):
            raise InputError(f"{summary} The fit rests on too few subjects: try fewer profiles.")
        warn(f"{summary} They are left out.")


def profiles(estimate: Estimate) -> Tensor:
    """Θ above M."""
    return torch.cat([estimate.item_probs, estimate.covariate_means])


def _refit(data: Observations, fit: Fit, earlier: Estimate | None) -> Estimate:
    estimator = estimator_for(fit.settings)
    with recording([], quiet=True):
        refitted = earlier and estimator.refit(data, earlier)
        if refitted is None:
            start = fit_start(data, fit.n_profiles, fit.settings, fit.weighting)
            sizes = start.spectrum.vertex_singular_values
            if not sizes[0] < tuning.WORST_CONDITION * sizes[-1]:
                raise _BreakdownError("its vertices were ill conditioned")
            if not start.spectrum.eigensolver_converged:
                raise _BreakdownError("its eigensolver did not converge")
            refitted = (
                estimator.refit(data, replace(start, parameters=replace(start.parameters, choices=fit.choices)))
                or start
            )
    if not refitted.convergence.converged:
        raise _BreakdownError("it did not converge")
    if not bool(profiles(refitted).isfinite().all()):
        raise _BreakdownError("its estimates were not finite")
    return refitted


def bootstrap_table(data: Observations, fit: Fit, design: Design, n_replicates: int, level: float) -> pd.DataFrame:
    """A row for each entry of Θ and M, in their own units."""
    estimates, (items, covariates) = torch.cat([fit.item_probs, fit.covariate_means]).double(), labels(fit)
    total, squares, kept = torch.zeros_like(estimates), torch.zeros_like(estimates), 0
    for replicate in replicates(data, fit, design, n_replicates):
        refitted = profiles(replicate.estimate)[:, replicate.order]
        refitted[: len(items)] = fit.items.in_own_units(refitted[: len(items)])
        if fit.covariates is not None:
            refitted[len(items) :] = fit.covariates.in_own_units(refitted[len(items) :])
        total, squares, kept = total + (refitted - estimates), squares + (refitted - estimates).square(), kept + 1

    errors, k = ((squares - total.square() / kept) / (kept - 1)).clamp(min=0).sqrt(), fit.n_profiles
    margin = float(critical_value(level, design.degrees)) * errors
    bounds = torch.stack([estimates - margin, estimates + margin])
    bounds[:, : len(items)].clamp_(*fit.family.valid_range)
    numbers = {"estimate": estimates, "se": errors, "lower": bounds[0], "upper": bounds[1]}
    return pd.DataFrame(
        {
            "parameter": np.repeat(["item_probs", "covariate_means"], [k * len(items), k * len(covariates)]),
            "name": np.repeat([*items, *covariates], k),
            "profile": profile_names(k) * len(estimates),
            **{name: values.flatten().cpu().numpy() for name, values in numbers.items()},
            "n_replicates": kept,
            "n_failed": n_replicates - kept,
        }
    )
