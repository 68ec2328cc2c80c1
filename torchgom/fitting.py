"""A whole fit as a sequence of steps, so that `GoM.fit` and the Lightning driver walk the same path."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgom._messages import InputError, listing, recording, warn
from torchgom._progress import progress
from torchgom.encoding.codebook import Columns
from torchgom.encoding.observations import Observations
from torchgom.encoding.preparation import Prepared, prepare
from torchgom.encoding.table import as_table
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.registry import method_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.weighting import Weighting
from torchgom.linalg.sparse import marked_rows
from torchgom.linalg.subjects import together
from torchgom.selection import identification, n_profiles
from torchgom.selection.facts import Facts
from torchgom.selection.grid import Curve
from torchgom.selection.held_out import HeldOut, SpectralRefit, blended_errors, held_out_errors
from torchgom.selection.memory import check_memory
from torchgom.selection.sweep import Sweep

_SMALL = 1 << 20
"""Up to this many responses, the refit that measures held-out error is too quick to leave out."""


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    alpha: float
    curve: Curve | None
    pure_subjects: list[int]
    facts: Facts


class Fitting:
    """Call `step(0)` to `step(n_steps - 1)`, then `finish()`.

    `finished` holds the results of the steps taken so far, as plain lists. Passing it back skips those steps.
    """

    def __init__(self, prepared: Prepared, settings: Settings, finished: list[list[float]] | None = None) -> None:
        self.prepared, self.settings, self.method = prepared, settings, method_of(settings)
        self.finished = [] if finished is None else finished
        self.data, self.blank = answering(prepared.data)
        self.choice = n_profiles.choose(self.data, settings)
        self.k = self.choice.n_profiles
        self.method.check(self.k)
        self.uses_alpha = self.data.covariates is not None and self.method.uses_covariates
        if settings.alpha not in ("auto", 0) and (prepared.covariates is None or not self.method.uses_covariates):
            why = "none were given" if prepared.covariates is None else f'method="{settings.method}" uses none'
            warn(f"alpha is the weight of the covariates, and {why}, so it has no effect.")
        self._check_k()
        if settings.link == "logit":
            _warn_of_unknown_orders(prepared.items.columns)
        self.problem = Problem(self.data, self.k, settings)
        searched = self.uses_alpha and not isinstance(settings.alpha, float)
        self.sweep = Sweep(self.problem, self.finished) if searched else None
        self.n_steps = self.sweep.n_steps if self.sweep else 0

    @staticmethod
    def of(
        responses: Any,
        covariates: Any,
        settings: Settings,
        device: torch.device,
        *,
        sharded: bool = False,
        finished: list[list[float]] | None = None,
        **options: Any,
    ) -> "Fitting":
        """Begin from `GoM.fit`'s arguments."""
        if sharded and not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            raise InputError("sharded=True needs a process group. Call torch.distributed.init_process_group first.")
        given = {"responses": responses} | ({} if covariates is None else {"covariates": covariates})
        tables = together(lambda: [as_table(value, role) for role, value in given.items()], sharded)
        together(lambda: check_memory(tables, settings, device), sharded)
        prepared = prepare(
            tables,
            device,
            family=settings.response_family,
            standardize=settings.standardize,
            sharded=sharded,
            **options,
        )
        return Fitting(prepared, settings, finished)

    def step(self, step: int) -> list[float]:
        """One fold's errors."""
        assert self.sweep is not None
        return self.sweep.step(step)

    def run(self) -> Outcome:
        """All the steps, and `finish`."""
        for step in progress(range(self.n_steps), "Cross-validating alpha"):
            self.step(step)
        return self.finish()

    def finish(self, *, always_hold_out: bool = False) -> Outcome:
        data, settings, moments = self.data, self.settings, self.prepared.covariate_moments
        fixed = settings.alpha if self.uses_alpha and isinstance(settings.alpha, float) else 0.0
        weighting, curve = self.sweep.choice() if self.sweep else (self.problem.uniform(fixed), None)
        alpha = weighting.alpha
        start = self.problem.spectral(weighting, None if moments is None else moments[1])
        if not self.method.has_posterior:
            start = replace(start, state=start.state | self.problem.for_unanswered(start.item_probs))
        found = self.method.refine(data, start)
        self._score_uncounted(found)

        facts = Facts(
            n_subjects=data.subjects.n_total,
            weighted=self.prepared.data.subjects.weights is not None,
            spectrum=start.spectrum,
            convergence=found.convergence,
            identification=identification.examine(
                self.prepared, data.subjects, start, found, alpha, settings.link == "identity"
            ),
            alpha_at_edge=bool(curve and curve.at_edge and isinstance(settings.alpha, list)),
            covariate_sds=self.prepared.covariate_sds(),
            held_out=self._held_out(weighting, always_hold_out),
            parallel_analysis=self.choice.parallel_analysis,
            screenot=self.choice.screenot,
            error_by_k=self.choice.error_by_k,
            view_weights=self.prepared.by_view(weighting.weights),
            distilled=weighting.distilled and alpha > 0,
        )
        if self.blank is not None:
            found.memberships[:, self.blank] = torch.nan
        return Outcome(found, alpha, curve, start.pure_subjects, facts)

    def _held_out(self, weighting: Weighting, always: bool) -> HeldOut | None:
        """A refinement is refitted only on request. The spectral fit is, unless its data are wide and large."""
        problem = self.problem
        if self.method.refines:
            return held_out_errors(self.data, self.k, weighting, self.settings) if always else None
        if (
            not always
            and self.settings.alpha == "auto"
            and (trial := self.sweep and self.sweep.first_fold.get(weighting))
        ):
            return blended_errors(trial.fold, trial.memberships, trial.probs)
        cells = min(self.data.subjects.n_total, problem.sample_size) * problem.responses.matrix.n_cols
        if not (always or self.sweep or cells <= _SMALL):
            return None
        with recording([], quiet=True):  # warnings about a trial fit would mislead
            refit = SpectralRefit(problem, weighting)
        if weighting.alpha and self.settings.alpha != "auto":
            refit.warn_if_covariates_hurt()
        return refit.errors(by_item=always)

    def _check_k(self) -> None:
        data, k = self.data, self.k
        weights = data.subjects.weights
        n = data.subjects.n_total if weights is None else int(data.subjects.all_sum((weights > 0).sum()))
        width = sum(part.matrix.n_cols for part in (data.parts if self.uses_alpha else data.parts[:1]))
        if k > min(n, width):
            raise InputError(
                f"n_profiles={k} is impossible: it cannot exceed the {n:,} subjects who responded, or the {width:,} "
                "columns of responses and covariates in use. Choose a smaller n_profiles."
            )

    def _score_uncounted(self, found: Estimate) -> None:
        """Rows of weight zero took no part in the fit. Score them as new subjects."""
        data = self.data
        if data.subjects.weights is None:
            return
        state = {name: value.to(found.memberships.dtype) for name, value in found.state.items()}
        uncounted = data.subjects.weights == 0
        keep_sparse = self.settings.response_family.scores_sparse
        for rows, responses in marked_rows(data.responses.matrix, uncounted, keep_sparse):
            chosen, part = uncounted[rows], data.covariates
            covariates, views = (part.matrix.block(rows)[chosen], part.views) if part else (None, ())
            scores = self.method.score(state, data.responses.groups, responses, covariates, views)
            found.memberships[:, rows][:, chosen] = scores.T


def _warn_of_unknown_orders(items: Columns) -> None:
    if nominal := [items.name(column) for column in items.used() if not items.is_ordered(column)]:
        warn(
            f'The order of the levels is not known for {listing(nominal)}, so link="logit" treats them as nominal. '
            "If they form a scale, give them as numeric codes or as an ordered Categorical."
        )


def answering(data: Observations) -> tuple[Observations, Tensor | None]:
    """The data with no weight on subjects who gave no response, and which subjects have no value at all."""
    subjects = data.subjects
    if (totals := data.responses.totals) is not None and (n_empty := int(subjects.all_sum((totals == 0).sum()))):
        who = "1 row has" if n_empty == 1 else f"{n_empty:,} rows have"
        warn(
            f"{who} no counts at all. An empty row takes no part in the fit, and gets the memberships "
            "expected of any subject with its covariates."
        )
        return data.under(subjects.weighted(subjects.weigh((totals > 0).to(totals.dtype)), subjects.own_weights)), None
    if not data.responses.gaps:
        return data, None
    empty = subjects.zeros(len(data.parts), subjects.n, dtype=torch.bool)
    for marks, part in zip(empty, data.parts, strict=True):
        for rows, block in part.matrix.blocks() if part.gaps else ():
            marks[rows] = block.isnan().all(1)
    blank = empty.all(0)
    n_silent, n_blank = subjects.all_sum(torch.stack([empty[0], blank]).sum(1)).tolist()
    warn_of_blank_rows(n_blank)
    if not n_silent:
        return data, None
    weights = subjects.weigh((~empty[0]).to(data.responses.matrix.dtype))
    return data.under(subjects.weighted(weights, subjects.own_weights)), blank


def warn_of_blank_rows(count: int) -> None:
    if count:
        who = "1 subject has" if count == 1 else f"{count:,} subjects have"
        warn(f"{who} no response and no covariate at all: everything is missing, so their memberships are NaN.")
