"""Where the simplex's vertices lie, and the prior's concentration, which are learned together.

Replacing Θ and M by Θ(I + E) and M(I + E), where E's columns sum to 0, changes the likelihood only through the prior on
π. EM crawls along that ridge, so it gets a Newton step of its own in the K² + K numbers (E, log a), with the outer
products of the subjects' scores for curvature.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.estimators.bayes.propagation.sums import Sums

_MOST = 20.0
_GAMMA_SHAPE = 2.0
"""The profiles' typical concentration has a gamma prior with this shape and mean 1."""
_OWN_SD = 0.15
"""The scale of the heavy-tailed prior on their differences in log a: they stay near equal unless the data insist."""
_DAMPING = 20.0


class GeometryStep(NamedTuple):
    transform: Tensor
    """(K, K): E."""
    log_concentration: Tensor
    """(K,)"""
    bounds: tuple[float, float]
    """The range that the concentration has to stay in."""
    uncertainty: Tensor
    """(K, K, K, K): at [k, j, l, m], the covariance of E[k, l] and E[j, m]."""
    open_share: float


def geometry_step(sums: Sums, transform_slope: Tensor, stiffness: Tensor, concentration: Tensor) -> GeometryStep:
    """The Newton step. `stiffness` (K², K²) is the curvature in E that comes from the prior on Θ and its floor."""
    k = len(concentration)
    identity = torch.eye(k, device=stiffness.device, dtype=stiffness.dtype)
    centring, log_a = identity - 1 / k, concentration.log()
    own, typical = k / (k * _OWN_SD**2 + (centring @ log_a).square().sum()), log_a.mean().exp()
    open_share = _open_share(sums)
    firmness = _GAMMA_SHAPE + (_against_drift(sums, open_share) if typical > 1 else 0)
    prior_slope = firmness * (1 - typical) / k - own * centring @ log_a
    prior_information = firmness * typical / k**2 + own * centring
    slope = torch.cat([transform_slope.flatten(), sums["shape_slope"] + prior_slope])
    damped = stiffness + _DAMPING * torch.kron(identity, identity)
    information = sums["geometry_information"] + torch.block_diag(damped, prior_information)

    # A concentration that the step would carry out of its range is held where it is.
    least, wanted = _least_concentration(open_share), torch.linalg.solve(information, slope)[-k:]
    held = ((concentration <= 1.02 * least) & (wanted < 0)) | ((concentration >= _MOST) & (wanted > 0))
    covariance = torch.linalg.inv(information + torch.block_diag(0 * stiffness, 1e12 * held.double().diag()))
    step = covariance @ slope
    rows = torch.einsum("ka,albm,jb->kjlm", centring, covariance[:-k, :-k].reshape(k, k, k, k), centring)
    return GeometryStep(centring @ step[:-k].view(k, k), step[-k:], (least, _MOST), rows, open_share)


def _open_share(sums: Sums) -> float:
    """The share of the memberships' variance that the data leave open."""
    totals = sums["moments"].sum(0)
    variance = sums["moments"].trace() - totals @ totals / totals.sum().clamp(min=1e-12)
    return float(sums["spread"].trace() / variance.clamp(min=1e-12))


def _against_drift(sums: Sums, open_share: float) -> float:
    """What to add to the gamma prior's shape above a = 1.

    With few answers and wide posteriors, each subject's approximation error favours a larger a. That adds up over
    subjects, as evidence would, and makes the intervals too short, so the prior has to grow with them too.
    """
    n = float(sums["moments"].sum())
    answers = max(1.0, float(sums["level_counts"].sum()) / n)
    return n * min(1.0, open_share) ** 2 * min(0.25, 200 / answers**2)


def _least_concentration(open_share: float) -> float:
    """A floor that rises with the share of the memberships' variance that the data leave open.

    Under a small a, a wide posterior has a mode at each face that it reaches. EP's one Gaussian is then too sure of
    itself, which would drive a lower still.
    """
    return min(0.5, 0.1 + 2 * open_share)
