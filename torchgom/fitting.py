"""The one path through a fit: encode, choose K, the model and α, fit the spectral estimator, refine, assess.

`fit` takes it from end to end. The Lightning driver takes the same calls, with each fold of α's search as a batch.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgom._messages import InputError, warn
from torchgom.encoding.bookkeeping import without_left_out
from torchgom.encoding.observations import Observations, answering
from torchgom.encoding.preparation import Encoded, encode_tables
from torchgom.encoding.table import as_table
from torchgom.estimators import estimator_for, models_of
from torchgom.estimators.estimator import Estimate, Estimator
from torchgom.estimators.factors import has_factors, with_factors_of
from torchgom.estimators.knowledge import Knowledge
from torchgom.estimators.memory import Shape, check_memory, size_work
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import Pilot, Start, Weighting, fit_start, in_order, sample_size, start_from
from torchgom.families import warn_of_another_family
from torchgom.linalg.simplex import match_columns
from torchgom.linalg.subjects import together
from torchgom.selection.alpha import AlphaSearch, Curve, begin_search, warn_if_covariates_hurt
from torchgom.selection.candidates import Candidate, Record, compare
from torchgom.selection.diagnostics import (
    Diagnostics,
    examine,
    warn_of_lone_vertices,
    warn_of_misfit,
    warn_of_outlying_vertices,
)
from torchgom.selection.held_out import held_out_errors
from torchgom.selection.known_checks import (
    warn_of_bent_profiles,
    warn_of_foreign_reference,
    warn_of_unlinked_batches,
    warn_of_wrong_labels,
)
from torchgom.selection.n_profiles import ChoiceOfK, choose_k
from torchgom.selection.observed import Observed, observe, purest


@dataclass(frozen=True)
class Options:
    """The data, and the models that the arguments leave to choose from. All are known to be possible."""

    encoded: Encoded
    data: Observations
    """With no weight on the subjects who gave no response."""
    is_blank: Tensor | None
    """(N,): the subjects with no value at all, if there may be any."""
    arguments: Settings
    choice_of_k: ChoiceOfK
    models: list[Settings]


@dataclass(frozen=True)
class Plan:
    """A fit that is ready but for the search for α."""

    options: Options
    estimator: Estimator
    candidates: list[Candidate] | None
    weighting: Weighting
    """Unless there is a `search`."""
    pilot: Pilot | None
    search: AlphaSearch | None

    @property
    def n_steps(self) -> int:
        return self.search.n_steps if self.search else 0


@dataclass(frozen=True)
class Result:
    encoded: Encoded
    settings: Settings
    """Those of the model that was fitted."""
    arguments: Settings
    """As they were given: they may leave the method or K to be chosen."""
    estimate: Estimate
    alpha: float
    curve: Curve | None
    pure_subjects: list[int]
    observed: Observed
    diagnostics: Diagnostics


def fit(encoded: Encoded, settings: Settings) -> Result:
    plan = begin(lay_out(encoded, settings))
    if plan.search:
        plan.search.run()
    return finish(plan)


def encode(
    responses: Any,
    covariates: Any,
    settings: Settings,
    device: torch.device,
    *,
    knowledge: Knowledge | None = None,
    sharded: bool = False,
    **options: Any,
) -> Encoded:
    """From `GoM.fit`'s arguments to tensors and a codebook. All bad input is refused here."""
    if sharded and not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        raise InputError("sharded=True needs a process group. Call torch.distributed.init_process_group first.")
    given = {"responses": responses} | ({} if covariates is None else {"covariates": covariates})
    tables, family = (
        together(lambda: [as_table(x, role) for role, x in given.items()], sharded),
        settings.response_family,
    )
    all_names, tables[0] = tables[0].names or [], without_left_out(tables[0]) if family.has_features else tables[0]
    knowledge, tables[0] = (knowledge or Knowledge()).before_encoding(tables[0], settings, sharded)
    if isinstance(codes := options.get("missing_values"), Mapping) and len(all_names) > tables[0].width:
        left_out = set(all_names) - set(tables[0].names or [])
        options["missing_values"] = {name: own for name, own in codes.items() if name not in left_out}
    size_work(device, sharded)
    largest = models_of(settings)[-1]
    least_k = largest.n_profiles if isinstance(largest.n_profiles, int) else 2
    together(lambda: check_memory(Shape.of_tables(tables), least_k, largest, device), sharded)
    warn_of_another_family(family, tables[0])
    options |= {"noun": family.display.noun, "read_responses": family.read, "standardize": settings.standardize}
    return knowledge.entered(encode_tables(tables, device, sharded=sharded, **options), tables[0], settings)


def lay_out(encoded: Encoded, arguments: Settings) -> Options:
    """K by its rule, if it has one and no earlier fit has chosen."""
    data, is_blank = answering(encoded.data)
    choice = choose_k(data, arguments) if encoded.initial is None else ChoiceOfK(encoded.initial.shape[1])
    models = models_of(replace(arguments, n_profiles=choice.n_profiles), data.responses.groups)
    for model in models:
        _check_size(data, estimator_for(model))
    return Options(encoded, data, is_blank, arguments, choice, models)


def begin(options: Options, record: Record | None = None) -> Plan:
    """A `record` keeps the candidates' results as they come, and may hold those of an earlier attempt."""
    encoded, data, models = options.encoded, options.data, options.models

    # The model.
    settings, candidates = models[0], None
    if len(models) > 1:
        settings, candidates = compare(data, models, encoded.items, record or Record())
    estimator, k = estimator_for(settings), settings.k
    estimator.family.review(encoded.items.columns)

    # α
    if settings.alpha not in ("auto", 0) and (encoded.covariates is None or estimator.alpha() is None):
        why = "none were given" if encoded.covariates is None else f'method="{settings.method}" uses none'
        warn(f"alpha is the weight of the covariates, and {why}, so it has no effect.")
    if encoded.initial is not None and not estimator.keeps_start:  # α would shape only a start that is not needed
        return Plan(options, estimator, candidates, Weighting.uniform(0.0, data, settings), None, None)
    return Plan(options, estimator, candidates, *begin_search(data, k, estimator))


def finish(plan: Plan, *, always_hold_out: bool = False) -> Result:
    """Once every step of the search is taken."""
    options, data, estimator, settings = plan.options, plan.options.data, plan.estimator, plan.estimator.settings
    weighting, curve = plan.search.choice() if plan.search else (plan.weighting, None)

    # The spectral estimate, and the estimator's own.
    start = _start(plan, weighting)
    estimate = estimator.refine(data, start)
    _score_uncounted(data, estimator, estimate)
    _refuse_non_finite(data, estimator, estimate)

    pure_subjects = (estimator.keeps_start and start.pure_subjects) or purest(estimate.memberships, data.subjects)
    observed = observe(data.responses, estimate.memberships)
    diagnostics = _assess(plan, weighting, curve, start, estimate, pure_subjects, observed, always_hold_out)
    if options.is_blank is not None:
        estimate.memberships[:, options.is_blank] = torch.nan
    return Result(
        options.encoded,
        settings,
        options.arguments,
        estimate,
        weighting.alpha,
        curve,
        pure_subjects,
        observed,
        diagnostics,
    )


def _start(plan: Plan, weighting: Weighting) -> Start:
    """The spectral estimate, in the order of any earlier fit. An estimator that refines it starts from that instead."""
    encoded, data, estimator = plan.options.encoded, plan.options.data, plan.estimator
    settings, initial = estimator.settings, encoded.initial
    if initial is not None and not estimator.keeps_start:
        return replace(start_from(data, initial, settings), earlier_prior=encoded.earlier_prior)
    start = fit_start(data, settings.k, settings, weighting, plan.pilot, search_again=estimator.keeps_start)
    if initial is None:
        return start
    order = torch.arange(settings.k, device=initial.device)
    free = order[[at for at in range(settings.k) if at not in data.responses.known.anchored]]
    if len(free):
        order[free] = free[match_columns(start.item_probs[:, free], initial[:, free])]
    return in_order(start, order)


def _assess(
    plan: Plan,
    weighting: Weighting,
    curve: Curve | None,
    start: Start,
    estimate: Estimate,
    pure_subjects: list[int],
    observed: Observed,
    always_hold_out: bool,
) -> Diagnostics:
    encoded, data, choice = plan.options.encoded, plan.options.data, plan.options.choice_of_k
    estimator, k, alpha = plan.estimator, plan.estimator.settings.k, weighting.alpha
    known, titles = data.responses.known, encoded.origins.titles(k)
    identification = examine(data.subjects, start, estimate, alpha, estimator, known)
    if alpha and not known.anchored:
        warn_of_outlying_vertices(encoded, pure_subjects, identification.shares)
    correlations = start.spectrum and start.spectrum.without_pure_subjects  # if the vertices are single subjects
    if known.n_given and has_factors(data.responses):
        warn_of_foreign_reference(data.responses, estimate, observed)
    elif correlations or (known.n_given and estimator.settings.link == "identity"):
        warn_of_misfit(encoded.items, data, estimate, observed, estimator)
    if correlations:
        warn_of_lone_vertices(data.subjects, pure_subjects, correlations, estimator, titles)
    if known.profiles is not None:
        warn_of_bent_profiles(known.profiles, estimate, encoded.items)
    if known.labelled:
        adjusted = with_factors_of(start.parameters.state, data.responses).adjusted()
        warn_of_wrong_labels(adjusted, start, estimator.family, titles, encoded.ids)
    if known.n_batches > 1 and known.n_given < k:
        adjusted = replace(with_factors_of(estimate.parameters.state, data.responses).adjusted(), known=known)
        warn_of_unlinked_batches(adjusted, estimate, estimator.family, encoded.origins.batches)

    held_out, n_responses = None, min(data.subjects.n_total, sample_size(data)) * data.responses.matrix.n_cols
    if always_hold_out or estimator.measures_held_out_error(n_responses, cross_validated=curve is not None):
        held_out = held_out_errors(data, k, weighting, estimator, encoded.items, requested=always_hold_out)
        if alpha and estimator.settings.alpha != "auto" and estimator.keeps_start and not known.n_given:
            own = replace(data, responses=with_factors_of(start.parameters.state, data.responses))
            warn_if_covariates_hurt(own, k, estimator, weighting, plan.pilot)

    return Diagnostics(
        n_subjects=data.subjects.n_total,
        weighted=encoded.data.subjects.weights is not None,
        spectrum=start.spectrum,
        convergence=estimate.convergence,
        identification=identification,
        alpha_at_edge=curve is not None and curve.has_at_edge(alpha),
        covariate_sds=encoded.covariate_sds(),
        held_out=held_out,
        information=estimator.information(data, estimate, encoded.items),
        parallel_analysis=choice.parallel_analysis,
        screenot=choice.screenot,
        error_by_k=choice.error_by_k,
        view_weights=encoded.by_view(weighting.weights),
        distilled=weighting.distilled and alpha > 0,
        candidates=plan.candidates,
        item_means=observed.digest(),
    )


def _check_size(data: Observations, estimator: Estimator) -> None:
    subjects, settings, k = data.subjects, estimator.settings, estimator.settings.k
    width = sum(part.matrix.n_cols for part in data.parts[: 1 if estimator.alpha() is None else 2])
    n = subjects.n_total if subjects.weights is None else int(subjects.all_sum((subjects.weights > 0).sum()))
    if k > min(k if data.responses.known.n_given == k else n, width + estimator.family.n_added_columns):
        raise InputError(
            f"n_profiles={k} is impossible: it cannot exceed the {n:,} subjects who responded, or the {width:,} "
            "columns of responses and covariates in use. Choose a smaller n_profiles."
        )
    together(lambda: check_memory(Shape.of(data), k, settings, subjects.device, again=True), subjects.sharded)


def _score_uncounted(data: Observations, estimator: Estimator, estimate: Estimate) -> None:
    """Rows of weight zero took no part in the fit. Score them as new subjects."""
    if data.subjects.weights is None:
        return
    parameters, uncounted = estimate.parameters.to(estimate.memberships.dtype), data.subjects.weights == 0
    known = data.responses.known
    for rows, responses, covariates in data.batches(
        estimator.family.keeps_sparse, len(estimate.memberships), uncounted
    ):
        scored = parameters.by_batch(known.batch_of(rows), estimator.memberships, responses, covariates)
        estimate.memberships[:, rows] = known.with_labelled(scored, rows).T


def _refuse_non_finite(data: Observations, estimator: Estimator, estimate: Estimate) -> None:
    tensors = [estimate.memberships, estimate.item_probs, estimate.covariate_means]
    tensors += [*estimate.parameters.state.values(), *estimate.per_subject.values()]
    # A sum is finite only if its terms are.
    if not bool(data.subjects.all_sum(torch.stack([tensor.sum().double() for tensor in tensors]).sum()).isfinite()):
        given = " The given profiles may not suit these data." * bool(data.responses.known.n_given)
        raise InputError(
            f'The fit by method="{estimator.settings.method}" broke down: its estimates are not finite.{given} Try '
            "fewer profiles or float64 input, and look for a few weights or covariate values that dwarf the rest."
        )
