"""Refits to halves and to resamples, and the bootstrap. A resample is a set of weights, so no row is copied."""

import math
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
from torchgom.encoding.observations import Observations, Part, answering
from torchgom.encoding.table import as_table
from torchgom.estimators import estimator_for
from torchgom.estimators.estimator import Estimate
from torchgom.estimators.spectral.start import fit_start
from torchgom.fitted.fit import Fit
from torchgom.fitted.predictors import Predictors, read_predictors
from torchgom.fitted.refitting import with_known
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.survey_design import Design, critical_value, design_of
from torchgom.fitted.tables import labels
from torchgom.linalg.simplex import match_columns
from torchgom.linalg.subjects import Subjects
from torchgom.selection.observed import observe
from torchgom.selection.stability import SplitHalves, Stability


class Sample:
    """Data that are handed in again, to be refitted."""

    def __init__(
        self, scorer: Scorer, responses: Any, covariates: Any, weights: Any, sharded: bool, batch: Any = None
    ) -> None:
        self.fit, (responses, self._covariates) = scorer.fit, unbatched(responses, covariates, sharded)
        self._data = scorer.observations(responses, self._covariates, weights, sharded)
        self._table = as_table(responses, "responses")
        self._data = with_known(self.fit, self._data, self._table, batch)
        self._has_fitted_codes = bool(self.fit.origins.labelled or (self.fit.origins.batches and batch is None))

    def design(self, strata: Any, clusters: Any) -> Design:
        return design_of(self._data.subjects, self._table, strata, clusters, self.fit.settings.seed)

    def as_fitted(self, *, may_add_weights: bool = False) -> Observations:
        """With the weights of the fit. Standard errors from other data or weights would not describe its estimates."""
        data, subjects, diagnostics = self._data, self._data.subjects, self.fit.diagnostics
        if subjects.n_total != diagnostics.n_subjects:
            raise InputError(
                f"The model was fitted to {diagnostics.n_subjects:,} subjects, and these data have "
                f"{subjects.n_total:,}. Pass the data that were fitted."
            )
        if may_add_weights and not diagnostics.weighted:
            data = data.under(Subjects(subjects.n, subjects.device, sharded=subjects.sharded))
        elif diagnostics.weighted != (subjects.weights is not None):
            without = "" if diagnostics.weighted else "out"
            raise InputError(f"The model was fitted with{without} sample_weight. Do the same here.")
        counted = _answering(data)
        _check_same_responses(counted, self.fit)
        _check_same_covariates(data.covariates, self.fit)
        return counted

    def stability(self, n_splits: int, strata: Any, clusters: Any, *, bounded: bool) -> Stability:
        """With a warning if a profile does not replicate. If `bounded`, large data are sampled.

        The strata serve only to tell apart clusters that have the same label.
        """
        fit, estimator = self.fit, estimator_for(self.fit.settings)
        if self._has_fitted_codes:
            self.as_fitted(may_add_weights=True)
        with recording([], quiet=True):  # the design's warnings are about standard errors
            numbers = None if clusters is None else self.design(strata, clusters).cluster
        halves = SplitHalves(_answering(self._data), fit.settings.seed, numbers, bounded=bounded)
        fitted = halves.memberships(fit.estimator, fit.parameters)
        splits = [
            halves.split(number, fit.n_profiles, fit.weighting, estimator, fitted)
            for number in progress(range(n_splits), "Stability")
        ]
        result = Stability.of(splits, halves.data.subjects.n_total)
        if message := result.warning(estimator.words, fit.titles):
            warn(message)
        return result

    def predictors(self, given: Any) -> Predictors:
        codebook = self.fit.covariates.columns if self.fit.covariates else None
        return read_predictors(given, self._table, self._covariates, codebook, _answering(self._data).subjects)


def _answering(data: Observations) -> Observations:
    with recording([], quiet=True):  # the fit has told of the blank rows
        return answering(data)[0]


def _lacks_memberships(fit: Fit, subjects: Subjects) -> bool:
    """Whether the fit was saved without them, or holds them in other shards than these."""
    return subjects.any_process(fit.training is None or len(fit.training.memberships) != subjects.n)


def _check_same_covariates(part: Part | None, fit: Fit) -> None:
    """By their standard deviations."""
    if part is None or fit.covariates is None or fit.diagnostics.covariate_sds is None:
        return
    sds, wanted = fit.covariates.sds(part.matrix.moments(part.gaps)[2]), fit.diagnostics.covariate_sds
    for name, sd, fitted in zip(labels(fit)[1], sds, wanted, strict=True):
        if not math.isclose(sd, fitted, rel_tol=1e-3, abs_tol=1e-12):
            raise InputError(
                f"These are not the data that were fitted: the covariate {name!r} has a standard deviation of "
                f"{sd:.4g}, where theirs had {fitted:.4g}. Pass those covariates, with the same sample_weight, or fit "
                "a model to these."
            )


def _check_same_responses(data: Observations, fit: Fit) -> None:
    """By the means that the fit kept of its responses: over all subjects, and over those who lead in each profile."""
    subjects, training, wanted = data.subjects, fit.training, fit.diagnostics.item_means
    if wanted is None:  # a file of an earlier format
        return
    lacking = _lacks_memberships(fit, subjects)
    memberships = subjects.ones(1, subjects.n) if lacking else fit.estimate().memberships
    observed = observe(data.responses, memberships.to(data.responses.matrix.dtype))
    if not np.allclose(
        observed.digest(), wanted, rtol=1e-4, atol=1e-4 * np.abs(wanted).mean() + 1e-5 * fit.items.scaled
    ):
        raise InputError(
            "These are not the data that were fitted: the responses' means differ from theirs. Pass those responses, "
            "with the same sample_weight, or fit a model to these."
        )
    if not lacking and training and training.leaders is not None:
        means, shares = training.leaders.double()
        change, contrast = ((shares * (means - x).abs()).sum() for x in (observed.means, observed.overall[:, None]))
        if change > contrast / 4:
            warn(
                "The responses are not in the order in which they were fitted. Make sure that the predictors, weights "
                "and clusters are in their new order too."
            )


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
    """Those of `count` that succeed. Only a numerical failure is left out: any other error is raised.

    A refit that starts from the fit is quick, but stays near it. So the first few are made afresh too, and the rest
    start from the fit only if that changes little.
    """
    refits, n_checked = _Refits(data, fit, design), 0
    pairs: list[tuple[Replicate | None, Replicate | None]] = []
    if is_warm := not (fit.estimator.keeps_start or _lacks_memberships(fit, data.subjects)):
        n_checked = min(count, max(tuning.FRESH_REPLICATES, round(tuning.FRESH_SHARE * count)))
    for number in progress(range(count), "Bootstrap"):
        replicate = refits.replicate(number, warm=is_warm and number >= n_checked)
        if number < n_checked:
            pairs.append((replicate, refits.replicate(number, warm=True, counted=False)))
        if number + 1 == n_checked:
            is_warm = refits.warm_will_do([(fresh, warm) for fresh, warm in pairs if fresh and warm])
        if replicate:
            yield replicate
    if failures := refits.failures:
        summary = f"{len(failures)} of {count} bootstrap replicates failed, the first because {failures[0]}."
        if count - len(failures) < min(count, 3):
            raise InputError(f"{summary} The fit rests on too few subjects: try fewer profiles.")
        warn(f"{summary} They are left out.")


class _Refits:
    def __init__(self, data: Observations, fit: Fit, design: Design) -> None:
        self.data, self.fit, self.design, self.failures = data, fit, design, list[str]()
        fitted = fit.estimate()
        self.fitted = replace(fitted, memberships=fitted.memberships.to(data.responses.matrix.dtype))
        self.units = torch.ones_like(profiles(fitted)[:, :1])
        if data.covariates is not None:  # in a distance, a covariate should count about as much as an item
            variance = data.covariates.matrix.moments(data.covariates.gaps)[2]
            self.units[-len(variance) :, 0] = 2 * variance.sqrt().clamp(min=1e-300)

    def replicate(self, number: int, *, warm: bool, counted: bool = True) -> Replicate | None:
        """None if it fails. That is kept among the `failures`, if it is `counted`."""
        data, factors = self.data, self.design.resample(number).to(self.data.responses.matrix.dtype)
        try:
            refitted = _refit(data.under(data.subjects.resampled(factors)), self.fit, self.fitted if warm else None)
        except (_BreakdownError, torch.linalg.LinAlgError) as error:
            self.failures += [str(error).rstrip(".")] * counted
            return None
        order = match_columns(profiles(refitted) / self.units, profiles(self.fitted) / self.units)
        return Replicate(factors, refitted, order)

    def warm_will_do(self, pairs: list[tuple[Replicate, Replicate]]) -> bool:
        """From fresh and warm refits to the same resamples. It warns of a second solution."""
        if not pairs:
            return False
        fresh, warm = (
            torch.stack([(profiles(x.estimate)[:, x.order] - profiles(self.fitted)) / self.units for x in own])
            for own in zip(*pairs, strict=True)
        )
        narrower, wider = sorted([float(fresh.norm()), float(warm.norm())])
        usual = narrower / len(pairs) ** 0.5
        if n_other := int(((fresh - warm).norm(dim=(1, 2)) > tuning.OTHER_SOLUTION * usual).sum()):
            warn(
                f"The data have a second solution: {n_other} of {len(pairs)} fresh refits to resamples reached other "
                "profiles than a refit that started from this fit. So every replicate is fitted afresh, which can "
                "widen the intervals. Check model.stability before you interpret a profile."
            )
        return not n_other and wider < tuning.WIDER_AFRESH * narrower


def profiles(estimate: Estimate) -> Tensor:
    """Θ above M."""
    return torch.cat([estimate.item_probs, estimate.covariate_means])


def _refit(data: Observations, fit: Fit, earlier: Estimate | None) -> Estimate:
    estimator = estimator_for(fit.settings)
    with recording([], quiet=True):
        refitted = earlier and estimator.refit(data, earlier)
        if refitted is None:
            start = fit_start(data, fit.n_profiles, fit.settings, fit.weighting)
            sizes = start.spectrum.vertex_singular_values if start.spectrum else [1.0]
            if not sizes[0] < tuning.WORST_CONDITION * sizes[-1]:
                raise _BreakdownError("its vertices were ill conditioned")
            if start.spectrum and not start.spectrum.eigensolver_converged:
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
            "profile": fit.names * len(estimates),
            **{name: values.flatten().cpu().numpy() for name, values in numbers.items()},
            "n_replicates": kept,
            "n_failed": n_replicates - kept,
        }
    )
