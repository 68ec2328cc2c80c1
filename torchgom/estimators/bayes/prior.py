"""The prior on the Dirichlet's concentration a."""

from torch import Tensor

_TYPICAL_SD = 1.5
"""Of the mean of log a, around 0: two standard deviations span 0.05 to 20."""
_OWN_SD = 0.15
"""The scale of a heavy-tailed prior on the profiles' differences in log a: they stay near equal unless data insist."""


def concentration_penalty(log_concentration: Tensor) -> Tensor:
    """Minus the log prior of log a, (K,)."""
    k, typical = len(log_concentration), log_concentration.mean()
    differences = (log_concentration - typical).square().sum()
    return (typical / _TYPICAL_SD) ** 2 / 2 + k / 2 * (differences / (k * _OWN_SD**2)).log1p()
