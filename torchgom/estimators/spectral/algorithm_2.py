"""Algorithm 2 of Xu and Gu: from complete responses R and covariates X to Π, Θ and M.

Vectors over the subjects are rows here, so U is (K, N) and Π is (K, N). docs/paper.md lists where we depart from the
text. Cross-validation takes the same steps, for a batch of folds and of values of α.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.families.family import Signal
from torchgom.linalg.eigen import Gram
from torchgom.linalg.heteropca import Denoised, algorithm_1, warn_unless_converged
from torchgom.linalg.matrix import DataMatrix, spans
from torchgom.linalg.simplex import best_order, find_vertices, onto_simplex, squared_lengths
from torchgom.linalg.subjects import Subjects


@dataclass(frozen=True)
class Spectrum:
    """What the eigenspace and its simplex were like."""

    eigenvalues: list[float]
    """The K + 1 largest, the last approximate."""
    noise_edge: float
    constant_added: bool
    vertex_singular_values: list[float]
    incoherence: float
    heteropca_steps: list[int]
    heteropca_change: list[float]
    eigensolver_converged: bool
    without_pure_subjects: list[float] | None = None
    """How each profile's memberships correlate with those from a vertex search that leaves out the pure subjects."""

    def in_order(self, order: list[int]) -> "Spectrum":
        """For the same profiles in another order."""
        own = self.without_pure_subjects
        return replace(self, without_pure_subjects=own and [own[at] for at in order])


@dataclass(frozen=True)
class Solution:
    """The profiles come in descending order of their mean membership, but a labelled one keeps its place."""

    memberships: Tensor
    """(K, N)"""
    item_probs: Tensor
    """(D, K)"""
    covariate_means: Tensor
    """(W, K)"""
    weights: Tensor
    bias: Tensor
    """(D + W, K) and (K,): a new row l has the memberships l·weights + bias, before the projection."""
    pure_subjects: list[int]
    spectrum: Spectrum
    responses: Denoised


def algorithm_2(
    parts: Sequence[DataMatrix],
    k: int,
    alpha: float,
    steps: int | None,
    eps: float,
    signal: Signal,
    *,
    responses: Denoised | None = None,
    described: DataMatrix | None = None,
    search_again: bool = False,
) -> Solution:
    """`parts` are R and, if α is not zero, X. `responses` is line 1's result for R, if that is known already.

    M holds the means of the columns of `described`, which take no part in the fit, or else those of X. With
    `search_again`, the spectrum says how far the result depends on the pure subjects.
    """
    n_items, gram = parts[0].n_cols, Gram([[part] for part in parts], k)

    # Line 1: HeteroPCA of RRᵀ and of XXᵀ.
    denoised = [responses or algorithm_1(gram if len(parts) == 1 else Gram([[parts[0]]], k), steps)]
    denoised += [algorithm_1(Gram([[part]], k), steps) for part in parts[1:]]

    # Line 2: the top K eigenvectors U of G = G_R + α G_X.
    space = _eigenspace(gram, denoised, alpha)

    # Lines 3 to 10: the vertices U_S by successive projection, and Π = U U_S⁻¹, projected onto the simplex.
    simplex = find_simplex(space.vectors[None], signal)
    order = _order(simplex.overlap[0].sum(1), signal.responses.known.labelled)

    # Lines 11 and 12: the profiles' means of any columns A are (ΠᵀΠ)⁻¹ Πᵀ U UᵀA.
    covariate_sums = space.sums[:, n_items:] if described is None else described.sum_over_subjects(space.vectors)
    response_means, covariate_means = (simplex.readout[0, order] @ x for x in (space.sums[:, :n_items], covariate_sums))

    # Line 13: truncate Θ.
    item_probs = signal.item_probs(response_means, simplex.overlap[0, order][:, order], eps)

    spectrum = _spectrum(space, simplex, denoised, alpha)
    if search_again and signal.vertices_are_subjects and not signal.responses.known.anchored:
        again = _without_pure_subjects(space.vectors, simplex, signal.subjects)[order.cpu()]
        spectrum = replace(spectrum, without_pure_subjects=again.tolist())
    warn_unless_converged(spectrum.eigensolver_converged)
    inverse, pure_subjects = simplex.inverse[0][:, order], simplex.pure_subjects[0, order].tolist()
    weights, bias = space.weights.T @ inverse, space.bias @ inverse
    del space  # it is as large as the memberships
    memberships = simplex.memberships[0, order]
    return Solution(memberships, item_probs.T, covariate_means.T, weights, bias, pure_subjects, spectrum, denoised[0])


@dataclass(frozen=True)
class Simplex:
    """The simplex in each of B eigenspaces."""

    memberships: Tensor
    """(B, K, N)"""
    pure_subjects: Tensor
    vertices: Tensor
    """(B, K, K): U_S."""
    inverse: Tensor
    overlap: Tensor
    """(B, K, K): ΠᵀΠ."""
    readout: Tensor
    """(B, K, K): takes UᵀA to the profiles' means of the columns of any matrix A."""


def find_simplex(vectors: Tensor, signal: Signal) -> Simplex:
    """Lines 3 to 10, for a batch of eigenspaces (B, K, N)."""
    subjects, known, (batch, k, _) = signal.subjects, signal.responses.known, vectors.shape
    pure_subjects, vertices = _vertices_by_label(vectors, signal) if known.labelled else signal.find_vertices(vectors)
    inverse = torch.linalg.pinv(vertices, rtol=10 * torch.finfo(vectors.dtype).eps)
    transform = inverse.mT.to(vectors.dtype)
    memberships, products = torch.empty_like(vectors), subjects.zeros(2, batch, k, k)
    for rows in subjects.chunks(2 * batch * k, least=1024):
        memberships[..., rows] = shares = known.with_labelled(
            onto_simplex(transform @ vectors[..., rows], 1).mT, rows
        ).mT
        weighted = subjects.weigh(shares, rows)
        products[0] += weighted @ shares.mT
        products[1] += weighted @ vectors[..., rows].mT
    overlap, with_vectors = subjects.all_sum(products)
    readout = torch.linalg.pinv(overlap, rtol=torch.finfo(vectors.dtype).eps, hermitian=True) @ with_vectors
    return Simplex(memberships, pure_subjects, vertices, inverse, overlap, readout)


def _vertices_by_label(vectors: Tensor, signal: Signal) -> tuple[Tensor, Tensor]:
    """As `Signal.find_vertices`, where the centre of a profile's labelled subjects is its vertex."""
    subjects, (batch, k, _) = signal.subjects, vectors.shape
    indicators = signal.responses.known.indicators(k, vectors.dtype).T
    sizes = subjects.mean(indicators) * subjects.total
    vertices = subjects.inner(indicators.expand(batch, -1, -1), vectors) / sizes.clamp(min=1e-300)[:, None]
    pure_subjects = subjects.position_of_largest(*subjects.only_counted(indicators).max(1)).repeat(batch, 1)
    if len(free := (sizes == 0).nonzero()[:, 0]):
        found = vertices[:, sizes > 0] if len(free) < k else None  # a sample may hold no labelled subject
        pure_subjects[:, free], vertices[:, free] = signal.find_vertices(vectors, found)
    return pure_subjects, vertices


def _order(shares: Tensor, labelled: Sequence[int]) -> Tensor:
    """By descending share, around the `labelled` profiles."""
    if not labelled:
        return shares.argsort(descending=True, stable=True)
    order = torch.arange(len(shares), device=shares.device)
    free = order[[at for at in range(len(shares)) if at not in labelled]]
    return order.index_copy(0, free, free[shares[free].argsort(descending=True, stable=True)])


def _without_pure_subjects(vectors: Tensor, simplex: Simplex, subjects: Subjects) -> Tensor:
    """(K,), on the host. Before their projection the memberships are linear in U (K, N), whose rows are orthonormal."""
    others = find_vertices(vectors[None], subjects, len(vectors), left_out=simplex.pure_subjects[0])[1][0].cpu()
    mean = subjects.mean(vectors).cpu()
    both = torch.cat([simplex.inverse[0].cpu(), torch.linalg.pinv(others)], dim=1)
    covariance = both.T @ (torch.ones_like(mean).diag() / subjects.total - mean.outer(mean)) @ both
    scale = covariance.diagonal().clamp(min=1e-12).rsqrt()
    correlation = (covariance * scale.outer(scale))[: len(mean), len(mean) :].nan_to_num(0)
    return correlation[:, best_order(-correlation)].diagonal()


@dataclass(frozen=True)
class _Eigenspace:
    values: Tensor
    """(K + 1,)"""
    vectors: Tensor
    """(K, N)"""
    sums: Tensor
    """(K, D + W): UᵀR beside UᵀX."""
    weights: Tensor
    bias: Tensor
    """A new row l has the coordinates `weights` l + `bias`."""
    converged: bool


def _eigenspace(gram: Gram, denoised: Sequence[Denoised], alpha: float) -> _Eigenspace:
    parts, subjects, k = [own.matrices[0] for own in denoised], gram.subjects, gram.k
    balance = subjects.zeros(1).new_tensor([1.0, alpha][: len(parts)])
    noise = torch.stack([own.noise for own in denoised])
    pairs = gram.eigenpairs(noise, balance[None, None], starts=[own.gram for own in denoised])
    values, vectors = pairs.values[0, 0], pairs.vectors[0, 0]

    def sums_of(rows: Tensor) -> Tensor:
        return torch.cat([part.sum_over_subjects(rows) for part in parts], dim=1)

    sums = sums_of(vectors) if pairs.sums is None else pairs.sums[0, 0]
    scale = torch.cat([weight.expand(part.n_cols) for weight, part in zip(balance, parts, strict=True)])
    is_real = values[:k].abs() > 4 * torch.finfo(vectors.dtype).eps * values[0].abs()
    weights, bias = torch.where(is_real[:, None], sums * scale / values[:k, None], 0), subjects.zeros(k)
    is_noise = (values[k - 1] < tuning.PLATEAU * values[k]) & (values[k - 2] > tuning.CLIFF * values[k - 1])
    is_last_real, is_last_noise = torch.stack([is_real[-1], is_noise]).tolist()
    if is_last_real and not is_last_noise:
        return _Eigenspace(values, vectors, sums, weights, bias, pairs.converged)

    # The second identifiable case of Theorem 1: the signal has rank K - 1 and the constant vector lies outside it. That
    # becomes the K-th vector. With noise it always lies a little outside, so it must lie further out than that.
    vectors, sums = vectors * is_real[:, None], sums * is_real[:, None]
    inside = subjects.mean(vectors[:-1]) * subjects.total
    rest, direction = 1 - inside.to(vectors.dtype) @ vectors[:-1], inside @ weights[:-1]
    outside = float(subjects.mean(rest.square()))
    lengths = torch.stack([direction[place].square().sum() for place in spans(parts)])
    by_noise = float(torch.cat([noise_variance(own) for own in denoised]) @ lengths)
    if 0 < 4 * by_noise < outside < 0.5 if is_last_real else outside > torch.finfo(vectors.dtype).eps ** 0.5:
        length = (outside * subjects.total) ** 0.5
        vectors[-1], weights[-1], bias[-1] = rest / length, -direction / length, 1 / length
        sums[-1] = sums_of(vectors[-1:])[0]
    return _Eigenspace(values, vectors, sums, weights, bias, pairs.converged)


def noise_variance(denoised: Denoised) -> Tensor:
    """(F,): that of an entry, by what HeteroPCA took off the diagonal."""
    return denoised.gram.subjects.mean(denoised.noise) / denoised.matrices[0].n_cols


def _spectrum(space: _Eigenspace, simplex: Simplex, denoised: Sequence[Denoised], alpha: float) -> Spectrum:
    subjects, k = denoised[0].gram.subjects, len(space.vectors)
    variances = torch.cat([weight * noise_variance(own) for weight, own in zip((1.0, alpha), denoised, strict=False)])
    widths = variances.new_tensor([own.matrices[0].n_cols for own in denoised])
    # About the largest eigenvalue that noise alone would give.
    edge = tuning.UNEVEN_NOISE * subjects.total * variances.max() + 2 * (subjects.total * widths @ variances**2).sqrt()
    incoherence = subjects.largest(squared_lengths(space.vectors[None]))[0].double() * subjects.total / k
    singular_values = torch.linalg.svdvals(simplex.vertices[0])
    numbers = torch.cat([space.values, singular_values, torch.stack([edge, incoherence, space.bias.norm()])]).tolist()
    return Spectrum(
        eigenvalues=numbers[: k + 1],
        vertex_singular_values=numbers[k + 1 : -3],
        noise_edge=numbers[-3],
        incoherence=numbers[-2],
        constant_added=numbers[-1] > 0,
        heteropca_steps=[part.steps for part in denoised],
        heteropca_change=[part.change for part in denoised],
        eigensolver_converged=space.converged and all(part.converged for part in denoised),
    )
