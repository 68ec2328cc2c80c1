"""Sampling weights."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgom._messages import InputError
from torchgom.encoding.table import Table, check_same_rows, is_pandas
from torchgom.linalg.subjects import Subjects, together

_MOST_REPEATS = 1000


def weighted(subjects: Subjects, sample_weight: Any, responses: Table, dtype: torch.dtype) -> Subjects:
    """Only the ratios of weights matter. If they are those of small whole numbers, they count repeated rows."""
    if sample_weight is None:
        return subjects
    weights = together(lambda: _checked(sample_weight, responses), subjects.sharded).to(subjects.device)
    least = -subjects.all_max(-torch.where(weights > 0, weights, torch.inf).amin())
    if not bool(least.isfinite()):
        raise InputError("sample_weight is zero for every subject. Give at least some a positive weight.")
    ratios = weights / least
    largest, departure = subjects.all_max(torch.stack([ratios, (ratios - 1).abs()]).amax(1)).tolist()
    if departure < 1e-9:
        return subjects
    for smallest in range(1, 6) if largest <= _MOST_REPEATS else ():
        counts = smallest * ratios
        if float(subjects.all_max((counts - counts.round()).abs().amax())) < 1e-6 * largest:
            return subjects.weighted(counts.round().to(dtype), None)
    total, counted = subjects.all_sum(torch.stack([weights.sum(), (weights > 0).sum()]))
    return subjects.times((weights * counted / total).to(dtype))


def _checked(sample_weight: Any, responses: Table) -> Tensor:
    given: Any = sample_weight.detach().double().cpu() if isinstance(sample_weight, Tensor) else sample_weight
    try:
        values = given.to_numpy(float, na_value=np.nan) if is_pandas(given) else np.asarray(given).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers: {error}.") from error
    if values.shape not in ((responses.n,), (responses.n, 1)):
        raise InputError(
            f"sample_weight must have one number for each of the {responses.n:,} subjects; got shape {values.shape}."
        )
    values = values.reshape(-1).copy()
    check_same_rows(responses, Table(values[:, None], None, given.index if is_pandas(given) else None), "sample_weight")
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise InputError(
            f"sample_weight must be finite and not negative, but {len(bad):,} weights are missing, infinite or "
            f"negative, first {values[bad[0]]} in row {bad[0]} (counting from 0). Use 0 to leave a subject out."
        )
    return torch.from_numpy(values)
