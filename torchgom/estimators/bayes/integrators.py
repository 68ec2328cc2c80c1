"""The E-step under L-BFGS: the subjects' log marginal likelihood and its gradient, by quadrature or by EP."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom.encoding.known import Known
from torchgom.estimators.bayes.covariates import Evidence
from torchgom.estimators.bayes.population import Model, are_wide, first_posterior
from torchgom.estimators.bayes.propagation import DirichletEP, EPPosterior
from torchgom.estimators.bayes.quadratic import Passes, Quadratic
from torchgom.estimators.bayes.quadrature import (
    Points,
    most_points,
    natural_table,
    prior_tables,
    statistics,
    unnormalised,
)
from torchgom.estimators.covariate_scores import CovariateScores
from torchgom.families.likelihood import Likelihood, Schedule
from torchgom.linalg.devices import resident_bytes
from torchgom.linalg.matrix import DataMatrix, outer
from torchgom.linalg.sparse import Compressed, spare_lanes
from torchgom.linalg.subjects import sample


class Batch(NamedTuple):
    rows: slice
    entries: Tensor
    """(B, L) values, or (B, M·L) statistics."""
    sparse: tuple[Compressed, Compressed] | None
    """In place of statistics that are mostly zero: their rows and their columns."""
    n_observations: Tensor
    weights: Tensor
    influence: Tensor
    """(B, 1) each. The last is the observations times the subject's own weight, which the bias correction follows."""

    def add_product(self, start: Tensor, table: Tensor) -> Tensor:
        """start + statistics @ table."""
        return (
            torch.addmm(start, self.entries, table) if self.sparse is None else self.sparse[0].times(table).add_(start)
        )

    def accumulate(self, total: Tensor, table: Tensor) -> Tensor:
        """Add statisticsᵀ @ table to `total`."""
        return total.addmm_(self.entries.T, table) if self.sparse is None else total.add_(self.sparse[1].times(table))


class Batches:
    """The subjects' data in the form that a likelihood takes. They are kept in memory if they are small."""

    def __init__(self, responses: DataMatrix, likelihood: Likelihood, scores: CovariateScores, known: Known) -> None:
        """Only the form of `likelihood` matters, and not its parameters."""
        self.responses, self.likelihood, self.scores, self.known = responses, likelihood, scores, known
        self.unlabelled = known.unlabelled(responses.subjects)
        """The weights of the subjects whose memberships are integrated out."""
        self.subjects, self.dtype, self.values = responses.subjects, responses.dtype, likelihood.value_matrix(responses)
        self.n_observations, totals = self.subjects.empty(self.subjects.n, 1, dtype=self.dtype), []
        for rows, values in self.values.blocks():
            self.n_observations[rows] = likelihood.observations(values).sum(1, keepdim=True)
            totals.append((self.subjects.row_weights(self.dtype, rows) @ statistics(likelihood, values)).double())
        self.totals = self.subjects.all_sum(torch.stack(totals).sum(0))
        """(M·L,): the weighted sums of the statistics."""
        self.pure: Tensor | None = None
        """(K, M·L): the same sums over this process's subjects of each label."""
        if known.labels is not None:
            indicators = self.subjects.weigh(known.indicators(likelihood.coefficients.shape[1], self.dtype).T)
            sums = [(indicators[:, rows] @ statistics(likelihood, x)).double() for rows, x in self.values.blocks()]
            self.pure = torch.stack(sums).sum(0)
        self._filled = float(self.n_observations.sum()) / max(1, self.subjects.n * len(self.totals))
        self._kept: dict[tuple[int, bool], list[Batch]] = {}

    def sample(self, size: int) -> "Batches":
        rows, subjects = sample(self.subjects, size, seed=0)
        return Batches(
            self.responses.take(rows, subjects), self.likelihood, self.scores.rows(rows), self.known.take(rows)
        )

    def each(self, width: int, as_statistics: bool) -> Iterable[Batch]:
        """For work that takes `width` numbers a subject."""
        if (key := (width, as_statistics)) in self._kept:
            return self._kept[key]
        subjects, n_cols = self.subjects, len(self.totals) if as_statistics else self.values.n_cols
        sparse = as_statistics and subjects.device.type == "cpu" and self._filled < tuning.SPARSE_ANSWERS
        chunks = subjects.chunks(max(width, n_cols), least=min(1024, max(128, 1_100_000 // width)))
        if subjects.n * n_cols * self.dtype.itemsize * (8 * self._filled if sparse else 1) > 4 * resident_bytes(
            subjects.device
        ):
            return (self._batch(rows, as_statistics, False) for rows in chunks)
        self._kept = {key: [self._batch(rows, as_statistics, sparse) for rows in chunks]}
        return self._kept[key]

    def _batch(self, rows: slice, as_statistics: bool, sparse: bool) -> Batch:
        entries, weights = self.values.block(rows), self.unlabelled.row_weights(self.dtype, rows)[:, None]
        entries = statistics(self.likelihood, entries) if as_statistics else entries
        counts, compressed = self.n_observations[rows], None
        if sparse:
            by_row = Compressed.from_dense(entries)
            entries, compressed = entries[:0].clone(), (by_row, by_row.transposed())
        return Batch(rows, entries, compressed, counts, weights, self.subjects.own(counts, rows))


class Integral(NamedTuple):
    value: Tensor
    """The weighted sum of the subjects' log integrals. It is NaN where only its gradient is known."""
    gradients: list[tuple[Tensor, Tensor]]
    """Tensors that were computed from the model, each with the value's gradient in it."""
    moments: Tensor
    """(K, K): the sum over observations of E[π]E[π]ᵀ."""

    def with_its_gradient(self) -> Tensor:
        """The value, as a differentiable function of the model."""
        linear = torch.stack(
            [tensor.flatten() @ gradient.flatten().to(tensor) for tensor, gradient in self.gradients]
        ).sum()
        return self.value + (linear - linear.detach())


class Integrator(ABC):
    """Sums over this process's subjects."""

    is_exact = True
    """Whether its gradients in a and in the likelihood agree so well that they cancel along the flat directions."""

    @abstractmethod
    def log_marginal(self, model: Model, data: Batches, evidence: Evidence, discount: float) -> Integral:
        """The log integral of the covariates alone is taken off `discount` times."""

    @abstractmethod
    def subject_gradients(self, model: Model, data: Batches) -> Iterator[tuple[slice, Tensor]]:
        """By batch, (B, K + 1, K): each subject's gradient in T, where the likelihood reads Tπ for π, then in log a."""

    def successor(self, concentration: Tensor, shuns_ep: bool = False) -> "Integrator | None":
        """A better one, if the last `log_marginal` showed the need. With `shuns_ep`, coarser points will do."""
        return None

    def keep_points(self) -> None:  # noqa: B027
        """Draw none again merely because the concentration has moved."""

    def forget(self) -> None:  # noqa: B027
        """The model has leapt, so what was kept of the posteriors is no longer a start."""


class Quadrature(Integrator):
    """It is exact for posteriors of any shape, which is what lets a short test teach the concentration."""

    def __init__(self, points: Points, n_subjects: int | None = None, *, is_rough: bool = False) -> None:
        """Without `n_subjects`, the points stay as they are. Fewer will do while the fit `is_rough`."""
        self.points, self.n_subjects, self.is_rough, self.coarseness = points, n_subjects, is_rough, 0.0
        self.n_statistics, self._drawn_at = 1, points.concentration.log().tolist()
        self._reach = tuning.REDRAW_DISTANCE
        self.places = torch.cat([points.places, points.places[: spare_lanes(len(points.places), points.places)]])
        """With as many more of no mass as make sparse products quickest."""

    def successor(self, concentration: Tensor, shuns_ep: bool = False) -> Integrator | None:
        if self.n_subjects is None:
            return None
        count, most = len(self.points.logs), most_points(len(concentration), self.n_subjects, self.n_statistics)
        if count * self.coarseness > most * tuning.COARSEST * (2 if shuns_ep else 1):
            return Propagation()
        wanted = count * self.coarseness / tuning.COARSEST * max(1, (len(concentration) - 1) / 2)
        wanted /= tuning.ROUGH_POINTS if self.is_rough else 1
        wanted = count if wanted <= count else min(most, 2 ** math.ceil(math.log2(wanted)))
        if wanted == count and self._distance(concentration) < self._reach:
            return None
        return Quadrature(
            Points.draw(concentration.to(self.places.device), wanted), self.n_subjects, is_rough=self.is_rough
        )

    def keep_points(self) -> None:
        self._reach = math.inf

    def _distance(self, concentration: Tensor) -> float:
        """Of log a, from that of the points."""
        return math.dist(concentration.log().tolist(), self._drawn_at)

    def log_marginal(self, model: Model, data: Batches, evidence: Evidence, discount: float) -> Integral:
        with torch.enable_grad():
            tables = self._tables(model, data, evidence)
        (natural, by_subject, by_point), gradients = tables, [torch.zeros_like(table) for table in tables]
        places, (total, coarseness) = self.places.to(data.dtype), data.subjects.zeros(2, 1)
        correction, across, moments = model.bias_correction.to(places), places.T.contiguous(), 0 * model.bias_correction
        for batch in data.each(len(places), as_statistics=True):
            prior = by_subject[batch.rows] @ by_point
            masses, sums, logs = unnormalised(batch.add_product(prior, natural))
            mean = masses @ places / sums
            moments += (batch.weights * batch.n_observations * mean).T @ mean
            # One over the effective number of points.
            coarseness += (torch.linalg.vector_norm(masses, dim=1) / sums[:, 0]).square() @ batch.weights
            # The penalty depends on the mean, which a point's log mass moves by its mass times its distance from it.
            tilt = batch.influence * mean @ correction
            masses *= (1 - tilt + (tilt * mean).sum(1, keepdim=True)) * (batch.weights / sums) @ across
            batch.accumulate(gradients[0], masses)
            if discount:
                alone, sums, logs_alone = unnormalised(prior)
                masses.addcmul_(alone, batch.weights / sums, value=-discount)
                logs -= discount * logs_alone
            total += (batch.weights * logs).sum()
            gradients[1][batch.rows] = masses @ by_point.T
            gradients[2].addmm_(by_subject[batch.rows].T, masses)
        self.n_statistics = len(natural)
        self.coarseness = float(data.subjects.all_sum(coarseness)) / data.subjects.total
        if data.subjects.own_weights is not None:  # the bias correction is then no function's gradient
            total += torch.nan
        return Integral(total[0], list(zip(tables, gradients, strict=True)), moments)

    def subject_gradients(self, model: Model, data: Batches) -> Iterator[tuple[slice, Tensor]]:
        places, evidence = self.places.to(data.dtype), model.covariates.evidence(data.scores)
        natural, by_subject, by_point = self._tables(model, data, evidence)
        likelihood, loadings, k = model.likelihood.to(data.dtype), model.covariates.loadings.to(places), places.shape[1]
        with torch.enable_grad():
            eta = (places @ likelihood.coefficients.T).requires_grad_()
            terms = likelihood.natural_parameters(eta)
            by_eta = [torch.autograd.grad((term + 0 * eta).sum(), eta, retain_graph=True)[0].T for term in terms]
        by_membership = torch.cat(by_eta) * likelihood.coefficients.repeat(len(terms), 1).T[..., None]
        logs = self.points.logs - self.points.log_masses(model.concentration, 1)[:-k].softmax(0) @ self.points.logs
        logs, zero = (logs * model.concentration).to(places), places.new_zeros(())
        for batch in data.each(len(places), as_statistics=True):
            masses, sums, _ = unnormalised(batch.add_product(by_subject[batch.rows] @ by_point, natural))
            second, (natural_mean, precision) = (
                (masses @ outer(places)).unflatten(1, (k, k)),
                evidence.rows(batch.rows),
            )
            residuals = natural_mean[..., None] * second.sum(1, keepdim=True) - precision[..., None] * (
                loadings @ second
            )
            moved = torch.stack([(batch.add_product(zero, x) * masses) @ places for x in by_membership], dim=1)
            own = torch.cat([moved + loadings.T @ residuals, (masses[:, : len(logs)] @ logs)[:, None]], dim=1)
            yield batch.rows, own / sums[..., None]

    def _tables(self, model: Model, data: Batches, evidence: Evidence) -> list[Tensor]:
        places = self.places.to(data.dtype)
        log_masses = self.points.log_masses(model.concentration, data.subjects.total)
        if spare := len(places) - len(log_masses):
            log_masses = pad(log_masses, (0, spare), value=-1e9)
        return [natural_table(model.likelihood, places), *prior_tables(model.covariates, evidence, places, log_masses)]


class Propagation(Integrator):
    """Keeps each batch's posteriors, which a small change in the model leaves nearly right."""

    def __init__(self) -> None:
        self.kept: dict[tuple[int, bool], EPPosterior] = {}
        self.data: Batches | None = None

    def forget(self) -> None:
        self.kept = {}

    def log_marginal(self, model: Model, data: Batches, evidence: Evidence, discount: float) -> Integral:
        subjects, dtype, k, is_first = data.subjects, data.dtype, len(model.concentration), self.data is None
        ep, passes = DirichletEP(model.concentration), Passes(model.likelihood, dtype)
        gradients: dict[str, Tensor] = {}
        by_concentration, moments, variance = 0 * model.concentration, 0 * model.bias_correction, subjects.zeros(1)
        second = subjects.zeros(subjects.n, k, k, dtype=dtype)
        for batch in data.each(4 * k * k, as_statistics=False):
            for alone, weights in [(False, batch.weights), (True, -discount * batch.weights)][: 2 if discount else 1]:
                posterior = self._posterior(model, ep, passes, data, batch, evidence, alone)
                mean, covariance = posterior.memberships.to(dtype), ep.covariance(posterior).to(dtype)
                by_concentration += (weights * ep.concentration_gradient(*ep.cavity(posterior))).sum(0)
                second[batch.rows] += weights[..., None] * (covariance + mean[:, :, None] * mean[:, None])
                if not alone:
                    moments += (weights * batch.n_observations * mean).T @ mean
                    variance += (weights * covariance.diagonal(dim1=1, dim2=2)).sum()
                    own = passes.gradients(batch.entries, mean, posterior.covariance, weights[:, 0])
                    gradients = {name: gradient.double() + gradients.get(name, 0) for name, gradient in own.items()}
        if is_first:
            self.is_exact = not are_wide(subjects.all_sum(variance) / subjects.total, model.concentration)
        with torch.enable_grad():
            loadings = model.covariates.loadings.to(dtype)
            pairs = [(getattr(model.likelihood, name), gradient) for name, gradient in gradients.items()]
            pairs += [(model.concentration, by_concentration), (evidence.natural_mean @ loadings, second.sum(2))]
            pairs += [(evidence.precision @ outer(loadings), -second.flatten(1) / 2)]
        return Integral(variance[0] + torch.nan, pairs, moments)

    def subject_gradients(self, model: Model, data: Batches) -> Iterator[tuple[slice, Tensor]]:
        ep, passes = DirichletEP(model.concentration), Passes(model.likelihood, data.dtype)
        evidence = model.covariates.evidence(data.scores)
        for batch in data.each(4 * len(model.concentration) ** 2, as_statistics=False):
            posterior = self._posterior(model, ep, passes, data, batch, evidence, False)
            given = model.covariates.quadratic(evidence.rows(batch.rows))
            approximate = model.approximation(passes, batch.entries, batch.influence[:, 0], given)
            quadratic = approximate(posterior.memberships, posterior.covariance)
            yield batch.rows, with_last_row(ep.subject_gradients(posterior, quadratic))

    def _posterior(
        self,
        model: Model,
        ep: DirichletEP,
        passes: Passes,
        data: Batches,
        batch: Batch,
        evidence: Evidence,
        alone: bool,
    ) -> EPPosterior:
        """Given the covariates `alone`, or the responses too."""
        if data is not self.data:
            self.kept, self.data = {}, data
        key, given = (batch.rows.start, alone), model.covariates.quadratic(evidence.rows(batch.rows))
        schedule, start = model.likelihood.schedule, self.kept.get(key)
        if start is None:
            start = ep.prior(len(batch.entries)) if alone else first_posterior(ep, passes, batch.entries)
        else:
            sweeps = tuning.WARM_SWEEPS // (1 if self.is_exact else 2)  # the lag is then less than EP's own error
            n_passes = max(2, sweeps // schedule.sweeps)
            schedule = schedule._replace(passes=n_passes, sweeps=sweeps // n_passes, em_steps=0)
        if alone:
            self.kept[key] = ep.settle(start, given, schedule.passes * schedule.sweeps)
        else:
            approximate = model.approximation(passes, batch.entries, batch.influence[:, 0], given)
            self.kept[key] = ep.propagate(start, approximate, schedule)
        return self.kept[key]


def with_labelled(integral: Integral, model: Model, data: Batches, evidence: Evidence, discount: float) -> Integral:
    """With the labelled subjects added. They take no integral: each has its log likelihood at its vertex."""
    if data.pure is None:
        return integral
    vertices = torch.ones_like(model.concentration).diag()
    by_label = data.subjects.weigh(data.known.indicators(len(vertices), data.dtype).T)
    with torch.enable_grad():
        by_subject, by_vertex = prior_tables(model.covariates, evidence, vertices.to(data.dtype), 0 * vertices[0])
        value = (data.pure.T * natural_table(model.likelihood, vertices)).sum()
        value = value + (1 - discount) * (by_label @ by_subject * by_vertex.T).sum(dtype=torch.float64)
    moments = integral.moments + (by_label @ data.n_observations[:, 0]).diag()
    return Integral(integral.value + value.detach(), [*integral.gradients, (value, torch.ones_like(value))], moments)


def subject_quadratics(model: Model, data: Batches, *, with_covariates: bool) -> Quadratic:
    """Every subject's log likelihood near its posterior mean, in float64."""
    ep, passes, parts = DirichletEP(model.concentration), Passes(model.likelihood, data.dtype), []
    evidence = model.covariates.evidence(data.scores)
    for rows in data.subjects.chunks(max(data.values.n_cols, 4 * len(model.concentration) ** 2), least=1024):
        values, given = data.values.block(rows), model.covariates.quadratic(evidence.rows(rows))
        given = Quadratic(*(part * with_covariates for part in given))
        approximate = model.approximation(passes, values, 0 * data.n_observations[rows, 0], given)
        posterior = ep.propagate(ep.prior(len(values)), approximate, Schedule(*tuning.ROUGH_SCHEDULE))
        parts.append(approximate(posterior.memberships, posterior.covariance))
    return Quadratic(*map(torch.cat, zip(*parts, strict=True)))


def with_last_row(gradients: Tensor) -> Tensor:
    """`DirichletEP.subject_gradients` as `Integrator.subject_gradients`. T's last row is fixed by the others."""
    return torch.cat([gradients[:, :-1], 0 * gradients[:, -1:], gradients[:, -1:]], dim=1)
