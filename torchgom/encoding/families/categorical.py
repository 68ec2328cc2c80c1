"""Answers from a set of levels, or fractions that stand for a binary answer."""

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding import scanning
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.families.family import Family
from torchgom.encoding.labels import key
from torchgom.encoding.observations import Groups, Part
from torchgom.encoding.screening import numeric, set_aside, undecided
from torchgom.encoding.table import Table
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import Subjects


class Categorical(Family):
    """A binary item is one column, and an item with more levels has an indicator for each."""

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        table = numeric(given, columns, set(), subjects)
        codes = [code for codes in (columns.missing_everywhere, *columns.missing.values()) for code in map(key, codes)]
        in_range, fractional, gaps = False, False, False
        if not given.is_frame and not any(isinstance(code, float) and 0 <= code <= 1 for code in codes):
            in_range, fractional = scanning.unit_range(table, subjects)
        if not in_range:
            numbers = scanning.as_numbers(table, columns, subjects)
            found = scanning.ranges(numbers, columns, check_whole=True)
            outside = (found.low < 0) | (found.high > 1)
            set_aside(columns, found, (found.low == found.high) & (outside | given.is_frame))
            scanning.learn_codes(numbers, columns, found, outside & undecided(columns, outside))
            scanning.warn_of_undeclared_codes(columns, numbers, found)
            used = columns.used()
            if not used:
                raise InputError(
                    "Every item is empty or constant, so there is nothing to fit. Check the columns chosen."
                )
            fractional, gaps = not bool(found.whole[used].all()), bool(found.gaps[used].any())
        encoder = Encoder(columns, subjects.device)
        if in_range and table.is_sparse:
            return Part(
                SparseMatrix.from_scipy(table.values, subjects, dtype), encoder.groups, False, fractional
            ), encoder
        matrix = scanning.encoded(table, encoder, subjects, dtype)
        ready = encoder.changes_nothing and isinstance(table.values, Tensor) and table.values.dtype == dtype
        return Part(matrix if ready else matrix.resident(), encoder.groups, gaps, fractional), encoder

    def normalise(self, values: Tensor, items: Groups, eps: float) -> Tensor:
        return as_probabilities(values, items, eps)


def as_probabilities(values: Tensor, items: Groups, eps: float) -> Tensor:
    """Clip (..., D) to [eps, 1 - eps], and make the levels of each item with more than two sum to 1.

    Such an item gets max(eps, c·value), with the one c that makes the sum 1. Given expected counts, that is also the
    most likely distribution with no level below eps.
    """
    clipped = values.clamp(eps, 1 - eps)
    if items.all_single:
        return clipped
    sizes = items.sizes()
    floor = (0.5 / sizes.to(values.dtype)).clamp(max=eps)
    mass = values.clamp(min=torch.finfo(values.dtype).tiny ** 0.5)
    free = torch.ones_like(mass, dtype=torch.bool)
    while True:  # each round pins at least one more level to the floor
        scale = (1 - items.sum(floor * ~free)) / items.sum(mass * free)
        scaled = mass * scale[..., items.index]
        low = free & (scaled < floor)
        if not bool(low.any()):
            return torch.where(sizes == 1, clipped, torch.where(free, scaled, floor))
        free &= ~low
