"""Memberships, predictions and likelihoods of new subjects, from their raw values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchgom._runtime import full_precision
from torchgom.estimators.bayes.distribution import MembershipPosterior
from torchgom.estimators.estimator import Parameters
from torchgom.fitted.reading import Encoded, Reader, tensors_in

T = TypeVar("T")
_HALF = (torch.float16, torch.bfloat16)


class Scorer(Reader):
    """Scores new subjects with a fit's estimator.

    A `shift` is that of `Parameters`, from a layer. Results have the subjects' leading shape, and are differentiable.
    """

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Scorer":
        return Scorer(self.fit.moved(move))

    # From raw values to results

    def __call__(self, responses: Any, covariates: Any = None, logits: Any = None, batch: Any = None) -> Tensor:
        """Memberships (..., K)."""
        return self.score(self.encode(responses, covariates, logits, batch, warn_of_blanks=True))

    def predict_proba(self, responses: Any, covariates: Any, logits: Any, batch: Any = None) -> Tensor:
        """In batches, unless it is being traced or an input asks for gradients."""
        is_tracked = any(x.requires_grad for x in tensors_in(responses, covariates, logits)) and torch.is_grad_enabled()
        if is_tracked or torch.compiler.is_compiling():
            return self.predict(self.encode(responses, covariates, logits, batch, warn_of_blanks=True))
        return self.in_batches(responses, covariates, self.predict, logits, batch)

    def intervals(self, responses: Any, covariates: Any, level: float, batch: Any = None) -> tuple[Tensor, Tensor]:
        """Lower and upper ends (N, K), in batches: NaN for a subject with no value at all."""

        def ends(subjects: Encoded) -> Tensor:
            return self._masked(subjects, torch.cat(self.posterior(subjects).interval(level), dim=-1))

        lower, upper = self.in_batches(responses, covariates, ends, batch=batch).chunk(2, dim=-1)
        return lower, upper

    def transform(self, responses: Any, covariates: Any = None, batch: Any = None) -> Tensor:
        """`score`, in batches and without gradients."""
        return self.in_batches(responses, covariates, self.score, batch=batch)

    # From encoded subjects to results

    def score(self, subjects: Encoded) -> Tensor:
        """Memberships (..., K): NaN for a subject with no value at all."""
        return self._masked(subjects, self.guess(subjects))

    def predict(self, subjects: Encoded) -> Tensor:
        """Expected responses (..., D): NaN for a subject with no value at all."""
        return self._masked(subjects, self.expected_responses(subjects, *self.moments(subjects)))

    @full_precision
    def log_prob(self, subjects: Encoded, shift: Tensor | None = None) -> Tensor:
        """(...,). A density is in the responses' own units."""
        logs = self.by_batch(subjects, shift, self.estimator.log_prob, *subjects.as_rows()[:3])
        return self.items.density_in_own_units(subjects.shaped(logs), subjects.responses)

    @full_precision
    def guess(self, subjects: Encoded) -> Tensor:
        """`score` at full precision, with the estimator's best guess for a subject with no value at all."""
        if subjects.logits is not None:
            return self.moments(subjects)[0]
        return subjects.shaped(self.by_batch(subjects, None, self.estimator.memberships, *subjects.as_rows()[:2]))

    @full_precision
    def moments(self, subjects: Encoded, shift: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """What predictions are made from: the memberships' mean (..., K), and their covariance (..., K, K) if known."""
        responses, covariates, logits, is_unanswered, *_ = subjects.as_rows()
        if logits is None:
            mean, covariance = self.by_batch(subjects, shift, self.estimator.posterior, responses, covariates)
        else:
            known = None if is_unanswered and covariates is None else responses
            mean, covariance = self.by_batch(
                subjects, shift, self.estimator.tilted_posterior, known, covariates, logits
            )
        return subjects.shaped(mean), None if covariance is None else subjects.shaped(covariance)

    @full_precision
    def expected_responses(
        self, subjects: Encoded, mean: Tensor, covariance: Tensor | None, shift: Tensor | None = None
    ) -> Tensor:
        """(..., D), in the responses' own units, from the `moments` of these `subjects`."""
        k = mean.shape[-1]
        rows = mean.reshape(-1, k), None if covariance is None else covariance.reshape(-1, k, k)
        means = self.by_batch(subjects._replace(measured=None), shift, self.estimator.expected_responses, *rows)
        return self.items.in_own_units(means.T).T.reshape(*mean.shape[:-1], means.shape[1])

    @full_precision
    def posterior(
        self, subjects: Encoded, moments: Callable[[Encoded], tuple[Tensor, Tensor | None]] | None = None
    ) -> MembershipPosterior:
        """That of this scorer's `moments`, or of others, widened by the uncertainty of the parameters."""
        if not self.estimator.has_prior:
            self.estimator.refuse("A posterior needs")
        rows = subjects.as_rows()
        mean, covariance = (moments or self.moments)(rows)
        assert covariance is not None
        covariance = self.estimator.total_covariance(self.parameters(mean.dtype), rows.responses, mean, covariance)
        return MembershipPosterior(subjects.shaped(mean), subjects.shaped(covariance))

    def parameters(self, dtype: torch.dtype, shift: Tensor | None = None) -> Parameters:
        parameters = self.fit.parameters.to(dtype)
        return parameters if shift is None else replace(parameters, shift=shift)

    def by_batch(self, subjects: Encoded, shift: Tensor | None, work: Callable[..., T], *rows: Tensor | None) -> T:
        """`work(parameters, *rows)`, under the parameters of each subject's batch, on the features measured."""
        parameters = self.parameters(subjects.responses.dtype, shift).on(subjects.measured)
        batch = subjects.batch
        return (
            work(parameters, *rows) if batch is None else batch.extended(parameters).by_batch(batch.codes, work, *rows)
        )

    def as_output(self, scores: Tensor) -> Tensor:
        """A model in half precision computes in float32, and rounds last."""
        return scores.to(self.dtype) if self.dtype in _HALF else scores

    def _masked(self, subjects: Encoded, scores: Tensor) -> Tensor:
        return self.as_output(torch.where(subjects.blank()[..., None], torch.nan, scores))
