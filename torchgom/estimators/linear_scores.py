"""What each subject's responses alone say of its memberships, in a form that is linear and so unbiased.

Let the responses r have the mean m + Λu and about the variance 1/V, where u holds coordinates of the memberships. The
score s = ΛᵀV(r - m) then has the mean Iu, and about the covariance I, where I = ΛᵀVΛ is the information. Both are sums
over the responses that were given. A `FactorModel` holds m, Λ and V.
"""

import torch
from torch import Tensor

from torchgom.encoding.observations import Groups, Part
from torchgom.families import Family
from torchgom.linalg.matrix import observed
from torchgom.linalg.ppca import FactorModel
from torchgom.linalg.sparse import product


def working_model(family: Family, items: Groups, item_probs: Tensor, centre: Tensor) -> FactorModel:
    """That of Θ (D, K) about the memberships `centre` (K,), with u = π - centre. V is the family's at that centre."""
    mean = item_probs @ centre
    variance = family.variance(mean, items)
    return FactorModel(mean, item_probs - mean[:, None], 1 / variance.maximum(1e-3 * variance.mean()))


def linear_scores(model: FactorModel, responses: Part) -> tuple[Tensor, Tensor]:
    """s (N, r) and I (N, r, r), in float64. Where all subjects have the same I, it has one row."""
    matrix = responses.matrix
    if responses.gaps:
        own = model.to(matrix.dtype)
        scores, information = zip(*(row_scores(own, block, None) for _, block in matrix.blocks()), strict=True)
        return torch.cat(scores).double(), torch.cat(information).double()
    sums = matrix.times(model.loadings.T * model.precision).T.double()
    return _of_complete_rows(model, sums, matrix.subjects.ones(1) if responses.totals is None else responses.totals)


def row_scores(model: FactorModel, rows: Tensor, totals: Tensor | None) -> tuple[Tensor, Tensor]:
    """s (B, r) and I (B, r, r) of rows with NaN for gaps, or of rows of counts with these `totals`. Differentiable."""
    if totals is None:
        return model.evidence(rows.nan_to_num(0), observed(rows))
    return _of_complete_rows(model, product(rows, model.loadings * model.precision[:, None]), totals)


def _of_complete_rows(model: FactorModel, sums: Tensor, trials: Tensor) -> tuple[Tensor, Tensor]:
    """From ΛᵀVr, for rows whose mean and variance are `trials` times the model's."""
    weighted, trials = model.loadings.T * model.precision, trials.to(sums.dtype)[:, None]
    return sums - trials * (weighted @ model.mean), trials[..., None] * (weighted @ model.loadings)
