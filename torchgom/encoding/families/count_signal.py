"""Counts as the spectral estimator sees them: each row's shares, over the root of each column's overall share."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom.encoding.families.signal import Signal
from torchgom.encoding.observations import Observations, Part
from torchgom.linalg.centres import vertices_among_centres
from torchgom.linalg.gram import Gram
from torchgom.linalg.matrix import DataMatrix, observed

_RARE = 0.25
"""Added to each column's share, in units of the mean share, so that a few stray counts cannot make a direction."""
_MOST_WEIGHT = 2.0
"""A row's weight grows with its depth, as its precision does, but levels off at this many times the mean depth."""
_COMPONENTS = 12
"""Of the counts, from which the gaps in covariates are predicted."""


def overall_shares(part: Part) -> Tensor:
    """(D,): each column's share of all the counts, with half a count added so that none is zero."""
    subjects = part.matrix.subjects
    sums = part.matrix.sum_over_subjects(subjects.zeros(1, subjects.n) + 1)[0] + 0.5
    return sums / sums.sum()


class CountSignal(Signal):
    """Both scalings are diagonal, so sparse counts stay sparse.

    They leave the noise about equal across columns. It varies by row, with the depth, which is what HeteroPCA removes.
    """

    def __init__(self, data: Observations) -> None:
        part, subjects = data.responses, data.subjects
        assert part.totals is not None
        totals, depth = part.totals, max(float(subjects.mean(part.totals)), 1e-300)
        weights = totals / (depth + totals / _MOST_WEIGHT)
        weights = weights / float(subjects.mean(weights))
        own = weights if subjects.own_weights is None else weights * subjects.own_weights
        deep = subjects.weighted(subjects.weigh(weights), own)
        self.shares = overall_shares(part)
        self.scale = (self.shares + _RARE / len(self.shares)).rsqrt()
        self.noise = float(deep.mean(own / totals.clamp(min=1)))
        """The variance of a row's share of a feature, over that share, as it enters a weighted regression."""
        shares = part.matrix.rescaled(1 / totals.clamp(min=1), self.scale.to(totals.dtype)).resident().under(deep)
        responses = Part(shares, part.groups, False, True)
        self.data = Observations(responses, None)
        self.data = Observations(responses, data.covariates and self.beside(data.covariates))

    def beside(self, covariates: Part) -> Part:
        part = super().beside(covariates)
        return replace(part, matrix=_filled(part.matrix, self.data.responses.matrix), gaps=False) if part.gaps else part

    def find_vertices(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        return vertices_among_centres(vectors, self.data.subjects)

    def item_probs(self, profiles: Tensor, eps: float, overlap: Tensor | None = None) -> Tensor:
        """Each feature's departure from its overall share is shrunk as far as it is noise, and kept positive.

        Most features have few counts, and their least-squares estimates would often be negative.
        """
        k, n = profiles.shape[-2], self.data.subjects.total
        inflation = 2 * k / n if overlap is None else torch.linalg.pinv(overlap).diagonal(dim1=-2, dim2=-1)[..., None]
        noise = self.noise * inflation / self.shares
        departure = profiles / self.scale / self.shares - 1
        trust = (1 + noise).pow(-2)
        spread = (trust * (departure.square() - noise)).sum(-1, keepdim=True) / trust.sum(-1, keepdim=True)
        kept = 1 / (1 + noise / spread.clamp(min=1e-4))
        ratio = 1 + kept * departure
        values = self.shares * ((ratio + (ratio.square() + kept * noise).sqrt()) / 2).clamp(min=max(eps, 1e-9))
        return values / values.sum(-1, keepdim=True)

    def means(self, item_probs: Tensor) -> Tensor:
        return item_probs * self.scale[:, None]

    def scoring_state(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Counts have no gaps, so a few sums of a row are all that scoring needs. The state is restated for those."""
        width = len(self.scale)
        axes = torch.linalg.qr(torch.cat([state["weights"][:width], state["loadings"][:width]], dim=1)).Q
        turned = {
            name: torch.cat([axes.T @ state[name][:width], state[name][width:]])
            for name in ("weights", "mean", "loadings")
        }
        alike = {name: state[name][width - axes.shape[1] :] for name in ("precision", "fallback_precision")}
        return state | turned | alike | {"axes": axes * self.scale[:, None]}


def _filled(covariates: DataMatrix, shares: DataMatrix) -> DataMatrix:
    """The covariates, with each gap predicted from the leading components of its row's counts by ridge regression."""
    subjects = shares.subjects
    count = max(1, min(_COMPONENTS, shares.n_cols, subjects.n_total // 4))
    own = shares.row_norms * (1 if subjects.own_weights is None else subjects.own_weights)
    pairs = Gram([shares]).eigenpairs(own[None], count, tol=1e-2)
    design = pad(pairs.vectors[0].T.double() * subjects.total**0.5, (1, 0), value=1.0)
    sums = subjects.zeros(count + 2, count + 1, covariates.n_cols)
    for rows, block in covariates.blocks():
        weighted = subjects.weigh(design[rows].T, rows)
        sums[:-1] += (weighted[:, None] * design[rows].T) @ observed(block).double()
        sums[-1] += weighted @ block.nan_to_num(0).double()
    sums = subjects.all_sum(sums).movedim(2, 0)
    ridge = pad(design.new_full((count,), count), (1, 0), value=1e-6).diag()
    slopes = torch.linalg.solve(sums[:, :-1] + ridge, sums[:, -1]).T
    return covariates.map(lambda x, rows: torch.where(x.isnan(), (design[rows] @ slopes).to(x.dtype), x)).resident()
