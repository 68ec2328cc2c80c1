"""What a fit finds out beside its estimate, and the warnings that follow from it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import warn
from torchgom.encoding.preparation import Encoded
from torchgom.estimators.estimator import Convergence, Estimate, Information
from torchgom.estimators.spectral.algorithm_2 import Spectrum
from torchgom.estimators.spectral.start import Start
from torchgom.linalg.subjects import Subjects
from torchgom.selection.bicross import ErrorAtK
from torchgom.selection.candidates import Candidate
from torchgom.selection.held_out import HeldOut
from torchgom.selection.n_profiles import Scree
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
    spectrum: Spectrum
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
        if rise < 1.1 and (under_a_cliff or values[first] < noise_edge):
            return first
    return k


def measured_profiles(subjects: Subjects, estimate: Estimate) -> int:
    """One more than the number of directions along which the posterior means carry a fair share of the variance."""
    centred = (estimate.memberships - subjects.mean(estimate.memberships).to(estimate.memberships)[:, None])[:-1]
    known = subjects.inner(centred, centred) / subjects.total
    root = torch.linalg.cholesky_ex(
        known + subjects.mean(estimate.per_subject["covariance"].movedim(0, -1))[:-1, :-1]
    ).L
    whitening = torch.linalg.inv_ex(root).inverse
    return 1 + int((torch.linalg.eigvalsh(whitening @ known @ whitening.T) > tuning.LEAST_RELIABILITY).sum())


def examine(
    encoded: Encoded, subjects: Subjects, start: Start, estimate: Estimate, alpha: float, is_linear: bool
) -> Identification:
    """From the spectral estimate `start` and the final one, with a warning for each finding that spells trouble.

    The spectrum can count the profiles only where the responses are linear in the memberships.
    """
    spectrum, memberships = start.spectrum, estimate.memberships
    k, eps = len(memberships), torch.finfo(memberships.dtype).eps
    rank, affine_rank = ranks(start.item_probs, start.covariate_means, alpha, eps**0.5)
    clear = supported_profiles(spectrum.eigenvalues, spectrum.noise_edge, spectrum.constant_added, eps)
    supported = min(clear if is_linear else measured_profiles(subjects, estimate), affine_rank)
    sizes = spectrum.vertex_singular_values
    condition = sizes[0] / sizes[-1] if sizes[-1] > 0 else math.inf
    if condition > tuning.WORST_CONDITION:
        supported = min(supported, sum(size * tuning.WORST_CONDITION >= sizes[0] for size in sizes))
    if supported < k:
        why = (
            "the vertices are ill conditioned"
            if condition > tuning.WORST_CONDITION
            else "the last ones lie in the noise"
        )
        remedy = (
            f"try n_profiles={supported}"
            if supported > 1
            else "these subjects do not differ enough, beyond noise, to have profiles"
        )
        warn(
            f"The model is not identifiable with {k} profiles: {why}. "
            f"The data support K = {max(supported, 1)}; {remedy}."
        )

    shares = subjects.mean(memberships).tolist()
    if alpha:
        _warn_of_outlying_vertices(encoded, start.pure_subjects, shares)
    purity = subjects.largest(memberships).tolist()
    near_pure = torch.stack([subjects.mean((row >= 0.9).to(row.dtype)) for row in memberships]).tolist()
    return Identification(supported == k, rank, affine_rank, max(supported, 1), condition, shares, purity, near_pure)


def _warn_of_outlying_vertices(encoded: Encoded, pure_subjects: list[int], shares: list[float]) -> None:
    part, encoder, subjects = encoded.data.covariates, encoded.covariates, encoded.data.subjects
    if part is None or encoder is None or encoded.covariate_moments is None:
        return
    rows = subjects.zeros(len(shares), part.matrix.n_cols)
    for profile, position in enumerate(pure_subjects):
        if 0 <= (local := position - subjects.offset) < subjects.n:
            rows[profile] = part.matrix.block(slice(local, local + 1))[0]
    mean, variance = encoded.covariate_moments
    sd = part.groups.sum(variance)[part.groups.index].sqrt()
    distances, columns = ((subjects.all_sum(rows) - mean).abs() / sd).nan_to_num(0, 0).max(1)
    for profile, (distance, column) in enumerate(
        zip(distances.tolist(), encoder.source[columns].tolist(), strict=True)
    ):
        if distance > tuning.OUTLYING_SDS * (1 if shares[profile] < 0.6 / len(shares) else 1.5):
            warn(
                f"Profile {profile + 1} may rest on an outlier: its purest subject (row {pure_subjects[profile]}, "
                f"counting from 0) has an extreme value of {encoder.columns.name(column)!r}, {distance:.0f} standard "
                "deviations from the mean. Correct it, declare it in missing_values, "
                "or clip or log-transform the column."
            )
