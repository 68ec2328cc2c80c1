"""`bayes` for counts and genotypes, whose thousands of columns each say little. docs/bayes.md describes it."""

from torch import Tensor

from torchgom.encoding.observations import Groups, Observations
from torchgom.estimators.bayes.covariates.summaries import measure
from torchgom.estimators.bayes.engine import Engine
from torchgom.estimators.bayes.wide.alternation import Alternation
from torchgom.estimators.bayes.wide.likelihoods import Likelihood
from torchgom.estimators.bayes.wide.new_rows import posterior
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import State
from torchgom.estimators.settings import Settings
from torchgom.linalg.tiles import pieces


class WideEngine(Engine):
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def refine(self, data: Observations, start: Estimate, settings: Settings) -> Estimate:
        return Alternation(self.likelihood, data, start, settings.eps).run()

    def posterior(
        self, state: State, items: Groups, responses: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        sizes = self.likelihood.sizes(responses)
        return posterior(self.likelihood, state, lambda: pieces(responses), sizes, measure(state, covariates, sizes))
