"""The Dirichlet prior, one coordinate at a time: moments of x^(a-1) N(x; z, 1) on x > 0."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

_EDGE, _STEP = 12.0, 0.0625
_POINTS = round(2 * _EDGE / _STEP) + 1


class DirichletFactors:
    """A table of those moments over z for each profile's concentration a. Past its edges they follow power laws."""

    def __init__(self, concentration: Tensor) -> None:
        device, dtype = concentration.device, concentration.dtype
        z = torch.linspace(-_EDGE, _EDGE, _POINTS, device=device, dtype=dtype)
        # The trapezoid rule in t, with x = softplus(t - exp(-t)), resolves both the spike at 0 and the Gaussian.
        t = torch.linspace(-7.0, 21.0, 113, device=device, dtype=dtype)
        u = t - (-t).exp()
        x = softplus(u)
        log_x = torch.where(u < -30, u, x.log())
        log_mass = (concentration[:, None] - 1) * log_x - softplus(-u) + softplus(-t)
        terms = torch.stack([torch.ones_like(x), x, x * x, log_x], dim=1)
        kernel = (z[:, None] * x - x * x / 2 - z.relu()[:, None] ** 2 / 2).exp()
        sums = kernel @ (log_mass.exp()[..., None] * terms)
        mean, square, mean_log = (sums[..., 1:] / sums[..., :1]).unbind(-1)
        variance = square - mean * mean
        precision = (1 / variance - 1).relu()
        self._sites = torch.stack([mean * (1 + precision) - z, precision], dim=-1).flatten(0, 1)
        self._scores = torch.stack([mean - z, 1 - variance, mean_log], dim=-1).flatten(0, 1)
        self._offsets = torch.arange(len(concentration), device=device) * _POINTS

    def sites(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Shift and precision of the Gaussian factor that gives N(z, 1) those moments; the precision is at least 0."""
        (shift, precision), beyond = self._look_up(self._sites, z)
        return shift / beyond, precision / beyond**2

    def derivatives(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Slope and curvature in z of the log normaliser (the second negated), and its slope in a."""
        (slope, curvature, mean_log), beyond = self._look_up(self._scores, z)
        return slope / beyond, curvature / beyond.clamp(min=1) ** 2, mean_log + beyond.log()

    def _look_up(self, table: Tensor, z: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        place = (z.clamp(-_EDGE, _EDGE) + _EDGE) / _STEP
        left = place.detach().long().clamp(0, _POINTS - 2)
        row = left + self._offsets
        values = torch.lerp(table[row], table[row + 1], (place - left)[..., None])
        return values.unbind(-1), z.clamp(min=_EDGE) / (-z).clamp(min=_EDGE)
