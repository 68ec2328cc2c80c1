"""ScreeNOT (Donoho, Gavish and Romanov, 2023): the hard threshold on singular values with the least squared error."""

import torch
from torch import Tensor

from torchgom.selection.correlations import Components

_BISECTIONS = 50


def threshold(singular_values: Tensor, most: int, shape: float) -> float:
    """The optimal threshold for a matrix whose signal has rank `most` or less.

    `singular_values` are all of them, in descending order, and `shape` is the shorter side over the longer.
    """
    noise = singular_values.double().cpu().clone()
    if most:  # the leading values are replaced by what a square-root edge of the noise would have put there
        depth = (torch.arange(most, dtype=noise.dtype, device=noise.device) / most) ** (2 / 3)
        noise[:most] = noise[most] + (1 - depth) / (2 ** (2 / 3) - 1) * (noise[most] - noise[2 * most])
    low, high = float(noise[0]), 2 * float(noise[0])
    for _ in range(_BISECTIONS if low else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _elasticity(middle, noise, shape) < -4 else (low, middle)
    return high


def _elasticity(at: float, noise: Tensor, shape: float) -> float:
    """y D'(y) / D(y) for the D-transform of the noise. It rises from -∞ at the noise's edge, past -4 by twice that."""
    gaps = at**2 - noise.square()
    value, slope = float((at / gaps).mean()), -float(((at**2 + noise.square()) / gaps.square()).mean())
    return at * (slope / value + (shape * slope - (1 - shape) / at**2) / (shape * value + (1 - shape) / at))


def screen(found: Components, n_subjects: int) -> tuple[Tensor, float]:
    """The eigenvalues of a common correlation matrix above the middle of its noise, and ScreeNOT's threshold for them.

    That square matrix is the one denoised, and not the data: a component is worth keeping once it tells more than it
    misleads about the profiles, which is long before it does so about one subject's answers.
    """
    values = found.values[: n_subjects - 1]
    values = values[values.abs() > 1e-5 * values.abs().max()]  # an item's indicators sum to a constant
    if len(values) < 2:
        return values, 0.0
    values = values - values[found.count :].median().nan_to_num(0)
    most = min(2 * found.count + 3, (len(values) - 2) // 2)
    return values, threshold(values.abs().sort(descending=True).values, most, 1.0)
