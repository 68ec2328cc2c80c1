"""How a family's profiles are named and shown in the plots and the report."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from torchgom.families.likelihood import LEAST_PROBABILITY


@dataclass(frozen=True)
class Display:
    """The methods take Θ (D, K) in the units of the fit. As they stand here, they suit probabilities."""

    noun: str
    """What a column of the responses is called."""
    unit: str
    """What one observation is called."""
    model: str
    """For a methods section: how the responses follow from the memberships."""
    entry: str
    """What an entry of Θ is, as the heading of a table."""
    shading: str
    """How to read the heat map of Θ."""
    loss: str = "Brier score"
    axis: str = "Probability"
    shade_label: str = "Probability"
    number_format: str | None = ".0%"
    """For an entry of Θ in its own units. With None, the digits follow the size of the differences."""
    n_marks: int = 5
    least_contrast: float = 0.05
    """A profile's card shows up to `n_marks` rows whose `contrast` is above this."""
    has_many_rows: bool = False
    """Whether the rows usually come in thousands, so that a heat map shows only a few for each profile."""
    can_have_gaps: bool = True
    has_fold_change: ClassVar[bool] = False
    """Whether profiles are compared by the ratios of their entries."""

    def contrast(self, profiles: np.ndarray) -> np.ndarray:
        """(D, K): how far each entry sets its profile apart."""
        return self.contrast_between(profiles, mean_of_others(profiles))

    def contrast_between(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        return values - others

    def telling_rows(self, profiles: np.ndarray, count: int) -> np.ndarray:
        """The `count` rows to show, of more."""
        return np.sort(np.argsort(-np.ptp(profiles, axis=1), kind="stable")[:count])

    def shades(self, profiles: np.ndarray) -> tuple[np.ndarray, float, float]:
        """What the heat map shows of these rows, and the values of its lightest and darkest shades."""
        return profiles, 0.0, 1.0

    def axis_limits(self, profiles: np.ndarray, upper: np.ndarray) -> dict[str, Any]:
        """Settings of an x axis for these rows, whose intervals end at `upper`."""
        return {"xlim": (-0.02, 1.02)}

    def imprecision(self, widths: np.ndarray, level: float) -> tuple[float, str]:
        """One number from the widths of Θ's intervals, on a scale from 0 to about 1, and a sentence that says it."""
        worst = float(np.quantile(widths, 0.9))
        return worst, f"Nine in ten of the probabilities have a {level:.0%} interval under {worst:.2f} wide."


class CountDisplay(Display):
    """Features differ too much in size for one scale."""

    has_fold_change = True

    def contrast(self, profiles: np.ndarray) -> np.ndarray:
        """From the other profile in which a feature is likeliest."""
        second, first = np.partition(profiles, -2, axis=1)[:, -2:].T
        return self.contrast_between(profiles, np.where(profiles == first[:, None], second[:, None], first[:, None]))

    def contrast_between(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """A feature's term in the Poisson deviance, if it is commoner here. So it must be both common and enriched."""
        probs = values.astype(float).clip(min=LEAST_PROBABILITY)
        rival = others.astype(float).clip(min=LEAST_PROBABILITY)
        rival = np.maximum(rival, probs / 100)  # an estimate near zero says little of how near
        return (probs > rival) * (probs * np.log(probs / rival) - probs + rival)

    def telling_rows(self, profiles: np.ndarray, count: int) -> np.ndarray:
        """Each profile's most distinctive features in turn."""
        best = np.argsort(-self.contrast(profiles), axis=0, kind="stable")[:count]
        return np.array(list(dict.fromkeys(best.flatten().tolist()))[:count])

    def shades(self, profiles: np.ndarray) -> tuple[np.ndarray, float, float]:
        return profiles / profiles.sum(1, keepdims=True), 0.0, 1.0

    def axis_limits(self, profiles: np.ndarray, upper: np.ndarray) -> dict[str, Any]:
        return {"xscale": "log", "xlim": (profiles.max(1).min() / 30, 1.3 * upper.max())}

    def imprecision(self, widths: np.ndarray, level: float) -> tuple[float, str]:
        worst = float(widths.sum(0).max()) / 2
        return worst, f"In the least certain profile, the {level:.0%} intervals leave {worst:.0%} of the counts open."


class InStandardDeviations(Display):
    """Columns have units of their own, so they are compared by their distance from the mean."""

    def shades(self, profiles: np.ndarray) -> tuple[np.ndarray, float, float]:
        farthest = float(np.abs(profiles).max())
        return profiles, -farthest, farthest

    def axis_limits(self, profiles: np.ndarray, upper: np.ndarray) -> dict[str, Any]:
        return {}

    def imprecision(self, widths: np.ndarray, level: float) -> tuple[float, str]:
        """Four standard deviations hold most of a column, as 0 to 1 holds a probability."""
        worst = float(np.quantile(widths, 0.9)) / 4
        return worst, (
            f"Nine in ten of the means have a {level:.0%} interval under {worst:.2f} wide, on a scale on which four "
            "standard deviations are 1."
        )


def mean_of_others(values: np.ndarray) -> np.ndarray:
    """(n, K): for each entry, the mean of the other profiles'."""
    k = values.shape[1]
    return values @ (1 - np.eye(k)) / (k - 1)
