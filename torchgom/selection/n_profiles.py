"""The choice of K, by parallel analysis, ScreeNOT or held-out answers.

K is one more than the number of components, since centring removes a dimension. Covariates can show profiles too faint
in the responses alone. Their components count as far as they help to predict held-out answers, so structure that
belongs to the covariates alone adds no profile.
"""

from dataclasses import dataclass

from torch import Tensor

from torchgom._messages import warn
from torchgom.encoding.observations import Observations
from torchgom.estimators.settings import K_RULES, Settings
from torchgom.selection import bicross, screenot
from torchgom.selection.bicross import ErrorAtK
from torchgom.selection.correlations import MOST_COMPONENTS
from torchgom.selection.standardised import Standardised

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
    n_profiles: int
    error_by_k: list[ErrorAtK] | None = None
    parallel_analysis: Scree | None = None
    screenot: Scree | None = None


def choose(observations: Observations, settings: Settings) -> ChoiceOfK:
    """K as given, or by the rule that `settings` name."""
    if isinstance(rule := settings.n_profiles, int):
        return ChoiceOfK(rule)
    data = Standardised(settings.response_family.signal(observations).data, settings.seed)
    errors = bicross.error_by_k(data)
    predictive = bicross.smallest_as_good(errors) - 1
    horn = _parallel_analysis(data, predictive) if rule == "auto" else None
    screened = _screenot(data, predictive) if rule == "screenot" else None
    k = scree.n_profiles if (scree := horn or screened) else bicross.smallest_worth_having(errors)
    if k == 1:
        warn(f"The {K_RULES[rule]} found no structure beyond noise. K = 2 is used, but its profiles may mean nothing.")
    if k > MOST_COMPONENTS:
        warn(f"The {K_RULES[rule]} stops at K = {k}, and the data hold more. Set n_profiles yourself.")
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
        values, threshold = screenot.screen(data.components(columns, common=True), data.subjects.n_total)
        return min(int((values > threshold).sum()), MOST_COMPONENTS), values, threshold

    own, values, threshold = count(data.responses)
    joint = count(range(data.width))[0] if data.covariates and predictive > own else 0
    return _scree(own, min(joint, predictive), values, threshold)


def _scree(own: int, shared: int, values: Tensor, threshold: float) -> Scree:
    shown = values[: max(own, shared) + _SHOWN_BEYOND].tolist()
    return Scree(max(own, shared) + 1, shown, [threshold] * len(shown), shared > own)
