"""The responses' observed means: of all subjects, to check a fit against, and of those who lead in each profile."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgom.encoding.observations import Part
from torchgom.linalg.matrix import observed
from torchgom.linalg.subjects import Subjects

_DIGEST = 64


class Observed(NamedTuple):
    """A subject leads in the profile of its largest membership. All are in float64 and in the units of the fit."""

    means: Tensor
    """(D, K): of the subjects who lead in each profile and gave the response. 0 where there are none."""
    shares: Tensor
    """(D, K): the share of all the subjects that each mean is of. For counts, the share of all the counts."""
    memberships: Tensor
    """(D, K): the mean memberships of the subjects who gave the response, each counted as in `shares`."""

    @property
    def overall(self) -> Tensor:
        """(D,): the mean of all who gave the response."""
        return (self.means * self.shares).sum(1) / self.shares.sum(1).clamp(min=1e-300)

    def digest(self) -> list[float]:
        """A few of the `overall` means, by which the data can be known again."""
        return self.overall[:: -(-len(self.means) // _DIGEST)].tolist()


def purest(memberships: Tensor, subjects: Subjects) -> list[int]:
    """The global position of the subject with the largest of each row of `memberships` (K, N)."""
    return subjects.position_of_largest(*subjects.only_counted(memberships, -torch.inf).max(1)).tolist()


def observe(responses: Part, memberships: Tensor) -> Observed:
    """From `memberships` (K, N), in one pass. A subject with a tie is shared out."""
    matrix, subjects, k = responses.matrix, responses.matrix.subjects, len(memberships)
    leads = memberships.clone().eq_(memberships.amax(0))
    leads /= leads.sum(0)
    if responses.gaps:
        table = subjects.zeros(3 * k, matrix.n_cols)
        for rows, block in matrix.blocks():
            both = subjects.weigh(torch.cat([leads[:, rows], memberships[:, rows]]), rows)
            table[:k] += both[:k] @ block.nan_to_num(0)
            table[k:] += both @ observed(block)
        sums, counts, blended = (subjects.all_sum(table) / subjects.total).split(k)
    else:
        sums, trials = matrix.sum_over_subjects(leads) / subjects.total, responses.totals
        counts, blended = (subjects.mean(x if trials is None else x * trials)[:, None] for x in (leads, memberships))
        sums, counts, blended = (x.expand_as(sums) / counts.sum() for x in (sums, counts, blended))
    return Observed((sums / counts.clamp(min=1e-300)).T, counts.T, (blended / counts.sum(0).clamp(min=1e-300)).T)
