"""The values of α to try, and the smoothing of their errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchgom.estimators.spectral.subspace import Subspace

COARSE, FINE, FINE_REACH = 20, 12, 4.0
_LEAST_FOR_LOESS = 8


@dataclass(frozen=True)
class Curve:
    """The outcome of cross-validation."""

    alphas: list[float]
    mae: list[list[float]]
    """A row per fold."""
    smoothed: list[float]
    best: float
    at_edge: bool
    """Whether a better α may lie beyond the grid."""
    capped: bool = False
    """Whether the minimum was passed over for a smaller α."""

    def at_most(self, ceiling: float) -> "Curve":
        """The best α up to `ceiling`."""
        if self.best <= ceiling:
            return self
        allowed = [(error, alpha) for error, alpha in zip(self.smoothed, self.alphas, strict=True) if alpha <= ceiling]
        return replace(self, best=min(allowed)[1], at_edge=False, capped=True)


def rough_grid(largest: float) -> list[float]:
    return [float(f"{largest * share:.1e}") for share in (0, 1 / 9, 1 / 3, 1)]


def coarse_grid(subspace: Subspace) -> list[float]:
    """0, and values evenly spaced in log α over the paper's range."""
    responses, covariates = subspace.part_eigenvalues(0), subspace.part_eigenvalues(1)
    if min(responses[0], covariates[0]) <= 0:
        return [0.0, *np.geomspace(0.01, 100, COARSE).tolist()]

    def gap(values: list[float], width: int, least: float) -> float:
        last = min(subspace.k, width)
        return max(values[last - 1] - values[last], least * values[0])

    low = gap(responses, subspace.parts[0].n_cols, 1e-3) / covariates[0]
    high = max(responses[0] / gap(covariates, subspace.parts[1].n_cols, 1e-2), 100 * low)
    # Rounding the ends keeps the grid the same whatever the eigensolver's last digits.
    return [0.0, *np.geomspace(float(f"{low:.1e}"), float(f"{high:.1e}"), COARSE).tolist()]


def fine_grid(alphas: Sequence[float], mae: Sequence[Sequence[float]]) -> list[float]:
    """Values around the best positive α of the first pass."""
    centre = alphas[1 + int(np.argmin(smooth(alphas, mae)[1:]))]
    return np.geomspace(centre / FINE_REACH, centre * FINE_REACH, FINE).tolist()


def smooth(alphas: Sequence[float], mae: Sequence[Sequence[float]]) -> np.ndarray:
    """The mean error after LOESS (degree 2, span 0.75), in α or log α, whichever spaces the grid more evenly.

    On a log scale α = 0 keeps its own error, as does every point of a grid too short to smooth.
    """
    x, result = np.array(alphas), np.mean(mae, axis=0)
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


def _unless_zero_is_better(best: float, alphas: list[float], errors: np.ndarray) -> float:
    """The error leaps where the covariates' noise takes over, and LOESS answers a leap with a false dip before it."""
    return 0.0 if 0 in alphas and errors[alphas.index(0)] < errors[alphas.index(best)] else best


def one_pass(alphas: list[float], mae: list[list[float]]) -> Curve:
    smoothed = smooth(alphas, mae)
    best = _unless_zero_is_better(alphas[int(smoothed.argmin())], alphas, np.mean(mae, axis=0))
    return Curve(
        alphas, mae, smoothed.tolist(), best, len(alphas) > 1 and best > 0 and best in (min(alphas), max(alphas))
    )


def two_passes(coarse: list[float], first: list[list[float]], fine: list[float], second: list[list[float]]) -> Curve:
    """Both passes as one curve. The first only locates the dip, so it is never drawn below the second's minimum."""
    rough, close = smooth(coarse, first), smooth(fine, second)
    x = np.array(coarse[1:])
    within = np.interp(np.log(x), np.log(fine), close)
    rough[1:] = np.where((fine[0] <= x) & (x <= fine[-1]), within, rough[1:]).clip(min=close.min() * (1 + 1e-6))
    alphas, smoothed = np.array(coarse + fine), np.concatenate([rough, close])
    order = alphas.argsort()
    best = 0.0 if rough[0] < close.min() else fine[int(close.argmin())]
    best = _unless_zero_is_better(best, coarse + fine, np.hstack([first, second]).mean(0))
    at_edge = best > 0 and any(math.isclose(best, end) for end in (alphas[1:].min(), alphas.max()))
    return Curve(
        alphas[order].tolist(), np.hstack([first, second])[:, order].tolist(), smoothed[order].tolist(), best, at_edge
    )
