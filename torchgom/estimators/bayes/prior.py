"""The prior on the Dirichlet's concentration a."""

from torch import Tensor

LEAST_CONCENTRATION = 0.03
"""a is this plus an exponential. Nine subjects in ten are then nearly pure, and with less the faces are too thin."""
_TYPICAL_SD = 1.5
"""Of the mean of log a, around 0: two standard deviations span 0.05 to 20."""
_OWN_SD = 0.05
"""The scale of a heavy-tailed prior on the profiles' differences in log a: they stay near equal unless data insist."""


def concentration_penalty(log_concentration: Tensor) -> Tensor:
    """Minus the log prior of log a, (K,)."""
    k, typical = len(log_concentration), log_concentration.mean()
    differences = (log_concentration - typical).square().sum()
    return (typical / _TYPICAL_SD) ** 2 / 2 + k * (differences / (k * _OWN_SD**2)).log1p()


def concentration_precision(identity: Tensor) -> Tensor:
    """(K, K): the curvature of that penalty, where the profiles' concentrations are equal."""
    k = len(identity)
    return 2 * (identity - 1 / k) / _OWN_SD**2 + 1 / (k * _TYPICAL_SD) ** 2
