"""What the report can show beside the model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from torchgom.model import GoM
from torchgom.plots.interval_figures import Intervals, sampled_intervals
from torchgom.plots.rows import Ends


@dataclass(frozen=True)
class Study:
    """The data have a row for each fitted subject. Whatever is None is left off the page."""

    description: str = ""
    """Where the data came from."""
    responses: Any = None
    covariates: Any = None
    sample_weight: Any = None
    coordinates: Any = None
    item_labels: Mapping[str, str] | None = None
    bootstrap: pd.DataFrame | None = None
    effects: pd.DataFrame | None = None
    design: list[str] = field(default_factory=list)
    """Which of "strata" and "clusters" the resampling followed."""
    _intervals: dict[GoM, Intervals] = field(default_factory=dict, init=False)

    def intervals(self, model: GoM) -> Intervals | None:
        """Those of a sample of the subjects, if the fit has any. They are computed once."""
        if model.fitted.has_intervals and model not in self._intervals:
            self._intervals[model] = sampled_intervals(model)
        return self._intervals.get(model)

    def ends(self, parameter: str, k: int) -> Ends | None:
        """The bootstrap's intervals for "item_probs" or "covariate_means"."""
        if self.bootstrap is None:
            return None
        rows = self.bootstrap[self.bootstrap["parameter"] == parameter]
        return rows["lower"].to_numpy().reshape(-1, k), rows["upper"].to_numpy().reshape(-1, k)
