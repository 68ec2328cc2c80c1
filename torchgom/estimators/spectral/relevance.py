"""Whether a view's leading directions have anything to do with the responses.

Distillation asks that of the memberships found without the view. Where the responses are weak those are mostly noise,
and a view that could mend them would go unnoticed.
"""

import torch

from torchgom.estimators.spectral.distillation import View
from torchgom.linalg import hashing
from torchgom.linalg.matrix import DataMatrix

_FLIPS = 32
_DEVIATIONS = 3.0
"""Student's t with 31 degrees of freedom is above this one time in 400, and the log of a chi-square less often."""


def leads_with(view: View, responses: DataMatrix, rank: int) -> bool:
    """Compare the covariance of complete `responses` and `rank` principal components with that under random signs."""
    subjects, ridge, dtype = responses.subjects, view.ridge, responses.dtype
    axes = ridge.axes[:rank] * ridge.values[:rank, None].clamp(min=1e-30).rsqrt().to(dtype)
    scores = ridge.matrix.times(axes) - (axes.double() @ ridge.centre).to(dtype)[:, None]
    scores = scores if view.present is None else scores * view.present
    flips = hashing.keys(torch.arange(_FLIPS + 1, device=subjects.device), 9)
    people, sizes = hashing.keys(subjects.positions(), 10), []
    for at, keys in enumerate(flips.split(max(1, (1 << 24) // (len(axes) * subjects.largest_shard)))):
        signs = (keys[:, None] * people).sign().to(dtype)
        signs[: 0 if at else 1] = 1
        flipped = (signs[:, None] * scores).flatten(0, 1)
        flipped -= subjects.mean(flipped).to(dtype)[:, None]
        sizes.append(responses.sum_over_subjects(flipped).view(len(keys), -1).square().sum(1))
    found, chance = torch.cat(sizes).clamp(min=1e-300).log().tensor_split([1])
    return bool(found > chance.mean() + _DEVIATIONS * chance.std())
