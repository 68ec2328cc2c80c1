"""Variational EM for a Θ with too many rows for L-BFGS: a Newton step for each row, and EP for each subject, in turn.

Replacing Θ by ΘT, where the columns of T sum to 1, moves the simplex's vertices and changes the likelihood only through
the prior on π. Alternation crawls along that ridge. Given each subject's quadratic log likelihood, T and a can be
optimised with no pass over the data.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import count
from typing import Any

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.integrators import with_last_row
from torchgom.estimators.bayes.intervals import vertex_covariance
from torchgom.estimators.bayes.population import Model, concentration_penalty, concentration_precision
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Passes, Quadratic, observation_counts
from torchgom.estimators.bayes.update import InitialValues, Update
from torchgom.estimators.estimator import Parameters
from torchgom.families.likelihood import RowPrior
from torchgom.linalg.lbfgs import LBFGS, Point
from torchgom.linalg.matrix import symmetric_inverse, symmetric_times
from torchgom.linalg.simplex import on_plane
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import Subjects

_ROOM = 1 - tuning.LEAST_CONCENTRATION


class NewtonByRow(Update):
    def __init__(self, data: Observations, initial: InitialValues, prior: RowPrior) -> None:
        self.initial, self.prior, self.subjects = initial, prior, data.subjects
        self.max_iterations, (n, k) = tuning.NEWTON_ITERATIONS, initial.memberships.shape
        self.values = initial.likelihood.value_matrix(data.responses.matrix)
        totals = data.responses.totals
        self.n_observations = observation_counts(initial.likelihood, self.values) if totals is None else totals
        self.likelihood, self.covariates = initial.likelihood, initial.covariates
        self.rows = Rows(prior, self.likelihood.with_profiles(self.likelihood.coefficients).coefficients)
        if initial.earlier is None:  # spectral memberships lie on the faces, where no Gaussian fits
            self.mean, concentration = 0.95 * initial.memberships + 0.05 / k, self.subjects.zeros(k) + 0.5
        else:
            self.mean, concentration = initial.memberships, initial.earlier.parameters.state["concentration"]
        self.simplex = VertexTransform(self.subjects, self.mean, concentration)
        self.covariance, self.origin = self.mean.new_zeros(n, k, k), self.mean
        """The second is where the next quadratics are taken: the mean, unless the family damps its moves."""
        self.leverage = 0.0
        """A subject's influence on its own memberships through Θ, over that of the other subjects."""
        self.correction: Tensor | None = None
        """The running mean of R, in `_correct_bias`."""
        self.pace = 1.0
        """The share of its Newton step that Θ takes. Whole steps can swing between two values for ever."""

    def iterations(self) -> Iterator[None]:
        schedule, move = self.likelihood.schedule, torch.zeros_like(self.mean)
        for iteration in count(1):
            before = self.mean
            self._iterate()
            move, last_move = self.mean - before, move
            sizes = torch.stack([move.abs(), self.covariance.diagonal(dim1=1, dim2=2).relu().sqrt(), move * last_move])
            movement, sd, agreement = self.subjects.mean(sizes.mean(2)).tolist()
            if iteration > 3 and agreement < 0:  # the memberships swing back and forth
                schedule = schedule._replace(damping=max(tuning.LEAST_DAMPING, 0.7 * schedule.damping))
                self.pace = schedule.damping / self.likelihood.schedule.damping
            self.origin = schedule.next_origin(self.origin, self.mean, is_first=iteration == 1)
            if iteration < 3:  # so far it reflects the initial values, which a running mean would be slow to forget
                self.correction = None
            if iteration == 1 and self.prior.is_sharp(sd, move.shape[1]) and self.leverage < tuning.LIGHT_LEVERAGE:
                self.simplex.moves = self._dispersion() < tuning.OVERDISPERSED
            yield
            # The bias correction is right only to first order in the leverage.
            share_of_sd, least = self.prior.tolerance
            if iteration >= 3 and movement < (share_of_sd + self.leverage**3) * sd + self.pace * least:
                return

    def model(self) -> Model:
        """New subjects had no part in Θ, so they take no bias correction."""
        likelihood = self.likelihood.with_profiles(self.rows.item_probs)
        return Model(likelihood, self.simplex.concentration, self.covariates, 0 * self.simplex.identity)

    def posteriors(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The bias correction added no information, so the variance that it took is given back."""
        return self.mean, self.covariance.add_(self.subjects.own(self.covariance), alpha=self.leverage)

    def vertex_covariance(self) -> Tensor:
        gradients = self.simplex.subject_gradients(self.quadratic, self.mean.dtype)
        return vertex_covariance(gradients, self.subjects, self.mean.shape[1], self.subjects.total)

    def observation_counts(self) -> Tensor:
        return self.n_observations

    def saved(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return {}, {"dispersion": self.dispersion, "leverage": self.leverage}

    @cached_property
    def dispersion(self) -> float:
        """Of the finished fit."""
        return self._dispersion()

    def _dispersion(self) -> float:
        return self.prior.dispersion(self.values, self.mean, self.rows.item_probs)

    def _iterate(self) -> None:
        subjects, scores = self.subjects, self.initial.scores
        # Θ given the subjects.
        before = self.rows.item_probs
        self.rows.step(*map(subjects.all_sum, self._passes().by_row(self.values, self.origin, self.covariance)))
        self.rows.item_probs = before.lerp(self.rows.item_probs, self.pace)
        # The subjects, the vertices and a, given Θ.
        self.quadratic = self._passes().by_subject(self.values, self.origin, self.covariance[:, :-1, :-1])
        self._correct_bias(self.quadratic)
        if scores.values.shape[1]:
            self.quadratic.add_(self.covariates.to(self.mean.dtype).quadratic(self.covariates.evidence(scores)))
        if self.simplex.moves:
            change = self.simplex.optimise(self.quadratic)
            self.rows.item_probs = self.prior.step(self.rows.item_probs, self.rows.item_probs @ change)
        else:
            self.simplex.step_concentration(self.quadratic)
        self.mean = self.mean.new_empty(self.mean.shape)
        self.simplex.write_moments(self.mean, self.covariance)
        # The likelihood's other parameters and the covariates' likelihood, given the subjects.
        self.likelihood = self.model().likelihood.with_nuisance_fitted(self.values, self.mean, self.covariance)
        self.covariates = self.covariates.em_step(self.initial.maps, scores, subjects, self.mean, self.covariance)

    def _passes(self) -> Passes:
        return Passes(self.model().likelihood, self.values.dtype, sparse=isinstance(self.values, SparseMatrix))

    def _correct_bias(self, quadratic: Quadratic) -> None:
        """Θ was fitted to these very subjects, so each would seem purer than it is. Take that off their gradients.

        R is what would cancel the subjects' net gradient in T, if each observation lost πR. With far more features than
        subjects and much leverage, all of that gradient is their own influence. Otherwise about half of it is the
        data's, and is left to move the vertices, unless T is being optimised.
        """
        subjects, mean, sizes, size = self.subjects, self.origin, self.n_observations, self.mean.shape[1] - 1
        sizes = subjects.own(sizes)
        net = subjects.zeros(size, size + 1)
        for rows in self.simplex.chunks:
            gradients = quadratic.rows(rows, mean.dtype).transform_gradient(mean[rows], self.covariance[rows])
            net += (subjects.row_weights(mean.dtype, rows) @ gradients.flatten(1)).view_as(net)
        net = subjects.all_sum(net) / subjects.total
        correction = torch.linalg.pinv(subjects.inner(mean.T * sizes, mean.T) / subjects.total, hermitian=True) @ net.T
        if self.correction is not None and not self.simplex.moves:
            correction = self.correction.lerp(correction, tuning.CORRECTION_DAMPING)
        self.correction = correction
        influence = sizes[:, None] * (mean @ correction.to(mean))
        if self.simplex.moves:
            self.leverage = 0.0
            quadratic.natural_mean.sub_(influence)
            return
        # R curves the log likelihood too. Without that, a step would overshoot where the influence outweighs the data.
        values, axes = torch.linalg.eigh((on_plane(correction.T) + on_plane(correction.T).T) / 2)
        curvature = axes * values.relu() @ axes.T
        usual = torch.linalg.pinv(subjects.mean(quadratic.precision.T).view(size, size), hermitian=True)
        leverage, width = float((usual @ curvature).trace() * subjects.mean(sizes) / size), self.values.n_cols
        share = 0.5 + 0.5 * width / (width + 4 * subjects.total) * min(1.0, leverage / (2 * tuning.LIGHT_LEVERAGE))
        self.leverage, precision = share * leverage, sizes[:, None] * (share * curvature).flatten().to(mean)
        quadratic.add_(Quadratic.at(mean, -share * influence, precision))


class Rows:
    """Θ, under a prior whose strength is learned for each row. Most features hardly differ between profiles."""

    def __init__(self, prior: RowPrior, item_probs: Tensor) -> None:
        self.prior, k = prior, item_probs.shape[1]
        self.item_probs = prior.step(item_probs, 0 * item_probs)
        deviance = self._deviance()
        self.usual = ((k - 1) / deviance.mean().clamp(min=1e-12)).clamp(*tuning.STRENGTHS)
        self.strengths = self._strengths(k - 1 + 0 * deviance, deviance)

    def step(self, gradient: Tensor, curvature: Tensor) -> None:
        """Renew Θ and the strengths in turn, from the data's gradient (D, K) and curvature (D, K, K) at Θ."""
        origin = self.item_probs
        for _ in range(tuning.STRENGTH_ROUNDS):
            before = self.usual
            self._round(gradient - symmetric_times(curvature, (self.item_probs - origin).to(curvature)), curvature)
            if float((self.usual / before).log().abs()) < tuning.STRENGTH_TOLERANCE:
                break

    def _round(self, gradient: Tensor, curvature: Tensor) -> None:
        old, k = self.item_probs, self.item_probs.shape[1]
        _, of_prior, precision = (self.strengths[:, None] * part for part in self.prior.divergence(old))
        total = curvature.clone()
        total.diagonal(dim1=1, dim2=2).add_(precision)
        covariance, gradient = symmetric_inverse(total), self.prior.along_constraint(old, gradient - of_prior)
        self.item_probs = self.prior.step(old, symmetric_times(covariance, gradient.to(covariance)).double())

        # MacKay's update: a strength is the degrees of freedom that the data settle, over the deviance. The prior's
        # centre took up to one of them.
        settled = k - (covariance.diagonal(dim1=1, dim2=2) * precision).sum(1)
        dof, deviance = (settled - 1 + precision.sum(1) / total.sum((1, 2))).relu(), self._deviance()
        ratio = dof.sum() / (self.strengths @ deviance).clamp(min=1e-12)
        self.usual = (self.usual * ratio.clamp(0.25, 4)).clamp(*tuning.STRENGTHS)
        self.strengths = self._strengths(dof, deviance)

    def _deviance(self) -> Tensor:
        return 2 * self.prior.divergence(self.item_probs)[0].sum(1)

    def _strengths(self, dof: Tensor, deviance: Tensor) -> Tensor:
        """Their posterior means, under a gamma distribution about the usual strength."""
        return ((tuning.STRENGTH_DOF + dof) / (tuning.STRENGTH_DOF / self.usual + deviance)).clamp(*tuning.STRENGTHS)


class VertexTransform:
    """T = I + E and the concentration a, with the subjects' EP posteriors under them, by chunk.

    a stays below 1. Above that, the prior would gain without end by a wider simplex around the same subjects.
    """

    def __init__(self, subjects: Subjects, memberships: Tensor, concentration: Tensor) -> None:
        self.subjects, self.k, self.optimiser = subjects, len(concentration), LBFGS()
        self.moves, self.is_new = False, True
        """Whether T is learned too, and whether the sites are still a guess."""
        self._move_to(((concentration - tuning.LEAST_CONCENTRATION) / _ROOM).logit(1e-3))
        self.chunks = list(subjects.chunks(self.k**2, least=256))
        self.identity = torch.ones_like(concentration).diag()
        self.step_limit = torch.cat([0 * self.identity[1:] + tuning.VERTEX_STEP, 0 * self.identity[:1] + 1]).flatten()
        self.posteriors = [self.ep.near(memberships[rows].double().clamp(min=1e-4)) for rows in self.chunks]

    @property
    def concentration(self) -> Tensor:
        return self.ep.concentration

    def _move_to(self, log_odds: Tensor) -> None:
        self.log_odds, self.ep = log_odds, DirichletEP(_concentration(log_odds))

    def write_moments(self, mean: Tensor, covariance: Tensor) -> None:
        """Into (N, K) and (N, K, K)."""
        for rows, own in zip(self.chunks, self.posteriors, strict=True):
            mean[rows] = own.memberships
            covariance[rows] = self.ep.covariance(own._replace(covariance=own.covariance.to(covariance.dtype)))

    def step_concentration(self, quadratic: Quadratic) -> None:
        """A step of Fisher scoring in log a, and then a sweep of EP. It is added to the log odds, which shortens it."""
        ep, chunks = self.ep, list(enumerate(self.chunks))
        for at, rows in chunks:
            self.posteriors[at] = ep.settle(self.posteriors[at], quadratic.rows(rows, torch.float64), int(self.is_new))
        by_chunk = (ep.concentration * ep.concentration_gradient(*ep.cavity(own)) for own in self.posteriors)
        gradients = torch.cat(list(by_chunk)).T
        mean, n = self.subjects.mean(gradients), self.subjects.total
        information = self.subjects.inner(gradients, gradients) - n * mean.outer(mean)
        information += concentration_precision(self.identity)
        step = torch.linalg.solve_ex(information, n * mean - _penalty_gradient(ep.concentration)).result
        self._move_to(self.log_odds + step / (step.abs().max() / tuning.LONGEST_STEP).clamp(min=1))
        for at, rows in chunks:
            self.posteriors[at] = self.ep.sweep(self.posteriors[at], quadratic.rows(rows, torch.float64), 0)
        self.is_new = False

    def optimise(self, quadratic: Quadratic) -> Tensor:
        """A few steps of L-BFGS in T and a, which renew the posteriors too. Returns E."""
        point = self._point(quadratic, None, torch.cat([0 * self.identity[1:], self.log_odds[None]]).flatten())
        for _ in range(tuning.VERTEX_STEPS):
            point, decrease = self.optimiser.step(partial(self._point, quadratic, point.precondition), point)
            if decrease * self.subjects.total < tuning.TOLERANCE / 5:
                break
        change, log_odds = self._unpacked(point.position)
        self._move_to(log_odds)
        return change

    def subject_gradients(self, quadratic: Quadratic, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """As `Integrator.subject_gradients`."""
        for rows, own in zip(self.chunks, self.posteriors, strict=True):
            yield rows, with_last_row(self.ep.subject_gradients(own, quadratic.rows(rows, torch.float64)).to(dtype))

    def _point(self, quadratic: Quadratic, precondition: Callable[[Tensor], Tensor] | None, position: Tensor) -> Point:
        """`position` holds the first K - 1 rows of E, and then the log odds of a.

        Without a preconditioner, one is made from the outer products of the subjects' gradients.
        """
        subjects, k, n = self.subjects, self.k, self.subjects.total
        change, log_odds = self._unpacked(position)
        ep = DirichletEP(_concentration(log_odds))
        transform, gradient, information = self.identity + change, subjects.zeros(k * k), subjects.zeros(k * k, k * k)
        for at, rows in enumerate(self.chunks):
            own = quadratic.rows(rows, torch.float64)
            self.posteriors[at] = ep.settle(self.posteriors[at], own.transformed(transform), 2 if precondition else 4)
            gradients = ep.subject_gradients(self.posteriors[at], own, transform).flatten(1)
            weighted = subjects.weigh(gradients.T, rows)
            gradient += weighted.sum(1)
            if precondition is None:
                information += weighted @ gradients
        gradient = subjects.all_sum(gradient).view(k, k)
        gradient[-1] -= _penalty_gradient(ep.concentration)
        gradient[-1] *= _ROOM * log_odds.sigmoid() * (-log_odds).sigmoid() / ep.concentration
        gradient[:-1] -= tuning.VERTEX_PENALTY * n * (change[:-1] - change[-1])
        if precondition is None:
            on_change = tuning.VERTEX_PENALTY * n * torch.kron(self.identity[1:, 1:] + 1, self.identity)
            of_prior = torch.block_diag(on_change, concentration_precision(self.identity))
            precondition = (torch.linalg.inv_ex(subjects.all_sum(information) + of_prior).inverse * n).mv
        return Point(position, -gradient.flatten() / n, precondition, step_limit=self.step_limit)

    def _unpacked(self, position: Tensor) -> tuple[Tensor, Tensor]:
        free, log_odds = position.view(self.k, self.k).split(self.k - 1)
        return torch.cat([free, -free.sum(0, keepdim=True)]), log_odds[0]


def _concentration(log_odds: Tensor) -> Tensor:
    return tuning.LEAST_CONCENTRATION + _ROOM * log_odds.sigmoid()


@torch.enable_grad()
def _penalty_gradient(concentration: Tensor) -> Tensor:
    """In log a."""
    logs = concentration.log().requires_grad_()
    return torch.autograd.grad(concentration_penalty(logs), logs)[0]
