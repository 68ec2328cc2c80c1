"""Variational EM for a Θ with too many rows for L-BFGS: a Newton step for each row, and EP for each subject, in turn.

Replacing Θ by ΘT, where the columns of T sum to 1, moves the simplex's vertices and changes the likelihood only through
the prior on π. Alternation crawls along that ridge. Given each subject's quadratic log likelihood, T and a can be
optimised with no pass over the data.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.integrators import with_last_row
from torchgom.estimators.bayes.intervals import with_vertex_uncertainty
from torchgom.estimators.bayes.population import Model, concentration_penalty, concentration_precision
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Passes, Quadratic, observation_counts
from torchgom.estimators.bayes.update import InitialValues, Update
from torchgom.estimators.estimator import Parameters
from torchgom.families.likelihood import RowPrior
from torchgom.linalg.lbfgs import LBFGS, Point
from torchgom.linalg.matrix import symmetric_inverse
from torchgom.linalg.simplex import on_plane
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import Subjects


class NewtonByRow(Update):
    def __init__(self, data: Observations, initial: InitialValues, prior: RowPrior) -> None:
        self.initial, self.prior, self.subjects = initial, prior, data.subjects
        self.max_iterations, (n, k) = tuning.NEWTON_ITERATIONS, initial.memberships.shape
        self.values = initial.likelihood.value_matrix(data.responses.matrix)
        self.n_observations = data.responses.totals
        if self.n_observations is None:
            self.n_observations = observation_counts(initial.likelihood, self.values)
        self.likelihood, self.covariates = initial.likelihood, initial.covariates
        self.rows = Rows(prior, self.likelihood.with_profiles(self.likelihood.coefficients).coefficients)
        if initial.earlier is None:  # spectral memberships lie on the faces, where no Gaussian fits
            self.mean, concentration = 0.95 * initial.memberships + 0.05 / k, self.subjects.zeros(k) + 0.5
        else:
            self.mean, concentration = initial.memberships, initial.earlier.parameters.state["concentration"]
        self.simplex = VertexTransform(self.subjects, self.mean, concentration)
        self.covariance, self.whole = self.mean.new_zeros(n, (k - 1) ** 2), self.mean.new_zeros(n, k, k)
        """Of each subject's first K - 1 memberships, and of all K."""
        self.leverage = 0.0
        """A subject's influence on its own memberships through Θ, over that of the other subjects."""

    def iterations(self) -> Iterator[None]:
        for iteration in count(1):
            before = self.mean
            self._iterate()
            sizes = torch.stack([(self.mean - before).abs(), self.whole.diagonal(dim1=1, dim2=2).relu().sqrt()])
            movement, sd = self.subjects.mean(sizes.mean(2)).tolist()
            is_sharp = sd < tuning.SHARP_SD and self.leverage < tuning.LIGHT_LEVERAGE
            if iteration == 1 and self.prior.moves_vertices and is_sharp:
                self.simplex.release()
            yield
            # The bias correction is right only to first order in the leverage.
            if iteration >= 3 and movement < (tuning.SETTLED + self.leverage**2) * sd + self.prior.tolerance:
                return

    def model(self) -> Model:
        """New subjects had no part in Θ, so they take no bias correction."""
        likelihood = self.likelihood.with_profiles(self.rows.item_probs)
        return Model(likelihood, self.simplex.concentration, self.covariates, 0 * self.simplex.identity)

    def posteriors(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The bias correction added no information, so the variance that it took is given back."""
        return self.mean, self.whole + self.leverage * self.subjects.own(self.whole)

    def with_parameter_uncertainty(self, mean: Tensor, covariance: Tensor) -> Tensor:
        gradients = with_last_row(self.simplex.subject_gradients(self.quadratic))
        return with_vertex_uncertainty(mean, covariance, gradients, self.subjects, self.subjects.total)

    def _iterate(self) -> None:
        subjects, scores = self.subjects, self.initial.scores
        # Θ given the subjects.
        sums = self._passes().by_row(self.values, self.mean, self.covariance, self.whole)
        self.rows.step(*map(subjects.all_sum, sums))
        # The subjects, the vertices and a, given Θ.
        own = self._bias_corrected(self._passes().by_subject(self.values, self.mean, self.covariance))
        given = self.covariates.quadratic(self.covariates.evidence(scores))
        self.quadratic = own.plus(given.rows(slice(None), self.mean.dtype))
        change = self.simplex.optimise(self.quadratic)
        if self.simplex.moves:
            self.rows.item_probs = self.prior.step(self.rows.item_probs, self.rows.item_probs @ change)
        self.mean, self.covariance, self.whole = self.simplex.moments(self.mean.dtype)
        # The likelihood's other parameters and the covariates' likelihood, given the subjects.
        self.likelihood = self.model().likelihood.with_nuisance_fitted(self.values, self.mean, self.whole)
        self.covariates = self.covariates.em_step(self.initial.maps, scores, subjects, self.mean, self.whole)

    def _passes(self) -> Passes:
        return Passes(self.model().likelihood, self.values.dtype, sparse=isinstance(self.values, SparseMatrix))

    def _bias_corrected(self, quadratic: Quadratic) -> Quadratic:
        """Θ was fitted to these very subjects, so each would seem purer than it is. Take that off their gradients.

        R is what would cancel the subjects' net gradient in T, if each observation lost πR. With far more features than
        subjects and much leverage, all of that gradient is their own influence. Otherwise about half of it is the
        data's, and is left to move the vertices, unless T is being optimised.
        """
        subjects, mean, sizes, size = self.subjects, self.mean, self.n_observations, self.mean.shape[1] - 1
        assert sizes is not None
        sizes = subjects.own(sizes)
        net = subjects.mean(quadratic.transform_gradient(mean, self.whole).movedim(0, -1))
        correction = torch.linalg.pinv(subjects.inner(mean.T * sizes, mean.T) / subjects.total, hermitian=True) @ net.T
        influence = sizes[:, None] * (mean @ correction.to(mean))
        if self.simplex.moves:
            self.leverage = 0.0
            return quadratic._replace(natural_mean=quadratic.natural_mean - influence)
        # R curves the log likelihood too. Without that, a step would overshoot where the influence outweighs the data.
        values, axes = torch.linalg.eigh((on_plane(correction.T) + on_plane(correction.T).T) / 2)
        curvature = axes * values.relu() @ axes.T
        usual = torch.linalg.pinv(subjects.mean(quadratic.precision.T).view(size, size), hermitian=True)
        leverage, width = float((usual @ curvature).trace() * subjects.mean(sizes) / size), self.values.n_cols
        share = 0.5 + 0.5 * width / (width + 4 * subjects.total) * min(1.0, leverage / (2 * tuning.LIGHT_LEVERAGE))
        self.leverage, precision = share * leverage, sizes[:, None] * curvature.flatten().to(mean)
        return quadratic.plus(Quadratic.at(mean, -share * influence, share * precision))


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
            self._round(gradient - (curvature * (self.item_probs - origin)[:, None]).sum(2), curvature)
            if float((self.usual / before).log().abs()) < tuning.STRENGTH_TOLERANCE:
                break

    def _round(self, gradient: Tensor, curvature: Tensor) -> None:
        old, k = self.item_probs, self.item_probs.shape[1]
        _, of_prior, precision = (self.strengths[:, None] * part for part in self.prior.divergence(old))
        total = curvature + precision.diag_embed()
        covariance, gradient = symmetric_inverse(total), self.prior.along_constraint(old, gradient - of_prior)
        self.item_probs = self.prior.step(old, (covariance * gradient[:, None]).sum(2))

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
        self.moves = False
        """Until `release`, only a is learned."""
        self.room = 1 - tuning.LEAST_CONCENTRATION
        self.log_odds = ((concentration - tuning.LEAST_CONCENTRATION) / self.room).logit(1e-3)
        self.chunks, ep = list(subjects.chunks(self.k**2, least=256)), DirichletEP(concentration)
        self.identity = torch.ones_like(concentration).diag()
        self.step_limit = torch.cat([0 * self.identity[1:] + tuning.VERTEX_STEP, 0 * self.identity[:1] + 1]).flatten()
        self.posteriors = [ep.prior(len(x))._replace(mean=x.double()) for x in (memberships[at] for at in self.chunks)]

    def release(self) -> None:
        self.moves, self.optimiser = True, LBFGS()

    @property
    def concentration(self) -> Tensor:
        return tuning.LEAST_CONCENTRATION + self.room * self.log_odds.sigmoid()

    def moments(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """The means (N, K), and the covariances of the first K - 1 memberships and of all K."""
        ep = DirichletEP(self.concentration)
        chunks = (
            [x.to(dtype) for x in (own.memberships, own.covariance, ep.covariance(own))] for own in self.posteriors
        )
        mean, covariance, whole = map(torch.cat, zip(*chunks, strict=True))
        return mean, covariance, whole

    def optimise(self, quadratic: Quadratic) -> Tensor:
        """Renew the posteriors and the concentration, and return E."""
        point = self._point(quadratic, None, torch.cat([0 * self.identity[1:], self.log_odds[None]]).flatten())
        for _ in range(tuning.VERTEX_STEPS if self.moves else 1):
            point, decrease = self.optimiser.step(partial(self._point, quadratic, point.precondition), point)
            if decrease * self.subjects.total < tuning.TOLERANCE / 5:
                break
        change, self.log_odds = self._unpacked(point.position)
        return change

    def subject_gradients(self, quadratic: Quadratic) -> Tensor:
        ep, pairs = DirichletEP(self.concentration), zip(self.chunks, self.posteriors, strict=True)
        return torch.cat([ep.subject_gradients(own, quadratic.rows(rows, torch.float64)) for rows, own in pairs])

    def _unpacked(self, position: Tensor) -> tuple[Tensor, Tensor]:
        free, log_odds = position.view(self.k, self.k).split(self.k - 1)
        return torch.cat([free, -free.sum(0, keepdim=True)]) * self.moves, log_odds[0]

    def _point(self, quadratic: Quadratic, precondition: Callable[[Tensor], Tensor] | None, position: Tensor) -> Point:
        """Without a preconditioner, one is made from the outer products of the subjects' gradients."""
        subjects, k, n = self.subjects, self.k, self.subjects.total
        change, log_odds = self._unpacked(position)
        ep = DirichletEP(tuning.LEAST_CONCENTRATION + self.room * log_odds.sigmoid())
        transform, gradient, information = self.identity + change, subjects.zeros(k * k), subjects.zeros(k * k, k * k)
        for at, rows in enumerate(self.chunks):
            own = quadratic.rows(rows, torch.float64)
            moved = own.transformed(transform) if self.moves else own
            self.posteriors[at] = ep.settle(self.posteriors[at], moved, 2 if precondition else 4)
            gradients = ep.subject_gradients(self.posteriors[at], own if self.moves else None, transform).flatten(1)
            weighted = subjects.weigh(gradients.T, rows)
            gradient += weighted.sum(1)
            if precondition is None:
                information += weighted @ gradients
        gradient = subjects.all_sum(gradient).view(k, k)
        with torch.enable_grad():
            logs = ep.concentration.log().requires_grad_()
            gradient[-1] -= torch.autograd.grad(concentration_penalty(logs), logs)[0]
        gradient[-1] *= self.room * log_odds.sigmoid() * (-log_odds).sigmoid() / ep.concentration
        gradient[:-1] -= tuning.VERTEX_PENALTY * n * (change[:-1] - change[-1])
        if precondition is None:
            on_change = tuning.VERTEX_PENALTY * n * torch.kron(self.identity[1:, 1:] + 1, self.identity)
            of_prior = torch.block_diag(on_change, concentration_precision(self.identity))
            precondition = (torch.linalg.inv_ex(subjects.all_sum(information) + of_prior).inverse * n).mv
        return Point(position, -gradient.flatten() / n, precondition, step_limit=self.step_limit)
