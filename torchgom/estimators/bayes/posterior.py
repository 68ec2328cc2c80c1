"""Any subjects' posteriors and marginal likelihoods, under a fit's parameters."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.covariates import Evidence, ScoreLikelihood
from torchgom.estimators.bayes.population import Model, are_wide, first_posterior
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Passes, Quadratic, observation_counts
from torchgom.estimators.bayes.quadrature import (
    below_top,
    log_marginal,
    log_sum_exp,
    natural_table,
    prior_tables,
    statistics,
)
from torchgom.estimators.covariate_scores import read_scores
from torchgom.estimators.estimator import Estimate, Parameters
from torchgom.families import Family
from torchgom.families.likelihood import State
from torchgom.linalg.devices import batch_cells, cells_at_once
from torchgom.linalg.matrix import log_determinant, outer, precise_dtype
from torchgom.linalg.simplex import on_plane
from torchgom.linalg.sparse import Compressed, joined, product, take_rows, without_empty_columns
from torchgom.linalg.tiles import row_sums


class SubjectPriors(NamedTuple):
    """B subjects' priors: the Dirichlet density times the likelihood of their covariate scores, times exp(logits·π)."""

    covariates: ScoreLikelihood
    evidence: Evidence | None
    """None if the fit has no covariate scores."""
    logits: Tensor
    """(B, K), or (B, 0) if there are none."""

    def rows(self, rows: Tensor) -> "SubjectPriors":
        return self._replace(evidence=self.evidence and self.evidence.rows(rows), logits=self.logits[rows])

    @property
    def is_tilted(self) -> bool:
        return self.logits.shape[1] > 0

    def tables(self, places: Tensor, log_masses: Tensor) -> list[Tensor]:
        """(B, n) and (n, S), whose product is the priors' log masses at the points, but for a constant in each row.

        Any logits come last.
        """
        if self.evidence is None:
            by_subject, by_point = self.logits.new_ones(self.logits.shape[0], 1), log_masses[None]
        else:
            by_subject, by_point = prior_tables(self.covariates, self.evidence, places, log_masses)
        if not self.is_tilted:
            return [by_subject, by_point]
        return [torch.cat([by_subject, self.logits], dim=1), torch.cat([by_point, places.T])]

    def quadratic(self) -> Quadratic:
        """The log of what multiplies the Dirichlet density."""
        natural_mean, precision = self.covariates.quadratic(self.evidence or Evidence(*[self.logits[:, :0]] * 2))
        return Quadratic(natural_mean + on_plane(self.logits) if self.is_tilted else natural_mean, precision)


class Posteriors:
    """By the integrator that the fit ended with. Work on entries is in `dtype`, and K×K algebra is more precise.

    The methods take responses (B, D), dense or CSR, covariates (B, W) and prior logits (B, K), and are differentiable
    in all three.
    """

    def __init__(self, parameters: Parameters, family: Family, dtype: torch.dtype, *, on_points: bool = False) -> None:
        """`on_points` takes the quadrature points for every subject, whatever the fit ended with."""
        self.parameters, self.dtype, self.sparse = parameters, dtype, family.keeps_sparse
        self.by_quadrature = on_points or parameters.choices["quadrature"]
        self.places, self.log_masses = (parameters.state[name].to(dtype) for name in ("points", "log_masses"))
        self.model = Model.of(parameters, family, dtype if self.by_quadrature else precise_dtype(self.places.device))
        self.likelihood = self.model.likelihood.to(dtype)
        self.natural = natural_table(self.likelihood, self.places) if self.by_quadrature and not on_points else None
        """Kept for the moments. Under a fit by EP, it may be too large to hold."""
        if not self.by_quadrature:
            self.ep = DirichletEP(self.model.concentration)
            self.passes = Passes(self.model.likelihood, dtype, sparse=self.sparse)
            self.most_sharpening = math.log(len(self.places) / tuning.RESOLVED)
            """Of a posterior that the points can resolve."""

    def moments(
        self, responses: Tensor, covariates: Tensor | None, logits: Tensor | None = None, own: Tensor | float = 1
    ) -> tuple[Tensor, Tensor]:
        """The memberships' means (B, K) and covariances (B, K, K). Fitted subjects come with their `own` weights.

        Logits can give a wide posterior several modes, which EP's Gaussian misses. So under a fit by EP, a subject with
        unequal logits takes the points if they can resolve its posterior.
        """
        values, priors = self._read(responses, covariates, logits)
        n_observations = own * observation_counts(self.likelihood, values)
        if self.by_quadrature:
            return _from_second_moments(self._second_moments(values, priors, n_observations))
        given = priors.quadratic()
        mean, covariance = self._moments_by_ep(values, given, n_observations)
        if logits is None:
            return mean, covariance
        is_resolved = self._sharpening(self._information(n_observations) + given.precision) < self.most_sharpening
        on_points = (is_resolved & (logits.amax(1) > logits.amin(1)))[:, None]
        second = self._of_chosen(
            on_points, self._second_moments, torch.zeros_like(covariance), values, priors, n_observations
        )
        own_mean, own_covariance = _from_second_moments(second)
        return own_mean.where(on_points, mean), own_covariance.where(on_points[..., None], covariance)

    def log_prob(
        self, responses: Tensor, covariates: Tensor | None, logits: Tensor | None = None, mean: Tensor | None = None
    ) -> Tensor:
        """(B,): log p(responses | covariates), with the memberships integrated out. `mean` is theirs, if it is known.

        On the points, the probabilities of all patterns add up to 1. A fit by EP uses them too for a subject whose
        posterior they can resolve. That is judged by how many responses it gave, and not by which.
        """
        values, priors = self._read(responses, covariates, logits)
        base = self._log_base(values)
        if self.by_quadrature:
            return base + self._log_ratio(values, priors)

        n_observations = observation_counts(self.likelihood, values)
        given, from_responses = priors.quadratic(), self._information(n_observations)
        by_responses = self._sharpening(from_responses)
        by_both = self._sharpening(from_responses + given.precision) if priors.evidence else by_responses
        on_points = (by_responses < tuning.WEAK_RESPONSES) | (by_both < self.most_sharpening)
        mean = self._moments_by_ep(values, given, n_observations)[0] if mean is None else mean
        by_ep = (self._log_joint_by_ep(values, given, mean) - self._log_alone(priors, given)).to(self.dtype)
        return base + self._of_chosen(on_points, self._log_ratio, by_ep, values, priors).where(on_points, by_ep)

    def at(self, responses: Tensor, memberships: Tensor) -> Tensor:
        """(B,): log p(responses | memberships)."""
        values, passes = self.likelihood.values(responses), Passes(self.likelihood, self.dtype, sparse=self.sparse)
        return self._log_base(values) + passes.log_likelihood(values, memberships)

    def _log_base(self, values: Tensor) -> Tensor:
        base = row_sums(values, lambda piece: piece.totals(self.likelihood.log_base(piece.values, piece.columns)))
        if self.sparse:
            base = base + self.likelihood.log_base_of_row(observation_counts(self.likelihood, values))
        return base

    def coarseness(self, responses: Tensor, covariates: Tensor | None) -> Tensor:
        """(B,): one over the effective number of points in each posterior."""
        values, priors = self._read(responses, covariates, None)
        by_subject, by_point = priors.tables(self.places, self.log_masses)
        batches = self._batches(self.natural, values, by_subject)
        return torch.cat([logs.addmm(own, by_point).softmax(1).square().sum(1) for logs, own in batches])

    def _read(
        self, responses: Tensor, covariates: Tensor | None, logits: Tensor | None
    ) -> tuple[Tensor, SubjectPriors]:
        like, model = self.places.new_empty(responses.shape[0], 0), self.model.covariates
        evidence = model.evidence(read_scores(self.parameters.state, covariates, like)) if len(model.axes) else None
        return self.likelihood.values(responses), SubjectPriors(model, evidence, like if logits is None else logits)

    def _may_wait(self, *inputs: Tensor | None) -> bool:
        """Work on chosen rows or columns makes the host wait, which a graph cannot, and a training step should not."""
        is_tracked = any(x is not None and x.requires_grad for x in (*inputs, self.likelihood.coefficients))
        return not (torch.compiler.is_compiling() or (is_tracked and torch.is_grad_enabled()))

    def _of_chosen(
        self,
        chosen: Tensor,
        work: Callable[..., Tensor],
        like: Tensor,
        values: Tensor,
        priors: SubjectPriors,
        *rest: Tensor,
    ) -> Tensor:
        """The result of `work`, which has the shape of `like`. It is right for the `chosen` subjects at least."""
        if not self._may_wait(values, priors.logits, *(priors.evidence or ())):
            return work(values, priors, *rest)
        if not len(rows := chosen.nonzero()[:, 0]):
            return like
        return like.index_copy(0, rows, work(take_rows(values, rows), priors.rows(rows), *(x[rows] for x in rest)))

    # By quadrature

    def _split(self, *parts: Tensor) -> Iterable[tuple[Tensor, ...]]:
        """These tensors' rows, for as many subjects at a time as have room for all the points."""
        first, step = parts[0], max(256, cells_at_once(self.places.device) // len(self.places))
        if torch.compiler.is_compiling() or first.shape[0] <= step:
            return [parts]
        if first.layout == torch.strided:
            return zip(*(part.split(step) for part in parts), strict=True)
        batches = torch.arange(first.shape[0], device=first.device).split(step)
        return [tuple(take_rows(part, rows) for part in parts) for rows in batches]

    def _batches(self, natural: Tensor | None, values: Tensor, *by_subject: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The log likelihoods (B, S) and further tensors. Without a `natural` table, it is made in pieces."""
        columns: Tensor | slice = slice(None)
        if natural is None and self.sparse and self._may_wait(values, *by_subject):
            values, columns = without_empty_columns(values)
            if len(values.values()) > tuning.SPARSE_ANSWERS * values.shape[0] * values.shape[1]:
                values = Compressed.from_torch(values).dense(self.dtype)  # whose products are then the quicker
        step = max(16, batch_cells(values.device) // values.shape[1])
        for own, *rest in self._split(statistics(self.likelihood, values), *by_subject):
            tables = (natural_table(self.likelihood, places, columns) for places in self.places.split(step))
            logs = [product(own, table) for table in (tables if natural is None else [natural])]
            yield logs[0] if len(logs) == 1 else torch.cat(logs, dim=1), *rest

    def _second_moments(self, values: Tensor, priors: SubjectPriors, n_observations: Tensor) -> Tensor:
        """(B, K, K): E[ππᵀ]."""
        places, k, squares = self.places, self.places.shape[1], outer(self.places)
        by_subject, by_point = priors.tables(places, self.log_masses)
        natural = None if self.natural is None else self.natural - self.natural.mean(1, keepdim=True)  # spares digits
        correction = self.model.bias_correction.to(places) @ places.T

        def second_moments(logs: Tensor, n_observations: Tensor, by_subject: Tensor) -> Tensor:
            logs = torch.addmm(logs, by_subject, by_point)
            mean = below_top(logs)[0].softmax(1) @ places
            # The correction of a deep row can exceed the floor of `below_top`, so it comes before that.
            logs = torch.addmm(logs, n_observations[:, None] * mean, correction, alpha=-1)
            return below_top(logs)[0].softmax(1) @ squares

        batches = self._batches(natural, values, n_observations, by_subject)
        return torch.cat([second_moments(*batch) for batch in batches]).unflatten(1, (k, k))

    def _log_ratio(self, values: Tensor, priors: SubjectPriors) -> Tensor:
        """`log_prob`, but for the base measure."""
        places = self.places
        if values.layout != torch.strided or values.shape[1] * len(places) > batch_cells(values.device):
            by_subject, by_point = priors.tables(places, self.log_masses)
            pairs = ((logs, own @ by_point) for logs, own in self._batches(None, values, by_subject))
            return torch.cat([log_sum_exp(logs + prior) - log_sum_exp(prior) for logs, prior in pairs])
        by_value, table, linear = self.likelihood.factors(values, places)
        if linear is not None and not priors.is_tilted:
            priors = priors._replace(logits=torch.zeros_like(linear))
        prior, by_point = priors.tables(places, self.log_masses)
        posterior = prior if linear is None else prior + pad(linear, (len(by_point) - places.shape[1], 0))
        batches = self._split(by_value, posterior, prior)
        return joined([log_marginal(own, table, first, second, by_point) for own, first, second in batches])

    # By EP

    def _moments_by_ep(self, values: Tensor, given: Quadratic, n_observations: Tensor) -> tuple[Tensor, Tensor]:
        approximate = self.model.approximation(self.passes, values, n_observations, given)
        start = first_posterior(self.ep, self.passes, values)
        posterior = self.ep.propagate(start, approximate, self.likelihood.schedule)
        return posterior.memberships.to(self.dtype), self.ep.covariance(posterior).to(self.dtype)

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

    def _log_alone(self, priors: SubjectPriors, given: Quadratic) -> Tensor:
        """The log integral of `given`, which is the `priors`' quadratic."""
        if priors.evidence is None and not priors.is_tilted:
            return given.precision.new_zeros(())
        logs = given.natural_mean @ self.places[:, :-1].T.to(given.precision)
        logs = logs - given.precision @ outer(self.places[:, :-1]).T.to(logs) / 2 + self.log_masses
        if priors.evidence is None:
            return logs.logsumexp(1)
        is_resolved = self._sharpening(given.precision) < self.most_sharpening
        return torch.where(is_resolved, logs.logsumexp(1), self._log_integral(given))

    def _information(self, n_observations: Tensor) -> Tensor:
        """(B, (K - 1)²): Fisher's, of so many observations at the prior's mean."""
        centre = self.ep.prior(1).mean
        values = self.likelihood.values(self.likelihood.mean(centre.to(self.dtype))).detach()
        of_one = self.passes.by_subject(values, centre, None).precision / observation_counts(self.likelihood, values)
        return n_observations[:, None] * of_one

    def _sharpening(self, precision: Tensor) -> Tensor:
        """(B,): the log of the prior's volume over the posterior's, given data of this precision (B, (K - 1)²)."""
        a, size = self.model.concentration, len(self.model.concentration) - 1
        mean = (a / a.sum())[:-1]
        ratio = precision.detach().unflatten(1, (size, size)) @ ((mean.diag() - mean.outer(mean)) / (a.sum() + 1))
        return log_determinant(ratio + torch.ones_like(mean).diag()) / 2


def prior_moments(state: State, logits: Tensor) -> tuple[Tensor, Tensor]:
    """`Posteriors.moments` of subjects of whom only the `logits` (B, K) are known. That takes no likelihood."""
    places = state["points"]
    masses = below_top(torch.addmm(state["log_masses"], logits, places.T))[0].softmax(1)
    return _from_second_moments((masses @ outer(places)).unflatten(1, 2 * places.shape[1:]))


def for_log_prob(parameters: Parameters, family: Family, dtype: torch.dtype) -> Posteriors:
    on_points = parameters.choices["quadrature"] or parameters.choices.get("points_suffice", False)
    return Posteriors(parameters, family, dtype, on_points=on_points)


def points_suffice(data: Observations, estimate: Estimate, family: Family) -> bool:
    """Whether `log_prob` should take the points for every subject, though the fit ended with EP.

    It should if the posteriors are too wide for a Gaussian, and each covers several points.
    """
    parameters, variances = estimate.parameters, estimate.per_subject["covariance"].diagonal(dim1=1, dim2=2)
    variance = data.subjects.mean(variances.sum(1))
    if parameters.choices["quadrature"] or not are_wide(variance, parameters.state["concentration"]):
        return False
    some = data.sample(tuning.COARSENESS_SAMPLE, seed=0)[1]
    coarseness = variances.new_zeros(some.subjects.n)

    def of_rows(own: Parameters, *rows: Tensor) -> Tensor:
        return Posteriors(own, family, data.responses.matrix.dtype, on_points=True).coarseness(*rows)

    for rows, responses, covariates in some.batches(family.keeps_sparse, variances.shape[1]):
        coarseness[rows] = parameters.by_batch(some.responses.known.batch_of(rows), of_rows, responses, covariates)
    return float(some.subjects.mean(coarseness)) < tuning.COARSEST_LIKELIHOOD


def log_likelihood(data: Observations, estimate: Estimate, family: Family, codebook: Encoder | None = None) -> float:
    """The weighted sum of the fitted subjects' `log_prob`. With a `codebook`, a density is in the data's own units.

    A labelled subject has the likelihood at its vertex.
    """
    known, parameters, dtype = data.responses.known, estimate.parameters, data.responses.matrix.dtype
    shared, total = for_log_prob(parameters, family, dtype), data.subjects.zeros(1)
    weights = data.subjects.row_weights(torch.float64)

    def of_rows(own: Parameters, responses: Tensor, covariates: Tensor | None, mean: Tensor, labels: Any) -> Tensor:
        posteriors = shared if own is parameters else for_log_prob(own, family, dtype)
        if labels is None:
            return posteriors.log_prob(responses, covariates, mean=mean)
        inside = mean.where(labels[:, None] < 0, 1 / mean.shape[1])
        return posteriors.log_prob(responses, covariates, mean=inside).where(labels < 0, posteriors.at(responses, mean))

    for rows, responses, covariates in data.batches(family.keeps_sparse, len(estimate.memberships)):
        mean, labels = estimate.memberships.T[rows], None if known.labels is None else known.labels[rows]
        logs = parameters.by_batch(known.batch_of(rows), of_rows, responses, covariates, mean, labels)
        logs = logs if codebook is None else codebook.density_in_own_units(logs, responses)
        total += weights[rows] @ logs.double().where(weights[rows] > 0, 0)
    return float(data.subjects.all_sum(total))


def _from_second_moments(second: Tensor) -> tuple[Tensor, Tensor]:
    """E[ππᵀ] (B, K, K) gives the mean too, since the memberships sum to 1."""
    mean = second.sum(2)
    return mean, second - mean[:, :, None] * mean[:, None]
