"""Empirical Bayes: posterior mean memberships under a Dirichlet prior, with the prior and the noise learned."""

from collections.abc import Sequence

from torch import Tensor

from torchgom._messages import InputError, listing
from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.bayes import uncertainty
from torchgom.estimators.bayes.categorical import CategoricalEngine
from torchgom.estimators.bayes.engine import Engine
from torchgom.estimators.bayes.wide import WideEngine
from torchgom.estimators.bayes.wide.likelihoods import Binomial, Multinomial
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import Method, State

MAX_PROFILES = 40
"""The refinement solves for K² unknowns at once."""

ENGINES: dict[str, Engine] = {
    "categorical": CategoricalEngine(),
    "counts": WideEngine(Multinomial()),
    "dosage": WideEngine(Binomial()),
}
"""By family."""


class Bayes(Method):
    description = "an empirical-Bayes refinement of the spectral estimator of Xu and Gu"
    refines = True
    has_posterior = True

    @property
    def engine(self) -> Engine:
        return ENGINES[self.settings.family]

    def check(self, k: int | None) -> None:
        if self.settings.link not in self.engine.links:
            raise InputError(
                f"link must be one of {listing(self.engine.links)} for family={self.settings.family!r}; got "
                f"{self.settings.link!r}."
            )
        if k is not None and k > MAX_PROFILES:
            raise InputError(
                f'method="bayes" takes at most {MAX_PROFILES} profiles; got {k}. Use fewer, or method="spectral".'
            )

    def needs_covariates(self, alpha: float) -> bool:
        return True

    def bytes_per_subject(self, k: int) -> int:
        return 8 * k * (k + 3)  # a Gaussian, in float64

    def refine(self, data: Observations, start: Estimate) -> Estimate:
        return self.engine.refine(data, start, self.settings)

    def score(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None, views: Sequence[slice] = ()
    ) -> Tensor:
        return self.engine.posterior(state, items, responses, covariates)[0]

    def probabilities(self, state: State, items: Groups, item_probs: Tensor, memberships: Tensor) -> Tensor:
        return self.engine.probabilities(state, items, item_probs, memberships)

    def predict(
        self,
        state: State,
        items: Groups,
        item_probs: Tensor,
        responses: Tensor,
        covariates: Tensor | None,
        views: Sequence[slice] = (),
    ) -> Tensor:
        return self.engine.predict(
            state, items, item_probs, *self.engine.posterior(state, items, responses, covariates)
        )

    def intervals(self, memberships: Tensor, per_subject: State, level: float) -> tuple[Tensor, Tensor]:
        return uncertainty.intervals(memberships, per_subject, level)

    def draws(self, memberships: Tensor, per_subject: State, n_draws: int, seed: int) -> Tensor:
        return uncertainty.draws(memberships, per_subject, n_draws, seed)
