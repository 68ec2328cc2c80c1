"""Whether the answers tie all subjects and items together, so that their memberships can be compared."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchgom._messages import listing, warn
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Part
from torchgom.linalg.subjects import gather

_MOST_NAMED = 4


def warn_if_unlinked(responses: Part, items: Encoder, ids: Any, *, has_covariates: bool) -> None:
    """Two items are linked if a subject answered both. Linked data usually show it within their first rows."""
    if not responses.gaps:
        return
    sharded, count = responses.matrix.subjects.sharded, responses.groups.count
    own = np.arange(count)
    for _, answered in _answered(responses):
        own = _linked(own, answered)
        if not own.any():
            break
    group = np.arange(count)
    for other in gather(own, sharded):
        group = _joined(group, np.arange(count), other)
    if not group.any():
        return

    sizes = np.zeros(count, dtype=int)
    firsts: dict[int, object] = {}
    for start, answered in _answered(responses):
        rows = np.flatnonzero(answered.any(1))
        first_groups = group[answered[rows].argmax(1)]
        sizes += np.bincount(first_groups, minlength=count)
        for root, at in zip(*np.unique(first_groups, return_index=True), strict=True):
            row = int(start + rows[at])
            firsts.setdefault(root, responses.matrix.subjects.offset + row if ids is None else ids[[row]].tolist()[0])
    sizes = np.sum(gather(sizes, sharded), axis=0)
    firsts = {root: first for theirs in gather(firsts, sharded)[::-1] for root, first in theirs.items()}
    if len(firsts) < 2:
        return
    names, noun = np.array(list(map(items.columns.name, items.columns.used())), dtype=object), items.columns.kind
    groups = [
        f"{sizes[root]:,} subject(s), the first {'in row ' * (ids is None)}{firsts[root]!r}, answered only "
        f"{listing(names[group == root], 3)}"
        for root in sorted(firsts)
    ]
    warn(
        f"The data fall into {len(groups):,} unlinked groups, with no {noun} in common: "
        f"{'; '.join(groups[:_MOST_NAMED])}{'; ...' * (len(groups) > _MOST_NAMED)}. "
        f"{'Only the covariates link' if has_covariates else 'Nothing links'} them, so their memberships "
        f"{'may not be comparable' if has_covariates else 'cannot be compared'}. Fit each group apart, or give "
        f"{noun}s that they share the same column."
    )


def _answered(responses: Part) -> Iterator[tuple[int, np.ndarray]]:
    """Each block's first row, and which items its subjects answered. Those of weight zero link nothing."""
    subjects = responses.matrix.subjects
    for rows, block in responses.matrix.blocks():
        answered = subjects.weigh(responses.groups.sum((~block.isnan()).to(block.dtype)).T, rows).T > 0
        yield rows.start, answered.cpu().numpy()


def _linked(group: np.ndarray, answered: np.ndarray) -> np.ndarray:
    rows, columns = answered.nonzero()
    return _joined(group, answered.argmax(1)[rows], columns)


def _joined(group: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`group` names each item's group by its first item. Merge the groups of each pair `left[i]`, `right[i]`."""
    group = group.copy()
    while (apart := group[left] != group[right]).any():
        left, right = left[apart], right[apart]
        np.minimum.at(group, np.maximum(group[left], group[right]), np.minimum(group[left], group[right]))
        while (group != group[group]).any():
            group = group[group]
    return group
