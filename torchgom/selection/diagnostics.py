"""What a fit finds out beside its estimate, and the warnings that follow from it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import in_a_sentence, listing, warn
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations
from torchgom.encoding.preparation import Encoded
from torchgom.estimators.estimator import Convergence, Estimate, Estimator, Information
from torchgom.estimators.spectral.algorithm_2 import Spectrum
from torchgom.estimators.spectral.start import Start
from torchgom.linalg.simplex import contrasts
from torchgom.linalg.subjects import Subjects
from torchgom.selection.bicross import ErrorAtK
from torchgom.selection.candidates import Candidate
from torchgom.selection.held_out import HeldOut
from torchgom.selection.n_profiles import Scree
from torchgom.selection.observed import Observed
from torchgom.selection.stability import Stability


@dataclass(frozen=True)
class Identification:
    """docs/diagnostics.md explains these."""

    identifiable: bool
    rank: int
    affine_rank: int
    supported_profiles: int
    vertex_condition: float
    shares: list[float]
    """Each profile's mean membership."""
    purity: list[float]
    near_pure_share: list[float]


@dataclass(frozen=True)
class Diagnostics:
    """Plain values only, which are saved with the model. A default is what a file that lacks the field means."""

    n_subjects: int
    weighted: bool
    spectrum: Spectrum | None
    """None if the profiles were all given, or refined from an earlier fit."""
    convergence: Convergence
    identification: Identification
    alpha_at_edge: bool = False
    alpha_capped: bool = False
    """Only in files of format 1."""
    covariate_sds: list[float] | None = None
    """In the covariates' own units."""
    held_out: HeldOut | None = None
    information: Information | None = None
    parallel_analysis: Scree | None = None
    screenot: Scree | None = None
    error_by_k: list[ErrorAtK] | None = None
    view_weights: dict[str, float] | None = None
    """Each view's α. Covariates that came as one matrix are one view, named "covariates"."""
    distilled: bool = False
    candidates: list[Candidate] | None = None
    """The models that were compared, the simplest first."""
    stability: Stability | None = None
    """Only the command line keeps it with the model."""
    item_means: list[float] | None = None
    """`Observed.digest` of the data that were fitted."""


def ranks(item_probs: Tensor, covariate_means: Tensor, alpha: float, tol: float) -> tuple[int, int]:
    """The rank and affine rank of D = ΘᵀΘ + α MᵀM. By Theorem 1, its columns must be affinely independent.

    They are so exactly when those of [Θ; √α M] are, which is tested here to avoid squaring the condition number.
    """
    root = torch.linalg.qr(torch.cat([item_probs, alpha**0.5 * covariate_means]), mode="r").R
    plain, centred = torch.linalg.svdvals(torch.stack([root, root - root.mean(1, keepdim=True)]))
    return int((plain > tol * plain[0]).sum()), 1 + int((centred > tol * plain[0]).sum())


def supported_profiles(values: list[float], noise_edge: float, constant_added: bool, eps: float) -> int:
    """How many of the first K of these K + 1 eigenvalues stand clear of rounding error and of a plateau of noise."""
    k = len(values) - 1
    count = sum(value > 4 * eps * abs(values[0]) for value in values[:k])
    if constant_added:
        return min(k, count + 1)
    if _above_the_noise(values, noise_edge) == k:
        return count
    # Surplus profiles take noise with them, so the edge, which comes from what they leave, was too low.
    return min(count, _above_the_noise(values, 1.2 * noise_edge))


def _above_the_noise(values: list[float], noise_edge: float) -> int:
    k = len(values) - 1
    for first in range(1, k):  # the first eigenvalue that may be noise, counting from 0
        rise = (values[first] / values[k]) ** (1 / (k - first)) if min(values[first], values[k]) > 0 else math.inf
        under_a_cliff = first > 1 and values[first - 1] > (1.5 if rise < 1.02 else 2) * values[first]
        is_narrow = values[first] < tuning.NARROW_PLATEAU * values[k]
        if rise < 1.1 and ((under_a_cliff and is_narrow) or values[first] < noise_edge):
            return first
    return k


def reliabilities(subjects: Subjects, estimate: Estimate) -> tuple[float, list[float]]:
    """The share of the memberships' variance that their posterior means carry: in all, and along K - 1 directions."""
    centred = estimate.memberships - subjects.mean(estimate.memberships).to(estimate.memberships)[:, None]
    known = (subjects.inner(centred, centred) / subjects.total).cpu()
    total = known + subjects.mean(estimate.per_subject["covariance"].movedim(0, -1)).cpu()
    whitening = torch.linalg.inv_ex(torch.linalg.cholesky_ex(total[:-1, :-1]).L).inverse
    by_direction = torch.linalg.eigvalsh((whitening @ known[:-1, :-1] @ whitening.T).nan_to_num(0, 0, 0))
    return float(known.trace() / total.trace()), by_direction.tolist()


def examine(
    subjects: Subjects, start: Start, estimate: Estimate, alpha: float, estimator: Estimator, known: Known
) -> Identification:
    """From the spectral estimate `start` and the final one, with a warning for each finding that spells trouble.

    The spectrum can count the profiles only where the responses are linear in the memberships. A profile that is
    given or labelled needs no support from it, and may be absent from these subjects.
    """
    spectrum, memberships, is_linear = start.spectrum, estimate.memberships, estimator.family.is_linear
    k, eps = len(memberships), torch.finfo(memberships.dtype).eps
    rank, affine_rank = ranks(start.item_probs, start.covariate_means, alpha, eps**0.5)
    supported, n_anchored = k, len(known.anchored)
    if spectrum is not None:
        supported = supported_profiles(spectrum.eigenvalues, spectrum.noise_edge, spectrum.constant_added, eps)
        supported = min(k, supported + max(n_anchored - 1, 0))
    if "covariance" in estimate.per_subject:
        in_all, by_direction = reliabilities(subjects, estimate)
        if (n_anchored < k and in_all < tuning.LEAST_MEASURED) or (
            not n_anchored and by_direction[0] < tuning.UNMEASURED
        ):
            _warn_of_unmeasured(subjects, k)
        measured = 1 + sum(share > tuning.LEAST_RELIABILITY for share in by_direction)
        supported = supported if is_linear else max(measured, n_anchored)
    is_of_start = is_linear and not estimator.keeps_start and supported < affine_rank
    if spectrum is None or known.n_given:  # the vertices in use are not those of the eigenspace
        sizes = torch.linalg.svdvals(start.item_probs @ contrasts(k, subjects.device)).tolist()
        sizes = [sizes[0], *sizes]
    else:
        sizes = spectrum.vertex_singular_values
    supported = min(supported, affine_rank)
    condition = sizes[0] / sizes[-1] if sizes[-1] > 0 else math.inf
    if is_ill := condition > tuning.WORST_CONDITION:
        supported = min(supported, sum(size * tuning.WORST_CONDITION >= sizes[0] for size in sizes))
    if supported < k == known.n_given:
        warn(
            f"The {k} given profiles are not identifiable: some are equal, or blends of the others, so that only "
            f"{max(supported, 1)} can be told apart. Merge those that are alike, or leave some out."
        )
    elif supported < k:
        warn(_too_many_profiles(k, supported, is_ill, is_of_start and not is_ill))

    shares = subjects.mean(memberships).tolist()
    purity = subjects.largest(memberships).tolist()
    near_pure = torch.stack([subjects.mean((row >= 0.9).to(row.dtype)) for row in memberships]).tolist()
    return Identification(supported == k, rank, affine_rank, max(supported, 1), condition, shares, purity, near_pure)


def _too_many_profiles(k: int, supported: int, is_ill: bool, is_of_start: bool) -> str:
    """If the count `is_of_start`, it is no verdict on the model that was fitted."""
    compare = f"n_profiles={sorted({max(supported, 2), (max(supported, 2) + k) // 2, k})} compares the fitted models"
    if is_of_start:
        return (
            f"The model may not be identifiable with {k} profiles: in its spectral start, only {max(supported, 1)} of "
            f"them stood clear of the noise. The refinement can resolve more than that; {compare}."
        )
    why = "the vertices are ill conditioned" if is_ill else "the last ones lie in the noise"
    remedy = f"try n_profiles={supported}, or see how {compare}"
    if supported < 2:
        remedy = "these subjects do not differ enough, beyond noise, to have profiles"
    return (
        f"The model is not identifiable with {k} profiles: {why}. The data support K = {max(supported, 1)}; {remedy}."
    )


def _warn_of_unmeasured(subjects: Subjects, k: int) -> None:
    cause = "Try fewer profiles or more items."
    if (n := subjects.effective_size()) < tuning.FEW_SUBJECTS * k:
        cause = (
            f"The cause is too few subjects: {n:.0f} cannot teach it {k} profiles, so it gives them much the same "
            'memberships. Add subjects, or use method="spectral", which takes the answers at face value.'
        )
    warn(
        'method="bayes" could hardly tell the subjects apart on some profiles, so its memberships and intervals are '
        f"unreliable. {cause}"
    )


def warn_of_misfit(
    items: Encoder, data: Observations, estimate: Estimate, observed: Observed, estimator: Estimator
) -> None:
    """ΠΘᵀ should give back each item's mean. It does not if many subjects lie outside the simplex, or Θ is foreign."""
    fitted, mean = (estimate.item_probs * observed.memberships).sum(1), observed.overall
    variance = estimator.family.variance(mean, data.responses.groups)
    n = observed.shares.sum(1) * data.subjects.effective_size()
    by_chance = (1 + math.sqrt(2 * math.log(len(mean)))) / n.sqrt()  # about the largest of that many errors
    excess = (fitted - mean).abs() / variance.maximum(variance.mean() / 4).sqrt() - by_chance
    worst, row = excess.nan_to_num(0).max(0)
    if float(worst) > tuning.MISFIT:
        both = items.in_own_units(torch.stack([fitted, mean], dim=1))[row].tolist()
        cause = f"Many subjects lie outside its simplex, so their memberships are wrong. {estimator.words.turn_remedy}"
        if data.responses.known.n_given:
            cause = "The given profiles may not suit these subjects. Check that both code the responses alike."
        warn(
            f"The fit does not give back the data: it has a mean of {both[0]:.3g} for "
            f"{items.columns.labels()[int(row)]!r}, where {both[1]:.3g} was observed. {cause}"
        )


def warn_of_lone_vertices(
    subjects: Subjects, pure_subjects: list[int], correlations: list[float], estimator: Estimator, titles: list[str]
) -> None:
    """Even with no noise, the next subjects lie about N^(-1/(K - 1)) from the vertices. That is allowed for."""
    k, weakest = len(correlations), min(correlations)
    if weakest < tuning.SAME_VERTICES - 2 * subjects.total ** (-1 / (k - 1)) > 0:
        profile = correlations.index(weakest)
        warn(
            f"The profiles rest on a few odd subjects: without the {k} at the vertices (rows "
            f"{listing(pure_subjects)}, counting from 0), the vertex search finds others, and the memberships in "
            f"{in_a_sentence(titles[profile])} correlate only {weakest:.2f} with these. {estimator.words.turn_remedy}"
        )


def warn_of_outlying_vertices(encoded: Encoded, pure_subjects: list[int], shares: list[float]) -> None:
    part, encoder, subjects = encoded.data.covariates, encoded.covariates, encoded.data.subjects
    if part is None or encoder is None or encoded.covariate_moments is None:
        return
    rows = subjects.zeros(len(shares), part.matrix.n_cols)
    for profile, position in enumerate(pure_subjects):
        if 0 <= (local := position - subjects.offset) < subjects.n:
            rows[profile] = part.matrix.block(slice(local, local + 1))[0]
    (mean, variance), titles = encoded.covariate_moments, encoded.origins.titles(len(shares))
    sd = part.groups.sum(variance)[part.groups.index].sqrt()
    distances, columns = ((subjects.all_sum(rows) - mean).abs() / sd).nan_to_num(0, 0).max(1)
    for profile, (distance, column) in enumerate(
        zip(distances.tolist(), encoder.source[columns].tolist(), strict=True)
    ):
        if distance > tuning.OUTLYING_SDS * (1 if shares[profile] < 0.6 / len(shares) else 1.5):
            warn(
                f"{titles[profile]} may rest on an outlier: its purest subject (row {pure_subjects[profile]}, "
                f"counting from 0) has an extreme value of {encoder.columns.name(column)!r}, {distance:.0f} standard "
                "deviations from the mean. Correct it, declare it in missing_values, "
                "or clip or log-transform the column."
            )
