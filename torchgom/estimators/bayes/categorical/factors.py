"""What answers say of a subject whose posterior is a Gaussian, and what that subject says of the curves."""

import torch
from torch import Tensor

from torchgom.estimators.bayes.beliefs import on_plane
from torchgom.estimators.bayes.categorical.links.link import Curves
from torchgom.linalg.matrix import outer

_LEAST_VARIANCE = 0.01
"""Of log odds. The curvature is a difference, which a shorter step would leave to rounding."""


class AnswerFactors:
    """Counts are (B, L), means (B, K), and covariances on the plane (B, (K - 1)²), all in the curves' dtype."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.shares, self.slopes = on_plane(curves.shares), on_plane(curves.slopes)
        self.share_squares, self.slope_squares = outer(self.shares), outer(self.slopes)

    def _blended(self, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of each level's shares·π, and its mean had that answer been left out.

        A factor p turns N(μ, v) into mean μ + v/μ and variance v - v²/μ². Solving for μ means that no factor is stored.
        """
        fitted = (mean @ self.curves.shares.T).clamp(min=1e-12)
        square = fitted * fitted
        root = torch.addmm(square, spread, self.share_squares.T, alpha=-8)
        return fitted, torch.lerp(
            fitted, root.maximum(0.04 * square).sqrt(), 0.25
        )  # no exact root once p is that vague

    def _sigmoids(self, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The expected chances of an answer above and below each level, and the curvature of the level's log.

        They come from one rule, a standard deviation either side of the mean, and so are the slopes of one function.
        """
        place, reach = mean @ self.curves.slopes.T, (spread @ self.slope_squares.T).clamp(min=_LEAST_VARIANCE).sqrt()
        over, under = place - self.curves.upper, self.curves.lower - place
        (above, more_above), (below, more_below) = (
            ((x - reach).sigmoid(), (x + reach).sigmoid()) for x in (over, under)
        )
        bend = (more_above - above + (more_below - below)) / (2 * reach)
        return above.lerp(more_above, 0.5), below.lerp(more_below, 0.5), bend

    def __call__(self, counts: Tensor, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and precision on the plane."""
        fitted, left_out = self._blended(mean, spread)
        ratio = counts / left_out
        slope, precision = ratio @ self.shares, (ratio / torch.lerp(fitted, left_out, 2)) @ self.share_squares
        if not self.curves.curved:
            return slope, precision
        above, below, bend = self._sigmoids(mean, spread)
        return slope + (counts * (below - above)) @ self.slopes, precision + (counts * bend) @ self.slope_squares

    def curve_slopes(self, counts: Tensor, mean: Tensor, spread: Tensor, covariance: Tensor) -> Curves:
        """The slope of the subjects' log marginal likelihood in each part of the curves."""

        def by_row(first: Tensor, second: Tensor, rows: Tensor) -> Tensor:
            # Leaving an answer out moves the mean against the covariance times that level's row.
            moved = (second.T @ covariance.flatten(1)).unflatten(1, covariance.shape[1:])
            return first.T @ mean - (moved * (rows - rows[:, -1:])[:, None]).sum(2)

        left_out = self._blended(mean, spread)[1]
        by_share = by_row(counts / left_out, counts / left_out**2, self.curves.shares)
        if not self.curves.curved:
            return Curves(by_share, *(torch.zeros_like(part) for part in self.curves[1:]))
        above, below, bend = (counts * part for part in self._sigmoids(mean, spread))
        return Curves(by_share, by_row(below - above, bend, self.curves.slopes), above.sum(0), -below.sum(0))
