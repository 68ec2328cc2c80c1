"""Answers from a set of levels, or fractions that stand for a binary answer."""

import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding import scanning
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.families.choices import Choices
from torchgom.encoding.families.other_family import warn_of_another_family
from torchgom.encoding.labels import key
from torchgom.encoding.observations import Part
from torchgom.encoding.scanning import numeric, set_aside, undecided
from torchgom.encoding.table import Table
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import Subjects


class Categorical(Choices):
    """A binary item is one column, and an item with more levels has an indicator for each."""

    noun, unit = "item", "answer"

    def read(self, given: Table, columns: Columns, subjects: Subjects, dtype: torch.dtype) -> tuple[Part, Encoder]:
        warn_of_another_family(given)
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
