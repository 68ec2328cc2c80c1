"""Empirical Bayes: posterior mean memberships under a Dirichlet prior, with the prior and the noise learned."""

from torchgom.estimators.bayes.fit import refine
from torchgom.estimators.bayes.posterior import score
from torchgom.estimators.bayes.uncertainty import intervals

__all__ = ["intervals", "refine", "score"]
