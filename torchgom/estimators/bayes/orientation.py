"""Which way the simplex points, where the likelihood hardly cares. docs/bayes.md has the reasons.

Whitened memberships z have the mean 0 and the covariance I, however the simplex is turned. So the responses tell its
orientation mainly through the third moments of z, which are noisy and leave many local optima. A preference for simple
structure is added to those, the sum is maximised from many starts, and the likelihood has a veto on the result.
"""

from itertools import combinations

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Quadratic
from torchgom.linalg import hashing
from torchgom.linalg.matrix import outer, symmetric_inverse, symmetric_times
from torchgom.linalg.simplex import best_order
from torchgom.linalg.subjects import Subjects


def whitened_vertices(concentration: Tensor) -> Tensor:
    """(K - 1, K): W, where z = Wπ is whitened under this Dirichlet distribution. Its columns are the vertices."""
    mean, root = dirichlet_moments(concentration)
    return torch.linalg.solve_triangular(root, (torch.ones_like(mean).diag() - mean[:, None])[:-1], upper=False)


def dirichlet_moments(concentration: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and a root of the covariance of the first K - 1 coordinates."""
    mean = concentration / concentration.sum()
    covariance = (mean.diag() - mean.outer(mean))[:-1, :-1] / (concentration.sum() + 1)
    return mean, torch.linalg.cholesky_ex(covariance).L


def preferred_turn(
    quadratic: Quadratic, subjects: Subjects, concentration: Tensor, slopes: Tensor, skewness: Tensor
) -> Tensor | None:
    """An orthogonal Q (K - 1, K - 1) on the host, or None if the simplex is to stay as it is.

    The new simplex has equal concentrations, and its whitened memberships z′ stand for z = Qz′.

    Parameters
    ----------
    quadratic
        The subjects' log likelihoods, in float64.
    slopes : (J, K), skewness : (J,)
        Each item's, and that of its answers.
    """
    mean, root = dirichlet_moments(concentration)
    to_memberships = torch.cat([root, -root.sum(0, keepdim=True)])  # π = mean + this @ z
    equal = concentration.mean().expand_as(concentration)
    vertices = whitened_vertices(equal).cpu()
    directions = vertices / vertices.norm(dim=0)

    # The orientation that the third moments and the prior favour.
    criterion = _third_moments(quadratic, subjects, mean, root).cpu()
    criterion += tuning.SIMPLE_STRUCTURE * _simple_structure(slopes.cpu() @ to_memberships.cpu(), skewness.cpu())
    turn = _maximiser(criterion, directions)
    own = whitened_vertices(concentration).cpu()
    if ((turn @ directions).T @ (own / own.norm(dim=0))).amax(1).min() > tuning.SAME_DIRECTION:
        return None

    # The veto. If the simplex as it is were true, the log likelihood ratio would have a mean of half its variance.
    transform = mean[:, None] + to_memberships @ (turn @ vertices).to(mean.device)
    turned = _log_marginal(quadratic.transformed(transform), equal) + quadratic.value(transform[:, -1][None])
    ratios = _log_marginal(quadratic, concentration) - turned
    gain, square = subjects.mean(torch.stack([ratios, ratios.square()])).tolist()
    variance = max(square - gain**2, 0.0)
    is_certain = gain > tuning.CERTAIN * (variance / subjects.effective_size()) ** 0.5
    return turn if gain < (tuning.CERTAIN_VETO if is_certain else tuning.ORIENTATION_VETO) * variance else None


def squared_angle(slopes: Tensor, anchor: Tensor) -> Tensor:
    """How far the `slopes` (J, K) have turned from those whose pseudo-inverse is `anchor`, in squared radians."""
    change = anchor @ slopes
    return (change - change.T).square().sum() / 8


def nearest_identity(rotation: Tensor, vertices: Tensor) -> Tensor:
    """The same simplex with its `vertices` (K - 1, K) renumbered, so that the orthogonal `rotation` is a small turn."""
    order, k = best_order(-vertices.T @ rotation @ vertices), vertices.shape[1]
    orders = order.repeat(1 + k * (k - 1) // 2, 1)
    for row, pair in zip(orders[1:], combinations(range(k), 2), strict=True):  # a swap undoes a reflection
        row[list(pair)] = order[list(pair[::-1])]
    options = rotation @ vertices.T[orders].mT @ torch.linalg.pinv(vertices)
    return options[torch.linalg.det(options + torch.ones_like(rotation[0]).diag()).argmax()]


def _third_moments(quadratic: Quadratic, subjects: Subjects, mean: Tensor, root: Tensor) -> Tensor:
    """(K - 1, (K - 1)²): the subjects' mean of the Hermite polynomial z⊗z⊗z - 3 z⊗I, symmetrised.

    The posteriors are under a standard normal prior, which favours no orientation. By Edgeworth's expansion, a skewed
    prior then gains in log likelihood in proportion to this tensor's product with its own third cumulant.
    """
    size, identity = len(root), torch.ones_like(root[0]).diag()
    covariance = symmetric_inverse(root.T @ quadratic.precision.unflatten(1, (size, size)) @ root + identity)
    z = symmetric_times(covariance, quadratic.gradient(mean[None]) @ root)
    z = z - subjects.mean(z.T)
    moments = subjects.inner(z.T, (outer(z) - 3 * (identity - covariance).flatten(1)).T) / subjects.total
    cube = moments.view(size, size, size)
    return ((cube + cube.permute(1, 0, 2) + cube.permute(2, 1, 0)) / 3).flatten(1)


def _simple_structure(loadings: Tensor, skewness: Tensor) -> Tensor:
    """(K - 1, (K - 1)²): the mean over items of tanh(skewness) λ⊗λ⊗λ, with the `loadings` λ scaled to unit variance.

    Along a direction, it is large if a few items load heavily toward their rarer answers. Reversing an item leaves it.
    """
    loadings = loadings / loadings.square().mean().sqrt().clamp(min=1e-300)
    return (loadings.T * skewness.tanh()) @ outer(loadings) / len(loadings)


def _maximiser(criterion: Tensor, directions: Tensor) -> Tensor:
    """The orthogonal Q with the largest Σₖ criterion(Qvₖ, Qvₖ, Qvₖ), by gradient ascent from many starts at once."""
    size, identity = len(directions), torch.ones_like(directions[:, 0]).diag()
    count = max(4, min(tuning.ORIENTATION_STARTS, int(tuning.ORIENTATION_PRODUCTS / size**4)))
    turns = torch.linalg.qr(hashing.matrix(count * size, size, directions.device).double().view(count, size, size)).Q
    turns[::2, :, 0] *= -1  # half are reflections
    for length in torch.logspace(-0.3, -2, tuning.ORIENTATION_STEPS, device="cpu").tolist():
        points = (turns @ directions).mT
        gradients = outer(points.flatten(0, 1)).unflatten(0, (count, -1)) @ criterion.T
        step = gradients.mT @ points - points.mT @ gradients
        step *= length / 2 / step.norm(dim=(1, 2), keepdim=True).clamp(min=1e-300)
        turns = torch.linalg.solve(identity - step, turns + step @ turns)
    return turns[(gradients * points).sum((1, 2)).argmax()]


def _log_marginal(quadratic: Quadratic, concentration: Tensor) -> Tensor:
    ep = DirichletEP(concentration)
    return ep.log_integral(ep.settle(ep.prior(len(quadratic.precision)), quadratic, tuning.EP_SWEEPS), quadratic)
