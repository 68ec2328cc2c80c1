"""Posteriors as weights on points that all subjects share. It is exact for wide posteriors of any shape."""

import math

import torch
from torch import Tensor

from torchgom.estimators.bayes.categorical.answers import Answers
from torchgom.estimators.bayes.categorical.integrator import Integrator, Model
from torchgom.estimators.bayes.categorical.points import Points
from torchgom.estimators.bayes.categorical.propagation import Propagation
from torchgom.estimators.bayes.covariates.summaries import Measures
from torchgom.estimators.method import State
from torchgom.linalg.compressed import product
from torchgom.linalg.matrix import outer
from torchgom.linalg.subjects import CELLS

_STRAYED = 0.6
"""The points are drawn again once log a is this far from theirs, before their masses grow uneven."""
_COARSEST = 0.08
"""The most that the points may add to a posterior mean's squared error, as a share of it, were they random.

They are evenly spread, so in two dimensions they add far less. With more dimensions, the aim is lowered in proportion.
"""
_MOST_POINTS = 1024
"""Past this, propagation is the quicker. Few subjects with many profiles can afford four times as many."""


def _tables(
    model: Model, pull: Tensor, weight: Tensor, places: Tensor, log_masses: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The levels' log probabilities (L, S), and (B, 2T + 1) and (2T + 1, S), whose product is the rest of the logs."""
    means = model.covariates.loadings.to(places.dtype) @ places.T
    by_point = torch.cat([means, -means.square() / 2, log_masses.to(means)[None]])
    return model.curves.log_probs(places), torch.cat([pull, weight, pull.new_ones(pull.shape[0], 1)], dim=1), by_point


def _times(rows: Tensor, table: Tensor) -> Tensor:
    """For dense or sparse rows. A CPU's sparse product is quick only in float32."""
    return rows @ table if rows.layout == torch.strided else product(rows, table.float()).to(table)


def _added(start: Tensor, rows: Tensor, table: Tensor) -> Tensor:
    return torch.addmm(start, rows, table) if rows.layout == torch.strided else _times(rows, table).add_(start)


def _unnormalised(logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Overwrite (B, S) logs with weights. Returns those, their totals, and the log of the totals' true size."""
    top = logs.amax(1, keepdim=True)
    weights = logs.sub_(top).clamp_(min=-30).exp_()  # smaller numbers make products slow
    totals = weights.sum(1, keepdim=True)
    return weights, totals, top.double() + totals.log()


class Quadrature(Integrator):
    def __init__(self, points: Points, n_subjects: int | None = None) -> None:
        """Without `n_subjects`, the points stay as they are."""
        self.points, self.n_subjects, self.coarseness = points, n_subjects, 0.0

    def width(self, k: int) -> int:
        return len(self.points.places)

    def successor(self, concentration: Tensor) -> Integrator | None:
        if self.n_subjects is None:
            return None
        count, most = (
            len(self.points.logs),
            _MOST_POINTS * (4 if self.n_subjects <= 1024 and len(concentration) > 3 else 1),
        )
        if count * self.coarseness > most * _COARSEST:
            return Propagation()
        wanted = count * self.coarseness / _COARSEST * max(1, (len(concentration) - 1) / 2)
        wanted = count if wanted <= count else min(most, 2 ** math.ceil(math.log2(wanted)))
        if wanted == count and float((concentration / self.points.concentration).log().norm()) < _STRAYED:
            return None
        return Quadrature(Points.draw(concentration, wanted), self.n_subjects)

    def as_state(self, model: Model, n: float) -> dict[str, Tensor]:
        return self.points.as_state() | {"log_masses": self.points.log_masses(model.concentration, n)}

    def _tables(self, model: Model, answers: Answers, pull: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_masses = self.points.log_masses(model.concentration, answers.subjects.total)
        return _tables(model, pull, weight, self.points.places.to(answers.dtype), log_masses)

    def ascent(
        self, model: Model, answers: Answers, pull: Tensor, weight: Tensor, discount: float
    ) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            tables = self._tables(model, answers, pull, weight)
        places, (total, coarseness) = self.points.places.to(answers.dtype), answers.subjects.zeros(2, 1)
        (by_level, by_subject, by_point), slopes = tables, [torch.zeros_like(table) for table in tables]
        restraint, across, moments = model.restraint.to(places), places.T.contiguous(), 0 * model.restraint
        for rows, counts, transposed, n_answers, counted in answers.batches(len(places), may_be_sparse=True):
            prior = by_subject[rows] @ by_point
            weights, totals, logs = _unnormalised(_added(prior, counts, by_level))
            mean = weights @ places / totals
            moments += (counted * n_answers * mean).T @ mean
            coarseness += (torch.linalg.vector_norm(weights, dim=1) / totals[:, 0]).square() @ counted
            # A point's log weight moves the mean by its weight times its distance from the mean.
            tilt = n_answers * mean @ restraint
            weights *= (1 - tilt + (tilt * mean).sum(1, keepdim=True)) * (counted / totals) @ across
            slopes[0] = _added(slopes[0], transposed, weights)
            if discount:
                alone, totals, own = _unnormalised(prior)
                weights.addcmul_(alone, counted / totals, value=-discount)
                logs -= discount * own
            total += (counted * logs).sum()
            slopes[1][rows] = weights @ by_point.T
            slopes[2].addmm_(by_subject[rows].T, weights)
        self.coarseness = float(answers.subjects.all_sum(coarseness)) / answers.subjects.total
        with torch.enable_grad():
            moves = [((x - x.detach()) * slope).sum() for x, slope in zip(tables, slopes, strict=True)]
            return total[0] + torch.stack(moves).sum(), moments

    def scores(self, model: Model, answers: Answers) -> Tensor:
        places, (pull, weight, _) = self.points.places.to(answers.dtype), model.covariates.evidence(answers.measures)
        by_level, by_subject, by_point = self._tables(model, answers, pull, weight)
        level_slopes = model.curves.log_slopes(places)
        loadings, k = model.covariates.loadings.to(places), places.shape[1]
        logs = self.points.logs - self.points.log_masses(model.concentration, 1)[:-k].softmax(0) @ self.points.logs
        logs, found = (logs * model.concentration).to(places), []
        for rows, counts, *_ in answers.batches(len(places), may_be_sparse=True):
            weights, totals, _ = _unnormalised(_added(by_subject[rows] @ by_point, counts, by_level))
            second = (weights @ outer(places)).unflatten(1, (k, k))
            residuals = pull[rows, :, None] * second.sum(1, keepdim=True) - weight[rows, :, None] * (loadings @ second)
            moved = torch.stack([(_times(counts, table) * weights) @ places for table in level_slopes], dim=1)
            found.append(torch.cat([moved + loadings.T @ residuals, (weights[:, :-k] @ logs)[:, None]], dim=1))
            found[-1] /= totals[..., None]
        return torch.cat(found)


def posterior(state: State, counts: Tensor, measures: Measures) -> tuple[Tensor, Tensor]:
    """Means (B, K) and covariances (B, K, K)."""
    model, places = Model.of(state), state["points"].to(counts.dtype)
    by_level, by_subject, by_point = _tables(
        model, *model.covariates.evidence(measures)[:2], places, state["log_masses"]
    )
    by_level = by_level - by_level.mean(1, keepdim=True)  # to spare float32's digits
    k, squares, restraint = places.shape[1], outer(places), model.restraint.to(places)

    def second_moments(counts: Tensor, by_subject: Tensor) -> Tensor:
        logs = by_subject @ by_point + counts @ by_level
        logs = (logs - logs.detach().amax(1, keepdim=True)).clamp(min=-30)
        logs = logs - counts.sum(1, keepdim=True) * (logs.softmax(1) @ places) @ restraint @ places.T
        return logs.softmax(1) @ squares

    if torch.compiler.is_compiling():
        second = second_moments(counts, by_subject)
    else:
        step = max(256, CELLS.get(counts.device.type, CELLS["cpu"]) // len(places))
        second = torch.cat(list(map(second_moments, counts.split(step), by_subject.split(step))))
    mean = second.unflatten(1, (k, k)).sum(2)
    return mean, (second - outer(mean)).unflatten(1, (k, k))
