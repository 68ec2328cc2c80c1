"""From observations, with or without gaps, to the paper's estimate."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgom.encoding.observations import Observations, Part
from torchgom.encoding.scanning import moments
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import completion, unanswered, vertices
from torchgom.estimators.spectral.completion import FactorModel
from torchgom.estimators.spectral.distillation import Distilled, View, distil, views_of
from torchgom.estimators.spectral.subspace import Subspace, noise_variance
from torchgom.estimators.spectral.vertices import Start
from torchgom.estimators.spectral.weighting import Weighting, side_by_side
from torchgom.linalg import sampling
from torchgom.linalg.matrix import DataMatrix

LEAST_SAMPLE, _ROWS_A_COLUMN = 4096, 8
"""A sample stands in for tall data if it has this many subjects, and this many for each column."""


class Problem:
    """Data and a number of profiles, with the work that every weighting of the covariates shares done once."""

    def __init__(self, data: Observations, k: int, settings: Settings) -> None:
        self.data, self.k, self.settings = data, k, settings
        self.signal = settings.response_family.signal(data.without_covariates())
        self.responses, self.covariates = self.signal.data.responses, data.covariates
        self.sample_size = max(LEAST_SAMPLE, _ROWS_A_COLUMN * max(part.matrix.n_cols for part in data.parts))
        self._samples: dict[int, tuple[Tensor, Problem]] = {}

    def uniform(self, alpha: float) -> Weighting:
        """One α for all the views, which are distilled only if the settings insist."""
        return Weighting(
            (alpha,) * len(self.covariates.views if self.covariates else ()), self.settings.distill is True
        )

    def sample(self, size: int | None = None) -> "tuple[Tensor | None, Problem]":
        """A sample's rows and its problem. Where it would be most of the subjects, None and this problem."""
        size = size or self.sample_size
        if 3 * size >= 2 * self.data.subjects.n_total:
            return None, self
        if size not in self._samples:
            rows, subjects = sampling.sample(self.data.subjects, size, self.settings.seed)
            data = Observations.of([part.take(rows, subjects) for part in self.data.parts])
            self._samples[size] = rows, Problem(data, self.k, self.settings)
        return self._samples[size]

    @cached_property
    def factors(self) -> FactorModel:
        """The model that fills gaps, of the responses alone."""
        rows, sample = self.sample()
        start = None if rows is None else sample.factors
        return completion.learn(Observations(self.responses, None), self.k - 1, start=start)

    @cached_property
    def responses_alone(self) -> Subspace:
        data = Observations(self.responses, None)
        return Subspace(
            completion.complete(data, self.factors if self.responses.gaps else None), self.k, self.settings.steps
        )

    @cached_property
    def start(self) -> Start:
        """The estimate without covariates."""
        return vertices.estimate(self.responses_alone, 0.0, self.signal, self.settings)

    @cached_property
    def noise(self) -> float:
        """The variance of an entry of the responses, given the memberships."""
        values = self.data.subjects.zeros(1).new_tensor(self.start.spectrum.eigenvalues[:-1])
        return float(noise_variance(self.responses_alone.parts[0], values))

    @cached_property
    def views(self) -> list[View]:
        return [] if self.covariates is None else views_of(self.covariates)

    @cached_property
    def distilled(self) -> list[Distilled]:
        return [distil(view, self.start.memberships) for view in self.views]

    def used(self, weighting: Weighting) -> Part:
        """The covariates as the estimator takes them, at the weight `weighting.alpha`, which is positive."""
        part = self.covariates
        assert part is not None
        if weighting.distilled:
            matrices = [DataMatrix.of(view.values, part.matrix.subjects) for view in self.distilled]
        elif min(weighting.scales) == 1:
            return part
        else:
            matrices = [part.matrix.columns(place) for place in part.views]
        return side_by_side(matrices, weighting.scales, part.gaps)

    def used_in_sample(self, weighting: Weighting, size: int | None = None) -> Part:
        """`used`, for the rows of `sample`. The distillation is that of all the subjects."""
        rows, sample = self.sample(size)
        if rows is None or not weighting.distilled:
            return sample.used(weighting)
        return self.used(weighting).take(rows, sample.data.subjects)

    def spectral(self, weighting: Weighting | float, variances: Tensor | None = None) -> Start:
        """The paper's estimate, with M and the state for the covariates as they were given.

        `variances`, those of the covariate columns, saves a pass if they are known.
        """
        weighting = weighting if isinstance(weighting, Weighting) else self.uniform(weighting)
        used = self.used(weighting) if weighting.alpha else None
        as_given = used is self.covariates
        data = Observations(self.responses, used and self.signal.beside(used))
        factors = completion.with_covariates(data, self.factors) if any(part.gaps for part in data.parts) else None
        subspace = self.responses_alone if used is None else self._subspace(data, factors)
        originals = None if as_given else self._originals()
        found = vertices.estimate(subspace, weighting.alpha, self.signal, self.settings, originals)
        if factors is None:
            if variances is None or not as_given:
                variances = moments(data.covariates.matrix, gaps=False)[2] if data.covariates else None
            means = [self.signal.means(found.item_probs), found.covariate_means[: used.matrix.n_cols if used else 0]]
            factors = completion.implied(data, torch.cat(means), found.memberships, variances)
        state = self.signal.scoring_state(found.state | vars(factors))
        if originals is None:
            return replace(found, state=state)
        state |= self._reduction(weighting)
        return replace(found, state=state, covariate_means=found.covariate_means[-originals.n_cols :])

    def _subspace(self, data: Observations, factors: FactorModel | None) -> Subspace:
        """Covariates help to fill the responses' gaps. Without those, the responses' HeteroPCA is done only once."""
        known = self.responses_alone.diagonals if "responses_alone" in vars(self) and not self.responses.gaps else []
        return Subspace(completion.complete(data, factors), self.k, self.settings.steps, known)

    def for_unanswered(self, item_probs: Tensor) -> dict[str, Tensor]:
        """The state that scores a subject from covariates alone."""
        if self.covariates is None:
            return {}
        source = self if "views" in vars(self) else self.sample()[1]
        return unanswered.learn(source.responses, source.views, source.signal.means(item_probs))

    def _originals(self) -> DataMatrix | None:
        """The covariates as given, with their gaps filled from the responses."""
        if self.covariates is None:
            return None
        part = self.signal.beside(self.covariates)
        if not part.gaps:
            return part.matrix
        data = Observations(self.responses, part)
        model = completion.with_covariates(data, self.factors).ignoring_covariates(self.responses.matrix.n_cols)
        return completion.filled(part.matrix, completion.expected(data, model)[1])

    def _reduction(self, weighting: Weighting) -> dict[str, Tensor]:
        """What `distillation.as_used` takes."""
        state: dict[str, Tensor] = {}
        for at, scale in enumerate(weighting.scales):
            if scale and weighting.distilled:
                view = self.distilled[at]
                state |= {f"centre_{at}": view.centre, f"slopes_{at}": view.slopes}
                scale *= view.unit
            if scale:
                state[f"scale_{at}"] = self.data.subjects.zeros(1) + scale
        return state
