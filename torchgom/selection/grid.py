"""The values of α to try, and the smoothing of their errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_LEAST_FOR_LOESS = 8


@dataclass(frozen=True)
class Curve:
    """The outcome of cross-validation along one grid."""

    alphas: list[float]
    mae: list[list[float]]
    """A row per fold."""
    smoothed: list[float]
    score: list[list[float]]
    """See `Fold.subject_scores`."""
    smoothed_score: list[float]
    best: float

    @property
    def at_edge(self) -> bool:
        """Whether a better α may lie beyond the grid."""
        return len(self.alphas) > 1 and self.best > 0 and self.best in (min(self.alphas), max(self.alphas))

    @property
    def best_scores(self) -> np.ndarray:
        """Each fold's, moved so that their mean lies on the smoothed curve."""
        at = self.alphas.index(self.best)
        scores = np.array(self.score)[:, at]
        return scores - scores.mean() + self.smoothed_score[at]


def curve(alphas: list[float], mae: np.ndarray, score: np.ndarray, *, by_mae: bool) -> Curve:
    """From errors (folds, A)."""
    smoothed, smoothed_score = smooth(alphas, mae), smooth(alphas, score)
    judged, errors = (smoothed, mae.mean(0)) if by_mae else (smoothed_score, score.mean(0))
    best = int(judged.argmin())
    # The error leaps where the covariates' noise takes over, and LOESS answers a leap with a false dip before it.
    if 0 in alphas and errors[alphas.index(0)] < errors[best]:
        best = alphas.index(0)
    return Curve(alphas, mae.tolist(), smoothed.tolist(), score.tolist(), smoothed_score.tolist(), alphas[best])


def around(centre: float, below: float, above: float, count: int) -> list[float]:
    """0, and values evenly spaced in log α. Rounding keeps them the same whatever an eigensolver's last digits."""
    centre = float(f"{centre:.1e}") if 0 < centre < np.inf else 1.0
    return [0.0, *(float(f"{alpha:.2e}") for alpha in np.geomspace(centre / below, centre * above, count))]


def smooth(alphas: Sequence[float], errors: np.ndarray) -> np.ndarray:
    """The mean error after LOESS (degree 2, span 0.75), in α or log α, whichever spaces the grid more evenly.

    On a log scale α = 0 keeps its own error, as does every point of a grid too short to smooth.
    """
    x, result = np.array(alphas), errors.mean(0)
    if len(x) < _LEAST_FOR_LOESS:
        return result
    logarithmic = _unevenness(np.log(x[x > 0])) < _unevenness(x)
    chosen = x > 0 if logarithmic else x >= 0
    x = np.log(x[chosen]) if logarithmic else x
    if len(x) >= _LEAST_FOR_LOESS:
        from skmisc.loess import loess

        fit = loess((x - x.min()) / np.ptp(x), result[chosen], span=0.75, degree=2)
        try:
            fit.fit()
        except ValueError:  # a grid so bunched that a local quadratic is singular
            return result
        result[chosen] = fit.outputs.fitted_values
    return result


def _unevenness(x: np.ndarray) -> float:
    steps = np.diff(np.sort(x))
    return float(steps.std() / steps.mean())
