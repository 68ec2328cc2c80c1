"""Algorithm 2 of Xu and Gu: from the joint eigenspace to memberships and profiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgom.encoding.families.signal import Signal
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import distillation, unanswered
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.estimators.spectral.subspace import Subspace
from torchgom.linalg.matrix import DataMatrix
from torchgom.linalg.simplex import onto_simplex, project_to_simplex, squared_lengths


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


@dataclass(frozen=True)
class Start(Estimate):
    """The spectral estimate, which every method starts from."""

    pure_subjects: list[int] = field(kw_only=True)
    spectrum: Spectrum = field(kw_only=True)


@dataclass(frozen=True)
class Corners:
    """The simplex found in each of B eigenspaces."""

    memberships: Tensor
    """(B, K, N)."""
    pure_subjects: Tensor
    vertices: Tensor
    """(B, K, K): U_S."""
    inverse: Tensor
    overlap: Tensor
    """(B, K, K): ΠᵀΠ."""
    readout: Tensor
    """(B, K, K): takes UᵀA to the profiles' means of the columns of any matrix A."""


def corners(vectors: Tensor, signal: Signal) -> Corners:
    """Steps 3 and 4, for a batch of eigenspaces (B, K, N)."""
    subjects = signal.data.subjects
    batch, k, _ = vectors.shape
    pure, vertices = signal.find_vertices(vectors)
    inverse = torch.linalg.pinv(vertices, rtol=10 * torch.finfo(vectors.dtype).eps)
    transform = inverse.mT.to(vectors.dtype)
    memberships, products = torch.empty_like(vectors), subjects.zeros(2, batch, k, k)
    for rows in subjects.chunks(2 * batch * k, least=1024):
        memberships[..., rows] = shares = onto_simplex(transform @ vectors[..., rows], 1)
        weighted = subjects.weigh(shares, rows)
        products[0] += weighted @ shares.mT
        products[1] += weighted @ vectors[..., rows].mT
    overlap, with_vectors = subjects.all_sum(products)
    readout = torch.linalg.pinv(overlap, rtol=torch.finfo(vectors.dtype).eps, hermitian=True) @ with_vectors
    return Corners(memberships, pure, vertices, inverse, overlap, readout)


def estimate(
    subspace: Subspace, alpha: float, signal: Signal, settings: Settings, further: DataMatrix | None = None
) -> Start:
    """The paper's estimate at one α, with the profiles in descending order of their mean membership.

    The means of the columns of `further`, which have no part in the fit, come below those of the subspace's covariates.
    """
    subjects, n_cols = subspace.subjects, subspace.parts[0].n_cols
    basis = subspace.basis([alpha])
    found = corners(basis.vectors, signal)
    order = found.overlap[0].sum(1).argsort(descending=True, stable=True)
    sums = (
        basis.sums[0] if further is None else torch.cat([basis.sums[0], further.sum_over_subjects(basis.vectors[0])], 1)
    )
    profiles, inverse = found.readout[0, order] @ sums, found.inverse[0][:, order]
    leverage = subjects.largest(squared_lengths(basis.vectors))
    diagonals = subspace.diagonals
    spectrum = Spectrum(
        eigenvalues=basis.values[0].tolist(),
        noise_edge=subspace.noise_edge(alpha),
        constant_added=bool(basis.bias.any()),
        vertex_singular_values=torch.linalg.svdvals(found.vertices[0]).tolist(),
        incoherence=float(leverage) * subjects.total / subspace.k,
        heteropca_steps=[diagonal.steps for diagonal in diagonals],
        heteropca_change=[diagonal.change for diagonal in diagonals],
        eigensolver_converged=basis.converged and all(diagonal.converged for diagonal in diagonals),
    )
    state = {"weights": basis.weights[0].T @ inverse, "bias": basis.bias[0] @ inverse}
    del basis
    item_probs = signal.item_probs(profiles[:, :n_cols], settings.eps, found.overlap[0, order][:, order]).T
    memberships, pure = found.memberships[0, order], found.pure_subjects[0, order].tolist()
    return Start(memberships, item_probs, profiles[:, n_cols:].T, state, pure_subjects=pure, spectrum=spectrum)


def score(state: Mapping[str, Tensor], responses: Tensor, covariates: Tensor | None, views: Sequence[slice]) -> Tensor:
    """Memberships of new rows, whose gaps are first filled as the training rows' were."""
    rows, width = responses, responses.shape[-1]
    if covariates is not None and len(state["weights"]) > width:
        rows = torch.cat([responses, distillation.as_used(state, covariates, views)], dim=-1)
    model = FactorModel(state["mean"], state["loadings"], state["precision"], state["fallback_precision"])
    scores = model.fill(rows, width) @ state["weights"] + state["bias"]  # asking for gaps would make the host wait
    if covariates is not None and "unanswered_slopes" in state:
        scores = torch.where(responses.isnan().all(-1, keepdim=True), unanswered.score(state, covariates), scores)
    return project_to_simplex(scores)
