"""A sample of the subjects that does not depend on chunks, shards or devices."""

import torch
from torch import Tensor

from torchgom.linalg import hashing
from torchgom.linalg.subjects import Subjects


def sample(subjects: Subjects, size: int, seed: int) -> tuple[Tensor, Subjects]:
    """About `size` subjects of positive weight: this process's rows among them, and those rows as subjects.

    One is drawn from each of `size` equal runs, so sorted data are covered evenly. Every process keeps at least a row.
    """
    if subjects.weights is not None:
        size = min(subjects.n_total, size * subjects.n_total // int(subjects.all_sum((subjects.weights > 0).sum())))
    runs = torch.arange(size + 1, device="cpu")
    edges = runs * subjects.n_total // size
    drawn = edges[:-1] + (hashing.uniform(hashing.keys(runs[:-1], seed, 6)) * edges.diff()).long() - subjects.offset
    rows = drawn[(drawn >= 0) & (drawn < subjects.n)].to(subjects.device)
    if subjects.weights is not None:
        rows = rows[subjects.weights[rows] > 0]
    rows = rows if len(rows) else rows.new_zeros(1)
    chosen = Subjects(len(rows), subjects.device, sharded=subjects.sharded)
    if subjects.weights is None:
        return rows, chosen
    return rows, chosen.weighted(
        subjects.weights[rows], None if subjects.own_weights is None else subjects.own_weights[rows]
    )
