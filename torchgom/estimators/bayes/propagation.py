"""Expectation propagation (EP): a Gaussian posterior for each subject, at a cost that does not rise as it sharpens.

The Gaussian is the product of a `Quadratic` for the data, and one site for each factor π_k^(a_k - 1) of the Dirichlet
prior. A site is renewed by matching the moments of its cavity, the Gaussian without it, times the true factor.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, softplus

from torchgom import _tuning as tuning
from torchgom._runtime import constant
from torchgom.estimators.bayes.quadratic import Quadratic
from torchgom.families.likelihood import Schedule
from torchgom.linalg.matrix import outer, symmetric_inverse, symmetric_times
from torchgom.linalg.simplex import on_plane

_EDGE, _STEP = 12.0, 0.0625
_POINTS = round(2 * _EDGE / _STEP) + 1
"""Of the table in z."""


@constant
def _rule(device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The grid of z, and at each node x: log x, the log of its weight over x, exp(zx - x²/2), and 1, x, x² and log x.

    The trapezoid rule in t, with x = softplus(t - exp(-t)), resolves both the spike at 0 and the Gaussian. For z > 0
    the exponential is divided by its peak.
    """
    z = torch.linspace(-_EDGE, _EDGE, _POINTS, device=device, dtype=dtype)
    t = torch.linspace(-7.0, 21.0, 113, device=device, dtype=dtype)
    u = t - (-t).exp()
    x = softplus(u)
    log_x = torch.where(u < -30, u, x.log())
    kernel = (z[:, None] * x - x * x / 2 - z.relu()[:, None] ** 2 / 2).exp()
    log_weights = softplus(-t) - softplus(-u) - log_x + (t[1] - t[0]).log()
    return z, log_x, log_weights, kernel, torch.stack([torch.ones_like(x), x, x * x, log_x], dim=1)


class TiltedMoments:
    """A table, for each profile's a, of the moments of x^(a-1) N(x; z, 1) on x > 0."""

    def __init__(self, concentration: Tensor) -> None:
        device, dtype, self.concentration = concentration.device, concentration.dtype, concentration
        z, log_x, log_weights, kernel, terms = _rule(device, dtype)
        sums = kernel @ (torch.addr(log_weights, concentration, log_x).exp()[..., None] * terms)
        mean, square, mean_log = (sums[..., 1:] / sums[..., :1]).unbind(-1)
        precision = (1 / (square - mean * mean) - 1).relu()
        log_total = sums[..., 0].log()
        table = torch.stack([mean * (1 + precision) - z, precision, mean_log, log_total], dim=-1).flatten(0, 1)
        steps = table.diff(dim=0, append=table[:1])
        self._sites, self._logs = (torch.cat([table[:, at : at + 2], steps[:, at : at + 2]], dim=1) for at in (0, 2))
        self._centres = torch.arange(_POINTS // 2, len(table), _POINTS, device=device, dtype=dtype)

    def sites(self, z: Tensor, scale: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The natural mean and precision, at least 0, of the Gaussian factor that gives N(z, 1) those moments.

        They are for the variable x / scale. Past the table's edges they are powers of z.
        """
        natural_mean, precision = self._look_up(self._sites, z)
        scale = scale / (z.clamp(min=_EDGE) / (-z).clamp(min=_EDGE))
        return natural_mean * scale, precision * scale.square()

    def mean_log(self, z: Tensor) -> Tensor:
        """E log x.

        Past the table's edges it follows Laplace's approximation, in which x solves x² = zx + c. A plain power of z
        would overstate it by about a / 144 there, and so drive a large a up without end.
        """
        sign, size = z.sign(), z.abs().clamp(min=_EDGE)
        c = self.concentration - (z > 0).to(z.dtype) - sign / 2
        return self._look_up(self._logs, z)[0] + sign * (_larger_root(size, c) / _larger_root(_EDGE, c)).log()

    def log_mass(self, z: Tensor) -> Tensor:
        """The log of ∫ x^(a-1) exp(zx - x²/2) dx, continued past the edges likewise."""
        size, c = z.abs().clamp(min=_EDGE), self.concentration - (z > 0).to(z.dtype)
        root, at_edge = _larger_root(size, c), _larger_root(_EDGE, c)
        beyond = c * ((root / at_edge).log() + (size / root - _EDGE / at_edge) / 2)
        return self._look_up(self._logs, z)[1] + z.sign() * beyond + z.relu().square() / 2

    def _look_up(self, table: Tensor, z: Tensor) -> tuple[Tensor, ...]:
        place = torch.add(self._centres, z.clamp(-_EDGE, _EDGE), alpha=1 / _STEP)
        left = place.long().clamp(0, len(table) - 1)  # NaN has no row
        at_left, step = embedding(left, table).chunk(2, dim=-1)
        return torch.addcmul(at_left, step, place.frac()[..., None]).unbind(-1)


def _larger_root(z: Tensor | float, c: Tensor) -> Tensor:
    """Of x² = zx + c, for z > 0. That for -z is c over this."""
    return z / 2 + (z * z / 4 + c).sqrt()


class EPPosterior(NamedTuple):
    """Gaussians for B subjects, and the sites exp(natural mean·π - precision·π²/2) that stand for the prior."""

    mean: Tensor
    """(B, K)"""
    covariance: Tensor
    """(B, (K - 1)²): of the first K - 1 memberships."""
    site_natural_mean: Tensor
    site_precision: Tensor

    @property
    def memberships(self) -> Tensor:
        """The mean, which leaves the simplex only before EP has settled."""
        inside = self.mean.clamp(min=1e-9)
        return inside / inside.sum(1, keepdim=True)


Approximation = Callable[[Tensor, Tensor | None], Quadratic]
"""From a posterior's mean and covariance, if it has one yet, the data's log likelihood near it."""


@constant
def _plane(k: int, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """P (K, K - 1) and e (K,), where π = Pu + e, and the product of each row of P with itself."""
    identity = torch.eye(k, device=device, dtype=dtype)
    return on_plane(identity), identity[-1], outer(on_plane(identity))


class DirichletEP:
    """EP under one concentration a (K,)."""

    def __init__(self, concentration: Tensor) -> None:
        self.concentration, self.moments = concentration, TiltedMoments(concentration)
        self.plane, self.last, self.squares = _plane(len(concentration), concentration.device, concentration.dtype)

    def prior(self, n: int) -> EPPosterior:
        """Where EP starts: the prior's mean, with sites of about its variance."""
        mean = (self.concentration / self.concentration.sum()).expand(n, -1)
        precision = (self.concentration.sum() + 1) / mean
        return EPPosterior(mean, mean.new_zeros(n, self.squares.shape[1]), precision * mean, precision)

    def near(self, mean: Tensor) -> EPPosterior:
        """A start at rough memberships (B, K), with sites that know each to within about its own size."""
        natural_mean = 0.5 / mean
        return EPPosterior(
            mean, mean.new_zeros(mean.shape[0], self.squares.shape[1]), natural_mean, natural_mean / mean
        )

    def propagate(self, posterior: EPPosterior, approximate: Approximation, schedule: Schedule) -> EPPosterior:
        """Renew the data's quadratic and the sites in turn."""
        origin = posterior.memberships
        for done in range(schedule.passes):
            if done:
                origin = schedule.next_origin(origin, posterior.memberships, is_first=done == 1)
            data = approximate(origin, None if schedule.em_steps and not done else posterior.covariance)
            posterior = self.settle(posterior, data, schedule.sweeps, done * schedule.sweeps)
        return posterior

    def settle(self, posterior: EPPosterior, data: Quadratic, sweeps: int, done: int = 0) -> EPPosterior:
        """Renew all the sites `sweeps` times, after `done` earlier times."""
        posterior = self._product(data, posterior.site_natural_mean, posterior.site_precision)
        for count in range(done, done + sweeps):
            posterior = self.sweep(posterior, data, count)
        return posterior

    def sweep(self, posterior: EPPosterior, data: Quadratic, done: int) -> EPPosterior:
        """Renew all the sites once more, from a `posterior` that is their product with `data`."""
        (natural_mean, precision), damping = self.moments.sites(*self.cavity(posterior)), tuning.EP_DAMPING[done % 2]
        natural_mean = posterior.site_natural_mean.lerp(natural_mean, damping)
        precision = posterior.site_precision.lerp(precision + tuning.LEAST_SITE_PRECISION, damping)
        return self._product(data, natural_mean, precision)

    def covariance(self, posterior: EPPosterior) -> Tensor:
        """(B, K, K)"""
        size = self.plane.shape[1]
        inner = posterior.covariance.unflatten(1, (size, size))
        upper = torch.cat([inner, -inner.sum(1)[..., None]], dim=2)
        return torch.cat([upper, -upper.sum(1, keepdim=True)], dim=1)

    def concentration_gradient(self, z: Tensor, scale: Tensor) -> Tensor:
        """(B, K), from the `cavity`: that of the log marginal likelihood in a, E log π less its prior mean."""
        return (
            self.moments.mean_log(z) - scale.log() - self.concentration.digamma() + self.concentration.sum().digamma()
        )

    def subject_gradients(self, posterior: EPPosterior, data: Quadratic, transform: Tensor | None = None) -> Tensor:
        """(B, K, K): `Quadratic.transform_gradient`, and then the gradient in log a."""
        by_concentration = (self.concentration * self.concentration_gradient(*self.cavity(posterior)))[:, None]
        by_transform = data.transform_gradient(posterior.memberships, self.covariance(posterior), transform)
        return torch.cat([by_transform, by_concentration], dim=1)

    def log_integral(self, posterior: EPPosterior, data: Quadratic) -> Tensor:
        """(B,): EP's estimate of log ∫ exp(data) Dirichlet(π; a) dπ, from a `posterior` that has settled on `data`."""
        (mean, covariance, natural_mean, precision), a, size = posterior, self.concentration, self.plane.shape[1]
        at_mode = data.value(mean) + (natural_mean * mean - precision * mean.square() / 2).sum(1)
        log_determinant = torch.linalg.slogdet(covariance.unflatten(1, (size, size))).logabsdet
        gaussian = at_mode + (log_determinant + size * math.log(2 * math.pi)) / 2
        # Each site is exchanged for its true factor, under its cavity.
        z, scale = self.cavity(posterior)
        total = scale.square() + precision
        with_factor = self.moments.log_mass(z) - a * scale.log()
        with_site = ((z * scale + natural_mean).square() / total + (2 * math.pi / total).log()) / 2
        return gaussian + (with_factor - with_site).sum(1) + a.sum().lgamma() - a.lgamma().sum()

    def _product(self, data: Quadratic, natural_mean: Tensor, precision: Tensor) -> EPPosterior:
        """The Gaussian that the data and these sites make."""
        size = self.plane.shape[1]
        covariance = symmetric_inverse(torch.addmm(data.precision, precision, self.squares).unflatten(1, (size, size)))
        total = torch.addmm(data.natural_mean + precision[:, -1:], natural_mean, self.plane)
        mean = torch.addmm(self.last, symmetric_times(covariance, total), self.plane.T)
        return EPPosterior(mean, covariance.flatten(1), natural_mean, precision)

    def cavity(self, posterior: EPPosterior) -> tuple[Tensor, Tensor]:
        """Each membership's mean in standard deviations, and its inverse standard deviation, without its own site."""
        total = (posterior.covariance @ self.squares.T).clamp(min=1e-20).reciprocal()
        scale = (total - posterior.site_precision).clamp(min=tuning.LEAST_SITE_PRECISION / 2).sqrt()
        return (posterior.mean * total - posterior.site_natural_mean) / scale, scale
