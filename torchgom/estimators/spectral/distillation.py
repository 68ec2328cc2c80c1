"""Reducing a view of the covariates to what it says about the memberships.

The leading directions of an embedding are mostly about other things, and HeteroPCA would keep those. A ridge regression
of starting memberships on the view finds the K - 1 directions that matter. Each subject gets the prediction of a
regression that left the subject out, so none of a subject's own answers, held out or not, comes back as a covariate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom.encoding.observations import Part
from torchgom.encoding.scanning import moments
from torchgom.linalg.matrix import DataMatrix, observed
from torchgom.linalg.ridge import Regression, Ridge, whitening

LEVEL = 3.0
"""A constant column that goes with the predictions. Memberships sum to 1, so it is their K-th direction, which would
otherwise come from the responses' noisy row sums."""


class View:
    """One view, ready for regression. A gap counts as the column's mean, and a subject with no value not at all."""

    def __init__(self, matrix: DataMatrix, gaps: bool) -> None:
        subjects, self.present = matrix.subjects, None
        self.origin = subjects.zeros(matrix.n_cols)
        if gaps:
            self.origin, self.present = moments(matrix, gaps)[1], subjects.empty(subjects.n, dtype=matrix.dtype)
            for rows, block in matrix.blocks():
                self.present[rows] = observed(block).amax(1)
            origin, having = self.origin.to(matrix.dtype), subjects.weighted(subjects.weigh(self.present), None)
            matrix = matrix.map(lambda block, _: (block - origin).nan_to_num_(0))
            matrix = (matrix.under(having) if having.total else matrix).resident()
        self.ridge = Ridge(matrix)

    @property
    def centre(self) -> Tensor:
        return self.origin + self.ridge.centre

    def noise(self, rank: int) -> float:
        """The variance of an entry about the view's leading directions."""
        matrix, values = self.ridge.matrix, self.ridge.values
        subjects, spare = matrix.subjects, matrix.n_cols - rank
        variance = subjects.mean(matrix.row_norms) - self.ridge.centre.square().sum()
        left = (
            (variance - values[:rank].sum() / subjects.total) / spare if spare > 0 else variance / (2 * matrix.n_cols)
        )
        return max(float(left.maximum(1e-3 * variance / matrix.n_cols)), 1e-300)

    def predictions(self, fit: Regression, targets: Tensor) -> Tensor:
        """(r, N), centred and left-out, and 0 for a subject who lacks the view."""
        found = self.ridge.left_out(fit, targets)
        return found if self.present is None else found * self.present


@dataclass(frozen=True)
class Distilled:
    values: Tensor
    """(N, K): K - 1 predictions and the constant, times `unit`. NaN where the view is lacking."""
    unit: float
    """The best prediction is given as much variance as it explains in the view, so that α keeps its meaning."""
    centre: Tensor
    slopes: Tensor
    """(W, K - 1): with `centre`, gives the predictions for new subjects."""
    evidence: float
    """See `Regression.evidence`."""


def distil(view: View, memberships: Tensor) -> Distilled:
    """From memberships (K, N) that were found without the covariates."""
    subjects, targets = view.ridge.subjects, memberships[1:]
    fit, rank = view.ridge.fit(targets), len(targets)
    both = torch.cat([view.predictions(fit, targets), targets - fit.mean.to(targets.dtype)[:, None]])
    covariance = subjects.inner(both, both) / subjects.total
    own, theirs = whitening(covariance[:rank, :rank]), whitening(covariance[rank:, rank:])
    turn, correlations, _ = torch.linalg.svd(own @ covariance[:rank, rank:] @ theirs.T)
    # At equal variance, a direction that the view knows nothing of would bring in as much noise as the best has signal.
    mixing = (correlations / correlations[0].clamp(min=1e-300)).sqrt()[:, None] * (turn.T @ own)
    slopes = mixing @ fit.slopes
    unit, evidence = torch.stack([view.ridge.explained_by(slopes[0]).sqrt(), fit.evidence]).tolist()
    unit = unit if unit > 0 else 1.0
    values = pad((mixing.to(both.dtype) @ both[:rank]).T, (0, 1), value=LEVEL).mul_(unit)
    if view.present is not None:
        values = torch.where(view.present[:, None] > 0, values, torch.nan)
    return Distilled(values, unit, view.centre, slopes.T, evidence)


def as_used(state: Mapping[str, Tensor], covariates: Tensor, views: Sequence[slice]) -> Tensor:
    """New subjects' covariates (B, W) as the fit used them. A view with no scale in `state` had no weight."""
    pieces = []
    for at, place in enumerate(views):
        if f"scale_{at}" in state:
            piece = covariates[:, place]
            if f"slopes_{at}" in state:
                predictions = pad(centred(piece, state[f"centre_{at}"]) @ state[f"slopes_{at}"], (0, 1), value=LEVEL)
                piece = torch.where(piece.isnan().all(1, keepdim=True), torch.nan, predictions)
            pieces.append(piece * state[f"scale_{at}"])
    return torch.cat(pieces, dim=1) if pieces else covariates


def centred(covariates: Tensor, centre: Tensor) -> Tensor:
    return torch.where(covariates.isnan(), 0, covariates - centre)


def views_of(part: Part) -> list[View]:
    return [View(part.matrix.columns(place), part.gaps) for place in part.views]
