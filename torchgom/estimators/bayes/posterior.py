"""Any subjects' posteriors and marginal likelihoods, under a fit's parameters."""

import math

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.covariates import Evidence
from torchgom.estimators.bayes.population import Model, first_posterior
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Passes, Quadratic, observation_counts
from torchgom.estimators.bayes.quadrature import natural_table, prior_tables, statistics
from torchgom.estimators.covariate_scores import read_scores
from torchgom.estimators.estimator import Estimate, Parameters
from torchgom.families import Family
from torchgom.linalg.devices import batch_cells, cells_at_once
from torchgom.linalg.matrix import outer, precise_dtype
from torchgom.linalg.sparse import product, take_rows, without_empty_columns
from torchgom.linalg.tiles import row_sums


class Posteriors:
    """By the integrator that the fit ended with. Work on entries is in `dtype`, and K×K algebra is more precise.

    The methods take responses (B, D), dense or CSR, and covariates (B, W), and are differentiable in both.
    """

    def __init__(self, parameters: Parameters, family: Family, dtype: torch.dtype) -> None:
        self.parameters, self.dtype, self.by_quadrature = parameters, dtype, parameters.choices["quadrature"]
        self.places, self.log_masses = (parameters.state[name].to(dtype) for name in ("points", "log_masses"))
        self.model = Model.of(parameters, family, dtype if self.by_quadrature else precise_dtype(self.places.device))
        self.likelihood = self.model.likelihood.to(dtype)
        if self.by_quadrature:
            self.natural = natural_table(self.likelihood, self.places)
        else:
            self.ep = DirichletEP(self.model.concentration)
            self.passes = Passes(self.model.likelihood, dtype, sparse=family.keeps_sparse)

    def moments(self, responses: Tensor, covariates: Tensor | None, own: Tensor | float = 1) -> tuple[Tensor, Tensor]:
        """The memberships' means (B, K) and covariances (B, K, K). Fitted subjects come with their `own` weights."""
        values, evidence = self._read(responses, covariates)
        n_observations = own * observation_counts(self.likelihood, values)
        if self.by_quadrature:
            return self._moments_on_points(values, n_observations, evidence)
        approximate = self.model.approximation(self.passes, values, n_observations, self._quadratic(evidence))
        posterior = self.ep.propagate(
            first_posterior(self.ep, self.passes, values), approximate, self.likelihood.schedule
        )
        return posterior.memberships.to(self.dtype), self.ep.covariance(posterior).to(self.dtype)

    def log_prob(self, responses: Tensor, covariates: Tensor | None, mean: Tensor | None = None) -> Tensor:
        """(B,): log p(responses | covariates), with the memberships integrated out. `mean` is theirs, if it is known.

        On the points, the probabilities of all patterns add up to 1. A fit by EP uses them too for a subject whose
        posterior they can resolve. That is judged by how many responses it gave, and not by which.
        """
        values, evidence = self._read(responses, covariates)
        likelihood, n_observations = self.likelihood, observation_counts(self.likelihood, values)
        base = row_sums(values, lambda piece: piece.totals(likelihood.log_base(piece.values, piece.columns)))
        base = base + likelihood.log_base_of_row(n_observations)
        if self.by_quadrature:
            return base + self._log_ratio_on_points(values, evidence)

        given, per_observation = self._quadratic(evidence), self._expected_information()
        from_responses, cutoff = n_observations[:, None] * per_observation, math.log(len(self.places) / tuning.RESOLVED)
        by_responses = self._sharpening(from_responses)
        by_both = self._sharpening(from_responses + given.precision) if evidence.precision.shape[1] else by_responses
        on_points = (by_responses < tuning.WEAK_RESPONSES) | (by_both < cutoff)
        mean = self.moments(responses, covariates)[0] if mean is None else mean
        result = (self._log_joint_by_ep(values, given, mean) - self._log_alone(evidence, given, cutoff)).to(self.dtype)
        if torch.compiler.is_compiling():
            return base + torch.where(on_points, self._log_ratio_on_points(values, evidence), result)
        if len(rows := on_points.nonzero()[:, 0]):
            result = result.index_copy(0, rows, self._log_ratio_on_points(take_rows(values, rows), evidence.rows(rows)))
        return base + result

    def _read(self, responses: Tensor, covariates: Tensor | None) -> tuple[Tensor, Evidence]:
        like = self.places.new_empty(responses.shape[0], 0)
        scores = read_scores(self.parameters.state, covariates, like)
        return self.likelihood.values(responses), self.model.covariates.evidence(scores)

    # By quadrature

    def _batches(self, values: Tensor, *by_subject: Tensor) -> list[tuple[Tensor, ...]]:
        """The statistics and further tensors, for as many subjects at a time as have room for all the points."""
        parts = (statistics(self.likelihood, values), *by_subject)
        if torch.compiler.is_compiling():
            return [parts]
        step = max(256, cells_at_once(values.device) // len(self.places))
        if values.layout == torch.strided:
            return list(zip(*(part.split(step) for part in parts), strict=True))
        batches = torch.arange(values.shape[0], device=values.device).split(step)
        return [tuple(take_rows(part, rows) for part in parts) for rows in batches]

    def _moments_on_points(self, values: Tensor, n_observations: Tensor, evidence: Evidence) -> tuple[Tensor, Tensor]:
        places, k, squares = self.places, self.places.shape[1], outer(self.places)
        by_subject, by_point = prior_tables(self.model.covariates, evidence, places, self.log_masses)
        natural = self.natural - self.natural.mean(1, keepdim=True)  # to spare float32's digits
        correction = self.model.bias_correction @ places.T

        def second_moments(statistics: Tensor, n_observations: Tensor, by_subject: Tensor) -> Tensor:
            logs = torch.addmm(product(statistics, natural), by_subject, by_point)
            logs = (logs - logs.detach().amax(1, keepdim=True)).clamp(min=-30)  # smaller numbers make products slow
            mean = logs.softmax(1) @ places
            return torch.addmm(logs, n_observations[:, None] * mean, correction, alpha=-1).softmax(1) @ squares

        second = torch.cat([second_moments(*batch) for batch in self._batches(values, n_observations, by_subject)])
        mean = second.unflatten(1, (k, k)).sum(2)
        return mean, (second - outer(mean)).unflatten(1, (k, k))

    def _log_ratio_on_points(self, values: Tensor, evidence: Evidence) -> Tensor:
        """`log_prob`, but for the base measure."""
        by_subject, by_point = prior_tables(self.model.covariates, evidence, self.places, self.log_masses)
        columns: Tensor | slice = slice(None)
        if (
            not self.by_quadrature
            and self.passes.sparse
            and not (values.requires_grad or torch.compiler.is_compiling())
        ):
            values, columns = without_empty_columns(values)  # only rows with few counts come here
        step = max(16, batch_cells(values.device) // values.shape[1])  # fewer points, if it is wide

        def log_ratio(statistics: Tensor, by_subject: Tensor) -> Tensor:
            tables = (natural_table(self.likelihood, places, columns) for places in self.places.split(step))
            logs = torch.cat(
                [product(statistics, x) for x in ([self.natural] if self.by_quadrature else tables)], dim=1
            )
            prior = by_subject @ by_point
            return _log_sum_exp(logs + prior) - _log_sum_exp(prior)

        return torch.cat([log_ratio(*batch) for batch in self._batches(values, by_subject)])

    # By EP

    def _quadratic(self, evidence: Evidence) -> Quadratic:
        return self.model.covariates.quadratic(evidence)

    def _log_integral(self, quadratic: Quadratic, mean: Tensor | None = None) -> Tensor:
        """From near the posterior `mean`, EP settles sooner. Its estimate is stationary, so few sweeps will do."""
        if mean is not None and self.likelihood.schedule.em_steps:
            posterior = self.ep.settle(self.ep.near(mean), quadratic, tuning.NEAR_SWEEPS)
        else:
            posterior = self.ep.settle(self.ep.prior(quadratic.precision.shape[0]), quadratic, tuning.EP_SWEEPS)
        return self.ep.log_integral(posterior, quadratic)

    def _log_joint_by_ep(self, values: Tensor, given: Quadratic, mean: Tensor) -> Tensor:
        """The responses' log likelihood is taken for quadratic about the posterior mean, and the prior is exact."""
        mean = mean.to(given.precision.dtype)
        own = self.passes.by_subject(values, mean, None)
        return self.passes.log_likelihood(values, mean) - own.value(mean) + self._log_integral(own.plus(given), mean)

    def _log_alone(self, evidence: Evidence, given: Quadratic, cutoff: float) -> Tensor:
        """The log integral of `given`, the covariates' likelihood."""
        if not evidence.precision.shape[1]:
            return given.precision.new_zeros(())
        logs = given.natural_mean @ self.places[:, :-1].T.to(given.precision)
        logs = logs - given.precision @ outer(self.places[:, :-1]).T.to(logs) / 2 + self.log_masses
        return torch.where(self._sharpening(given.precision) < cutoff, logs.logsumexp(1), self._log_integral(given))

    def _expected_information(self) -> Tensor:
        """(1, (K - 1)²): Fisher's, of one observation at the prior's mean."""
        centre = self.ep.prior(1).mean
        values = self.likelihood.values(self.likelihood.mean(centre.to(self.dtype))).detach()
        return self.passes.by_subject(values, centre, None).precision / observation_counts(self.likelihood, values)

    def _sharpening(self, precision: Tensor) -> Tensor:
        """(B,): the log of the prior's volume over the posterior's, given data of this precision (B, (K - 1)²)."""
        a, size = self.model.concentration, len(self.model.concentration) - 1
        mean = (a / a.sum())[:-1]
        ratio = precision.detach().unflatten(1, (size, size)) @ ((mean.diag() - mean.outer(mean)) / (a.sum() + 1))
        return torch.linalg.slogdet(ratio + torch.ones_like(mean).diag()).logabsdet / 2


def log_likelihood(data: Observations, estimate: Estimate, family: Family, codebook: Encoder | None = None) -> float:
    """The weighted sum of the fitted subjects' `log_prob`. With a `codebook`, a density is in the data's own units."""
    posteriors, total = Posteriors(estimate.parameters, family, data.responses.matrix.dtype), data.subjects.zeros(1)
    weights = data.subjects.row_weights(torch.float64)
    for rows, responses, covariates in data.batches(family.keeps_sparse, len(estimate.memberships)):
        logs = posteriors.log_prob(responses, covariates, estimate.memberships.T[rows])
        logs = logs if codebook is None else codebook.density_in_own_units(logs, responses)
        total += weights[rows] @ logs.double().where(weights[rows] > 0, 0)
    return float(data.subjects.all_sum(total))


def _log_sum_exp(logs: Tensor) -> Tensor:
    """Along the rows of (B, S). Terms too small to matter are raised, since they would make the exponential slow."""
    top = logs.detach().amax(1, keepdim=True)
    return top[:, 0] + (logs - top).clamp(min=-30).exp().sum(1).log()
