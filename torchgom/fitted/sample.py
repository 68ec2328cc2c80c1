"""The data that were fitted, handed in again with their sampling design."""

from typing import Any

from torchgom._messages import InputError, recording
from torchgom.encoding.batches import unbatched
from torchgom.encoding.observations import Observations
from torchgom.encoding.table import as_table
from torchgom.fitted.predictors import Predictors, read_predictors
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.survey_design import design_of
from torchgom.fitting import answering
from torchgom.linalg.subjects import Subjects


class Sample:
    def __init__(
        self, scorer: Scorer, responses: Any, covariates: Any, weights: Any, strata: Any, clusters: Any, sharded: bool
    ) -> None:
        self.fit, (responses, self._covariates) = scorer.fit, unbatched(responses, covariates, sharded)
        self._data = scorer.observations(responses, self._covariates, weights, sharded)
        self._table, subjects = as_table(responses, "responses"), self._data.subjects
        if subjects.n_total != self.fit.facts.n_subjects:
            raise InputError(
                f"The model was fitted to {self.fit.facts.n_subjects:,} subjects, and these data have "
                f"{subjects.n_total:,}. Pass the data that were fitted."
            )
        self.design = design_of(subjects, self._table, strata, clusters, self.fit.settings.seed)

    def as_fitted(self, *, may_add_weights: bool = False) -> Observations:
        """With the weights of the fit. Standard errors under others would not describe its estimates."""
        data, subjects, weighted = self._data, self._data.subjects, self.fit.facts.weighted
        if may_add_weights and not weighted:
            data = data.under(Subjects(subjects.n, subjects.device, sharded=subjects.sharded))
        elif weighted != (subjects.weights is not None):
            raise InputError(f"The model was fitted with{'' if weighted else 'out'} sample_weight. Do the same here.")
        return _answering(data)

    def predictors(self, given: Any) -> Predictors:
        codebook = self.fit.covariates.columns if self.fit.covariates else None
        return read_predictors(given, self._table, self._covariates, codebook, _answering(self._data).subjects)


def _answering(data: Observations) -> Observations:
    with recording([], quiet=True):  # the fit has told of the blank rows
        return answering(data)[0]
