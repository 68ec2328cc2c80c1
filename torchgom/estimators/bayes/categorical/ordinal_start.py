"""The spectral fit to the answers' places on their scales, from which the logit link starts.

A fit to the levels' indicators may spend a profile on giving the middle answer, which no blend of log odds expresses.
One with covariates may spend a profile on a dummy. From either the climb would begin on a saddle.
"""

from dataclasses import replace

import torch

from torchgom._messages import recording
from torchgom.encoding.observations import Groups, Observations, Part
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.levels import Levels
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.problem import Problem
from torchgom.estimators.spectral.weighting import as_part
from torchgom.linalg.matching import best_order


def ordinal_start(responses: Part, levels: Levels, start: Estimate, settings: Settings) -> Estimate:
    """With its profiles in the order of those of `start`, which stands if there are too few scales to improve on it."""
    items, matrix, k = responses.groups, responses.matrix, start.item_probs.shape[1]
    subjects, steps, scaled = matrix.subjects, levels.steps[: matrix.n_cols], levels.ordered[items.index]
    is_new = (items.index.diff(prepend=items.index[:1] - 1) > 0) | ~scaled
    columns = Groups(is_new.cumsum(0) - 1, int(is_new.sum()))
    if columns.count <= k:
        return start
    top = levels.by_item(levels.steps).amax(1).clamp(min=1)[items.index]
    places = torch.where(scaled, torch.where(steps < 0, 0.5, steps / top), 1).to(matrix.dtype)
    coded = matrix.map(lambda block, _: columns.sum(block * places), columns.count).resident()
    with recording([], quiet=True):
        data = Observations(replace(as_part(coded, responses.gaps), fractional=True), None)
        memberships = Problem(data, k, settings).start.memberships
    centred = [x.nan_to_num() - subjects.mean(x.nan_to_num()).to(x)[:, None] for x in (start.memberships, memberships)]
    memberships = memberships[best_order(-subjects.inner(*centred))]

    sums = matrix.map(lambda block, _: block.nan_to_num()).sum_over_subjects(memberships).T
    answers = matrix.map(lambda block, _: (~block.isnan()).to(block)).sum_over_subjects(memberships).T
    overlap = subjects.inner(memberships, memberships)
    probs = sums / answers.clamp(min=1e-9) @ torch.linalg.pinv(overlap / overlap.sum(0))
    return replace(
        start, memberships=memberships, item_probs=settings.response_family.normalise(probs.T, items, 1e-3).T
    )
