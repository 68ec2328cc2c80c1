"""The prior of a family whose linear predictor is an intercept plus slopes on the memberships."""

import math

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.families.likelihood import PenaltyTerms, Preconditioner
from torchgom.linalg.simplex import contrasts


class NormalSlopes:
    """The items' slopes are N(±mean, LLᵀ), and both are learned. So the prior favours no shape or size of the simplex.

    Either sign has the probability ½, so it does not matter which way an item points.

    Its part of a `Parameterisation`'s vector holds the slopes (J, K - 1) within the simplex's plane, their mean, the
    triangular L with a log diagonal, and the log of the slopes' usual size, toward which L is shrunk.
    """

    def __init__(self, n_items: int, k: int, device: torch.device, *, learns_mean: bool = True) -> None:
        """Without `learns_mean` the mean is 0."""
        self.plane, self.n_items, self.learns_mean = contrasts(k, device), n_items, learns_mean
        self.identity = torch.ones_like(self.plane[0]).diag()
        self.sizes = [n_items * (k - 1), k - 1, (k - 1) ** 2, 1]
        self.size = sum(self.sizes)

    def initial(self, slopes: Tensor, usual: Tensor) -> Tensor:
        """The vector for slopes (J, K) whose usual size is `usual` (1,)."""
        slopes = slopes @ self.plane
        axis = torch.linalg.eigh(slopes.T @ slopes).eigenvectors[:, -1]
        mean = self.learns_mean * axis * (slopes @ axis).abs().mean()
        return torch.cat([slopes.flatten(), mean, (usual.log() * self.identity).flatten(), usual.log()])

    def slopes(self, vector: Tensor, transform: Tensor) -> Tensor:
        """(J, K)"""
        return vector[: self.sizes[0]].view(self.n_items, -1) @ (self.plane.T @ transform)

    def holding(self, vector: Tensor, given: Tensor) -> Tensor:
        """The vector whose first F slopes differ as the `given` (J, F) do. The others keep their way from those."""
        slopes, n_given = vector[: self.sizes[0]].view(self.n_items, -1) @ self.plane.T, given.shape[1]
        free = slopes[:, n_given:] - slopes[:, :n_given].mean(1, keepdim=True)
        return torch.cat([(torch.cat([given, free], dim=1) @ self.plane).flatten(), vector[self.sizes[0] :]])

    def penalty(self, vector: Tensor, terms: PenaltyTerms, on_shift: Tensor) -> tuple[Tensor, Preconditioner]:
        """As `Parameterisation.penalty`. `on_shift` (J,) is each item's information on its intercept."""
        slopes, mean, root, usual = vector.split(self.sizes)
        identity, size, prior_items = self.identity, len(self.identity), tuning.SLOPE_PRIOR_ITEMS
        slopes, log_diagonal = slopes.view(-1, size), root.view(size, size).diagonal()
        root = (identity + root.view(size, size).tril(-1)) * log_diagonal.exp()
        whitening = torch.linalg.solve_triangular(root, identity, upper=False)
        onto_plane, centre = self.plane.T @ terms.transform, terms.moments.sum(1)
        information = on_shift[:, None, None] * (onto_plane @ (terms.moments - centre.outer(centre)) @ onto_plane.T)
        white, white_mean = slopes @ whitening.T, self.learns_mean * (whitening @ mean)
        agreement = white @ white_mean
        value = (
            (white.square().sum() + self.n_items * white_mean.square().sum()) / 2  # with the next, the slopes' prior
            - (agreement.logaddexp(-agreement) - math.log(2)).sum()
            + (identity + root.T @ information @ root).slogdet().logabsdet.sum() / 2  # Laplace's term
            + prior_items * (log_diagonal.sum() - size * usual[0] + (whitening * usual.exp()).square().sum() / 2)
            + (mean / usual.exp()).square().sum() / 2
            + (usual[0] - math.log(tuning.USUAL_SLOPE)) ** 2 / 2
        )

        def precondition(gradient: Tensor, direction: Tensor) -> Tensor:
            (by_slope, by_mean, by_root, by_usual), count = direction.split(self.sizes), self.n_items + prior_items
            steps = [
                torch.linalg.solve_ex(information + whitening.T @ whitening, by_slope.view(-1, size)).result.flatten(),
                root @ root.T @ by_mean / count,
                by_root / (2 * count),
                by_usual / (2 * prior_items * size),
            ]
            return torch.cat(steps)

        return value, precondition
