"""The choice of K, by parallel analysis, ScreeNOT or held-out answers.

K is one more than the number of components, since centring removes a dimension. Covariates can show profiles too faint
in the responses alone. Their components count as far as they help to predict held-out answers, so structure that
belongs to the covariates alone adds no profile.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import warn
from torchgom.encoding.observations import Observations
from torchgom.estimators.settings import K_RULES, Settings
from torchgom.estimators.spectral.given import with_batch_factors
from torchgom.selection import bicross
from torchgom.selection.bicross import ErrorAtK
from torchgom.selection.correlations import CountedComponents, Standardised

_SHOWN_BEYOND = 6


@dataclass(frozen=True)
class Scree:
    """The responses' leading eigenvalues, and what each had to exceed."""

    n_profiles: int
    eigenvalues: list[float]
    thresholds: list[float]
    from_covariates: bool
    """Whether the count includes components that show only with the covariates."""


@dataclass(frozen=True)
class ChoiceOfK:
    n_profiles: int | list[int]
    error_by_k: list[ErrorAtK] | None = None
    parallel_analysis: Scree | None = None
    screenot: Scree | None = None


def choose_k(observations: Observations, settings: Settings) -> ChoiceOfK:
    """K as given, or by the rule that `settings` name. A list is left for the fitted models to decide."""
    if not isinstance(rule := settings.n_profiles, str):
        return ChoiceOfK(rule)
    # Until K is known, each batch is taken to have the same mix of profiles.
    responses = observations.responses
    signal = settings.response_family.signal(with_batch_factors(responses, 1, settings))
    covariates = observations.covariates and signal.beside(observations.covariates)
    data = Standardised(Observations(signal.responses, covariates), settings.seed)
    errors = bicross.error_by_k(data)
    predictive = bicross.smallest_as_good(errors) - 1
    horn = _parallel_analysis(data, predictive) if rule == "auto" else None
    screened = _screenot(data, predictive) if rule == "screenot" else None
    k = scree.n_profiles if (scree := horn or screened) else bicross.smallest_that_gains(errors)
    name = K_RULES[rule][0].upper() + K_RULES[rule][1:]
    k = max(k, 1 + max(responses.known.anchored, default=0))
    if k == 1:
        warn(f"{name} found no structure beyond noise. K = 2 is used, but its profiles may mean nothing.")
    if k > tuning.MOST_COUNTED:
        warn(f"{name} stops at K = {k}, and the data hold more. Set n_profiles yourself.")
    return ChoiceOfK(max(k, 2), errors[1:] or None, horn, screened)


def _parallel_analysis(data: Standardised, predictive: int) -> Scree:
    """Count the eigenvalues above the largest that chance gives.

    Horn compares the k-th with the k-th by chance. That overcounts: behind the true components stands the largest
    eigenvalue of the noise, not a later one.
    """
    own = data.components(data.responses, common=False)
    joint = data.components(range(data.width), common=True).count if data.covariates and predictive > own.count else 0
    return _scree(own.count, min(joint, predictive), own.values, own.threshold)


def _screenot(data: Standardised, predictive: int) -> Scree:
    def count(columns: range) -> tuple[int, Tensor, float]:
        values, threshold = screen(data.components(columns, common=True), data.subjects.n_total)
        return min(int((values > threshold).sum()), tuning.MOST_COUNTED), values, threshold

    own, values, threshold = count(data.responses)
    joint = count(range(data.width))[0] if data.covariates and predictive > own else 0
    return _scree(own, min(joint, predictive), values, threshold)


def _scree(own: int, shared: int, values: Tensor, threshold: float) -> Scree:
    shown = values[: max(own, shared) + _SHOWN_BEYOND].tolist()
    return Scree(max(own, shared) + 1, shown, [threshold] * len(shown), shared > own)


_BISECTIONS = 50


def screenot_threshold(singular_values: Tensor, most: int, shape: float) -> float:
    """ScreeNOT (Donoho, Gavish and Romanov, 2023): the hard threshold on singular values with the least squared error,
    for a matrix whose signal has rank `most` or less.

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
    value, derivative = float((at / gaps).mean()), -float(((at**2 + noise.square()) / gaps.square()).mean())
    return at * (derivative / value + (shape * derivative - (1 - shape) / at**2) / (shape * value + (1 - shape) / at))


def screen(components: CountedComponents, n_subjects: int) -> tuple[Tensor, float]:
    """The eigenvalues of a common correlation matrix above the middle of its noise, and ScreeNOT's threshold for them.

    That square matrix is the one denoised, and not the data: a component is worth keeping once it tells more than it
    misleads about the profiles, which is long before it does so about one subject's answers.
    """
    values = components.values[: n_subjects - 1]
    values = values[values.abs() > 1e-5 * values.abs().max()]  # an item's indicators sum to a constant
    if len(values) < 2:
        return values, 0.0
    values = values - values[components.count :].median().nan_to_num(0)
    most = min(2 * components.count + 3, (len(values) - 2) // 2)
    return values, screenot_threshold(values.abs().sort(descending=True).values, most, 1.0)
