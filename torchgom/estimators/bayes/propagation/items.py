"""The M-step for Θ: a Newton step for each item, under a weak prior that also keeps probabilities off their floor."""

import torch
from torch import Tensor

from torchgom.encoding.families.choices import as_probabilities
from torchgom.encoding.observations import Groups
from torchgom.estimators.bayes.propagation.posterior import Posterior
from torchgom.estimators.bayes.propagation.sums import Sums
from torchgom.estimators.levels import item_totals, level_probs
from torchgom.linalg.matrix import outer

_PRIOR_ANSWERS = 1.0
"""Each profile is credited with this many answers to each item, shared out as in the whole sample."""
_LEAST_CREDIT = 0.05
_MOST_DRAWS = 1000.0


def _floors(items: Groups, eps: float) -> Tensor:
    """(D, 1): the least probability of each column's levels."""
    return torch.where(items.sizes() == 1, 0.499, 0.5 / items.sizes().double()).clamp(max=max(eps, 1e-6))[:, None]


def initial_probs(item_probs: Tensor, items: Groups, eps: float) -> Tensor:
    """Θ moved clear of its floor."""
    floor, n_levels = _floors(items, eps), items.sizes().clamp(min=2)[:, None]
    return floor + (1 - n_levels * floor) * as_probabilities(item_probs.T, items, 0.02).T


class ItemUpdate:
    """A quadratic model of the log posterior around the current Θ, with a row for each of the 2D levels."""

    def __init__(self, sums: Sums, posterior: Posterior, eps: float) -> None:
        self.sums, self.items = sums, posterior.items
        self.old = posterior.parameters
        probs, items = level_probs(self.old.item_probs), self.items
        self.real = torch.cat([torch.ones_like(items.index), items.sizes() == 1]).double()[:, None]
        self.room = torch.where(self.real > 0, probs - _floors(items, eps).repeat(2, 1), 1.0).clamp(min=1e-12)
        self.contrasts = (probs - probs.mean(1, keepdim=True)) * self.real
        counts = (sums["level_counts"][:, None] + 1) * self.real
        credit = _PRIOR_ANSWERS * counts / item_totals(counts, items).repeat(2, 1) + _LEAST_CREDIT * self.real
        self.prior_slope = credit / self.room
        # As in a primal-dual method, a level that the data push towards its floor feels the wall before it gets there.
        push = item_totals(probs * sums["level_slope"], items).repeat(2, 1) - sums["level_slope"]
        self.information = sums["level_information"]
        wall = self.prior_slope.maximum(push) / self.room + 1 - self.real
        self.inverse = torch.linalg.inv(self.information + wall.diag_embed()) * self.real[..., None]
        self.own_step = self._solve(sums["level_slope"] + self.prior_slope)

    def _solve(self, slope: Tensor) -> Tensor:
        """The Newton step for this slope, with each item's levels still summing to 1."""
        free = self.inverse @ slope[..., None]
        multiplier = torch.linalg.solve(item_totals(self.inverse, self.items), item_totals(free, self.items))
        return (free - self.inverse @ multiplier.repeat(2, 1, 1))[..., 0]

    def transform_slope(self) -> Tensor:
        """(K, K): the slope in the geometry's E."""
        return self.contrasts.T @ (self.information @ self.own_step[..., None])[..., 0]

    def stiffness(self) -> Tensor:
        """(K², K²): the curvature in E that is left when each item gives way to its prior."""
        k = self.contrasts.shape[1]
        left = self.information - self.information @ self.inverse @ self.information
        return (outer(self.contrasts).T @ left.flatten(1)).view(k, k, k, k).transpose(1, 2).reshape(k * k, k * k)

    def changes(self, transform: Tensor) -> dict[str, Tensor]:
        """New values of the items' parameters, given the geometry's step."""
        carried = self._solve((self.information @ (self.contrasts @ transform)[..., None])[..., 0])
        step = self.own_step + carried
        # Shorten an item's step so that no level loses most of its room.
        loss = item_totals((-step / self.room).relu().amax(1, keepdim=True) ** 8, self.items) ** (1 / 8)
        changes = {"item_probs": self.old.item_probs + step[: len(loss)] * 0.8 / loss.clamp(min=0.8)}
        changes["item_restraint"] = self._restraint()
        if "level_errors" in self.sums:  # the mean y of n draws has E[y(1 - y)] = (n - 1) Var y
            both = torch.stack([self.sums["level_fractions"], self.sums["level_errors"]], dim=1)
            fractions, errors = item_totals(both * self.real, self.items).T
            changes["item_weights"] = (1 + fractions / errors.clamp(min=1e-30)).clamp(1, _MOST_DRAWS)
        return changes

    def _restraint(self) -> Tensor:
        """The restraint per answer that balances the prior's inward pull on the vertices.

        Integrating Θ out would offset that pull by about one unit a free parameter. A pull beyond that comes from
        probabilities pressed against their floor, which is evidence about the vertices, and is left to act.
        """
        pull = self.contrasts.T @ self.prior_slope
        most = (self.real.sum() - self.items.count) * max(len(pull) - 1, 1)
        offset = pull / (1 + (pull.trace() / most) ** 4) ** 0.25
        return offset @ torch.linalg.pinv(self.sums["item_exposure"], hermitian=True)
