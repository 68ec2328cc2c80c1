"""Each view of the covariates, reduced to at most K - 1 numbers t. `reduction` learns how."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.encoding.observations import Part
from torchgom.estimators.method import State
from torchgom.linalg.matrix import observed, outer

_WILD = 6.0
"""Values are clipped this many standard deviations from their mean, so that one cannot outweigh all the answers."""


class Measures(NamedTuple):
    """B subjects' summaries, with all views side by side: T numbers."""

    values: Tensor
    """(B, T): E[t | the covariates that were seen]. Complete rows have about unit covariance."""
    known: Tensor
    """(B, T, T): I - Var[t | the covariates that were seen]."""
    scale: Tensor
    """(B, T): the subject's noise variance in that view, relative to the usual."""

    def rows(self, rows: slice | Tensor) -> "Measures":
        return Measures(*(part[rows] for part in self))

    @staticmethod
    def beside(views: list["Measures"], like: Tensor) -> "Measures":
        """The views as one, for as many subjects as `like` has rows."""
        n, width, start = like.shape[0], sum(view.values.shape[1] for view in views), 0
        known = like.new_zeros(1, width, width)
        for view in views:
            after = width - start - view.values.shape[1]
            known, start = known + torch.nn.functional.pad(view.known, (start, after, start, after)), width - after
        values = torch.cat([like.new_zeros(n, 0), *(view.values for view in views)], dim=1)
        scale = torch.cat([like.new_zeros(n, 0), *(view.scale for view in views)], dim=1)
        return Measures(values, known.expand(n, -1, -1), scale)


class Summary(NamedTuple):
    """One view's map from its W columns. In noise units they are z = Lf + e, with f and e standard normal."""

    centre: Tensor
    spread: Tensor
    """(W,): the mean and standard deviation."""
    noise: Tensor
    """(W,): the noise unit, as a share of `spread`."""
    factors: Tensor
    """(W, r): L. It fills gaps, and what it leaves shows how noisy a subject is."""
    projection: Tensor
    """(W, T): t = z · projection. A view that says nothing of the answers has no column here."""
    dof: Tensor
    """(): how many columns' worth of belief there is that a subject has the usual noise."""

    def filled(self, covariates: Tensor, gaps: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """z with its gaps filled (B, W), what was seen, Var[f | seen] (B, r, r), and the squared residual (B,).

        Without `gaps`, one row of the second and third stands for all.
        """
        factors, rank = self.factors, self.factors.shape[1]
        seen = observed(covariates) if gaps else torch.ones_like(self.centre)[None]
        z = (torch.where(covariates.isnan(), self.centre, covariates) if gaps else covariates) - self.centre
        z = (z / self.spread).clamp(-_WILD, _WILD) / self.noise
        identity = torch.eye(rank, device=z.device, dtype=z.dtype)
        doubt = torch.linalg.inv_ex(identity + (seen @ outer(factors)).unflatten(1, (rank, rank))).inverse
        guess = ((z @ factors)[:, None] @ doubt)[:, 0] @ factors.T
        return torch.lerp(guess, z, seen), seen, doubt, ((z - guess) * seen).square().sum(1)

    def read(self, covariates: Tensor, gaps: bool = True) -> Measures:
        z, seen, doubt, residual = self.filled(covariates, gaps)
        (_, rank), size, unseen = self.factors.shape, self.projection.shape[1], 1 - seen
        through = (unseen @ (self.projection[:, :, None] * self.factors[:, None]).flatten(1)).unflatten(1, (size, rank))
        unknown = through @ doubt @ through.mT + (unseen @ outer(self.projection)).unflatten(1, (size, size))
        known = (torch.eye(size, device=z.device, dtype=z.dtype) - unknown) * seen.amax(1)[:, None, None]
        scale = (self.dof + residual) / (self.dof + free_columns(seen, doubt))
        return Measures(z @ self.projection, known, scale[:, None].expand(-1, size))

    def to(self, dtype: torch.dtype) -> "Summary":
        return Summary(*(part.to(dtype) for part in self))


def free_columns(seen: Tensor, doubt: Tensor) -> Tensor:
    """(B,): the degrees of freedom of the residual that `Summary.filled` gives."""
    return (seen.sum(1) - doubt.shape[1] + doubt.diagonal(dim1=1, dim2=2).sum(1)).relu()


def noise_shares(summaries: list[Summary], like: Tensor) -> Tensor:
    """(T, T): the part of the summaries' covariance that comes from the columns' independent noise."""
    return torch.block_diag(like.new_zeros(0, 0), *(view.projection.T @ view.projection for view in summaries))


def summaries_as_state(summaries: list[Summary]) -> dict[str, Tensor]:
    return {f"view{at}_{name}": value for at, view in enumerate(summaries) for name, value in view._asdict().items()}


def summaries_of(state: State) -> list[Summary]:
    count = sum(f"view{at}_centre" in state for at in range(len(state)))
    return [Summary(*(state[f"view{at}_{name}"] for name in Summary._fields)) for at in range(count)]


def measure(state: State, covariates: Tensor | None, like: Tensor, gaps: bool = True) -> Measures:
    """The summaries of covariates (B, W), by the views in `state`. None is a table of gaps, with the rows of `like`."""
    views, start = [], 0
    for summary in summaries_of(state):
        span, start = slice(start, start + len(summary.centre)), start + len(summary.centre)
        if summary.projection.shape[1] and covariates is None:
            views.append(summary.to(like.dtype).read(like.new_full((like.shape[0], len(summary.centre)), torch.nan)))
        elif summary.projection.shape[1] and covariates is not None:
            views.append(summary.to(like.dtype).read(covariates[:, span], gaps))
    return Measures.beside(views, like)


def measured(state: State, covariates: Part | None, like: Tensor) -> Measures:
    """`measure`, a block at a time."""
    if covariates is None:
        return measure(state, None, like)
    blocks = (measure(state, block, like[rows]) for rows, block in covariates.matrix.blocks())
    return Measures(*map(torch.cat, zip(*blocks, strict=True)))
