"""Variational EM for a Θ with too many rows for L-BFGS: a Newton step for each row, and EP for each subject, in turn.

Replacing Θ by ΘT, where the columns of T sum to 1, moves the simplex's vertices and changes the likelihood only through
the prior on π. Alternation crawls along that ridge, so `vertices` takes steps along it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchgom import _tuning as tuning
from torchgom.encoding.known import Known
from torchgom.encoding.observations import Observations, Part
from torchgom.estimators.bayes.intervals import vertex_covariance
from torchgom.estimators.bayes.population import Model
from torchgom.estimators.bayes.quadratic import Passes, Quadratic, observation_counts
from torchgom.estimators.bayes.update import InitialValues, Update
from torchgom.estimators.bayes.vertices import VertexTransform
from torchgom.estimators.estimator import Parameters
from torchgom.estimators.factors import FactorSteps, as_state, batch_amounts, knowing
from torchgom.families.likelihood import RowPrior
from torchgom.linalg.matrix import symmetric_inverse, symmetric_times
from torchgom.linalg.simplex import on_plane
from torchgom.linalg.sparse import SparseMatrix


class NewtonByRow(Update):
    def __init__(self, data: Observations, initial: InitialValues, prior: RowPrior) -> None:
        self.initial, self.prior, self.subjects = initial, prior, data.subjects
        self.max_iterations, (n, k) = tuning.NEWTON_ITERATIONS, initial.memberships.shape
        self.values = initial.likelihood.value_matrix(data.responses.matrix)
        totals = data.responses.totals
        self.n_observations = observation_counts(initial.likelihood, self.values) if totals is None else totals
        self.likelihood, self.covariates = initial.likelihood, initial.covariates
        self.responses, self.known = data.responses, data.responses.known
        self.rows = Rows(prior, self.likelihood.with_profiles(self.likelihood.coefficients).coefficients, self.known)
        self.factors = None if self.known.log_factors is None else FactorSteps(data.responses)
        if initial.earlier is None:  # spectral memberships lie on the faces, where no Gaussian fits
            self.mean, shapes = 0.95 * initial.memberships + 0.05 / k, initial.prior and initial.prior.concentration
            concentration = self.rows.item_probs.new_tensor(shapes or [0.5] * k)
        else:
            self.mean, concentration = initial.memberships, initial.earlier.parameters.state["concentration"]
        self.simplex = VertexTransform(self.subjects, self.mean, concentration, self.known)
        self.mean = self.known.with_labelled(self.mean)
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
        is_decided = self.known.n_given == move.shape[1]
        # A Θ that was fitted to other subjects is better than one from the first rough memberships would be.
        first = 1 if self.initial.prior is None else 2
        for iteration in count(1):
            before = self.mean
            self._iterate(renews_profiles=iteration >= first)
            move, last_move = self.mean - before, move
            sizes = torch.stack([move.abs(), self.covariance.diagonal(dim1=1, dim2=2).relu().sqrt(), move * last_move])
            movement, sd, agreement = self.subjects.mean(sizes.mean(2)).tolist()
            if iteration > 3 and agreement < 0:  # the memberships swing back and forth
                schedule = schedule._replace(damping=max(tuning.LEAST_DAMPING, 0.7 * schedule.damping))
                self.pace = schedule.damping / self.likelihood.schedule.damping
            self.origin = schedule.next_origin(self.origin, self.mean, is_first=iteration == 1)
            if iteration < 3:  # so far it reflects the initial values, which a running mean would be slow to forget
                self.correction = None
            # Where no subjects crowd the faces, nothing but the prior on π holds a free vertex out. The first
            # values of a reflect the start, and do not show that.
            is_sharp = self.prior.is_sharp(sd, move.shape[1]) and self.leverage < tuning.LIGHT_LEVERAGE
            is_due = is_sharp if iteration == first else iteration > 3 and self.simplex.has_empty_faces()
            if is_due and not is_decided:
                self.simplex.moves, is_decided = self._dispersion() < tuning.OVERDISPERSED, True
            yield
            if math.isnan(movement):  # it broke down, which the caller reports
                return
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

    def vertex_covariance(self, held: Tensor) -> Tensor:
        gradients, subjects = self.simplex.subject_gradients(self.quadratic, self.mean.dtype), self.simplex.subjects
        return vertex_covariance(gradients, subjects, subjects.total, held)

    def batch_concentrations(self) -> Tensor | None:
        return None if self.known.batch is None else torch.stack([ep.concentration for ep in self.simplex.by_batch])

    def observation_counts(self) -> Tensor:
        return self.n_observations

    def saved(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        choices = {"dispersion": self.dispersion, "leverage": self.leverage}
        choices |= {"n_factor_parameters": self.factors.n_parameters()} if self.factors else {}
        return as_state(self._with_factors()), choices

    @cached_property
    def dispersion(self) -> float:
        """Of the finished fit."""
        return self._dispersion()

    def _dispersion(self) -> float:
        return self.prior.dispersion(self._with_factors(), self.mean, self.rows.item_probs)

    def _with_factors(self) -> Part:
        """The responses, knowing the factors as they now stand."""
        return knowing(self.responses, self.factors.logs if self.factors else None)

    def _renew_profiles(self) -> None:
        """Θ, given the subjects."""
        before = self.rows.item_probs
        self.rows.step(*self._by_row())
        self.rows.item_probs = before.lerp(self.rows.item_probs, self.pace)

    def _renew_with_factors(self, factors: FactorSteps) -> None:
        """Θ and the factors, given the subjects.

        A platform's factors take their step as multiples of the given profiles alone. The others are then divided by
        that step, and so stay as these counts show them. Otherwise the two would trade places along a curved ridge.
        """
        before, n_given = self.rows.item_probs, self.known.n_given
        amounts = batch_amounts(self._with_factors(), before, self.origin)
        if n_given == before.shape[1]:
            expected = (factors.exposure(amounts) * before).sum(1)
            factors.step_platform(factors.totals.sum(0) - expected, expected, self.pace)
        else:
            gradient, curvature = self._by_row()
            gradient = self.prior.along_constraint(before, gradient - factors.exposure(amounts))
            self.rows.step(gradient, curvature)
            self.rows.item_probs = before.lerp(self.rows.item_probs, self.pace)
            if n_given:
                given = pad(before[:, :n_given], (0, before.shape[1] - n_given))
                cross = symmetric_times(curvature, given.to(curvature))
                left = (gradient * given - cross * (self.rows.item_probs - before)).sum(1)
                sums = self.rows.divide(factors.step_platform(left, (cross * given).sum(1), self.pace))
                amounts, self.origin = amounts * sums, normalize(self.origin * sums.to(self.origin), p=1)
        factors.step_batches(self.rows.item_probs, amounts)

    def _by_row(self) -> tuple[Tensor, Tensor]:
        gradient, curvature = self._passes().by_row(self.values, self.origin, self.covariance)
        return self.subjects.all_sum(gradient), self.subjects.all_sum(curvature)

    def _iterate(self, renews_profiles: bool) -> None:
        subjects, scores = self.subjects, self.initial.scores
        has_free = self.known.n_given < self.mean.shape[1]
        if renews_profiles and self.factors:
            self._renew_with_factors(self.factors)
        elif renews_profiles and has_free:
            self._renew_profiles()
        # The subjects, the vertices and a, given Θ.
        self.quadratic = self._passes().by_subject(self.values, self.origin, self.covariance[:, :-1, :-1])
        if renews_profiles and has_free:
            self._correct_bias(self.quadratic)
        if scores.values.shape[1]:
            self.quadratic.add_(self.covariates.to(self.mean.dtype).quadratic(self.covariates.evidence(scores)))
        if self.simplex.moves:
            change = self.simplex.optimise(self.quadratic)
            self.rows.move(self.rows.item_probs @ change)
        if not self.simplex.moves or self.known.batch is not None:
            self.simplex.step_concentration(self.quadratic)
        self.mean = self.mean.new_empty(self.mean.shape)
        self.simplex.write_moments(self.mean, self.covariance)
        if self.known.labels is not None:
            self.mean = self.known.with_labelled(self.mean)
            self.covariance.mul_((self.known.labels < 0)[:, None, None])
        # The likelihood's other parameters and the covariates' likelihood, given the subjects.
        self.likelihood = self.model().likelihood.with_nuisance_fitted(self.values, self.mean, self.covariance)
        self.covariates = self.covariates.em_step(self.initial.maps, scores, subjects, self.mean, self.covariance)

    def _passes(self) -> Passes:
        likelihood, dtype = self.model().likelihood, self.values.dtype
        normalisers = self._with_factors().known.normalisers(self.rows.item_probs, dtype) if self.factors else None
        return Passes(likelihood, dtype, sparse=isinstance(self.values, SparseMatrix), normalisers=normalisers)

    def _correct_bias(self, quadratic: Quadratic) -> None:
        """Θ was fitted to these very subjects, so each would seem purer than it is. Take that off their gradients.

        R is what would cancel the subjects' net gradient in T, if each observation lost πR. With far more features than
        subjects and much leverage, all of that gradient is their own influence. Otherwise about half of it is the
        data's, and is left to move the vertices, unless T is being optimised. Subjects influence given profiles only
        all together, through a platform's factors.
        """
        subjects, mean, sizes, size = self.subjects, self.origin, self.n_observations, self.mean.shape[1] - 1
        sizes = subjects.own(sizes)
        net = subjects.zeros(size, size + 1)
        for rows in subjects.chunks(mean.shape[1] ** 2, least=256):
            gradients = quadratic.rows(rows, mean.dtype).transform_gradient(mean[rows], self.covariance[rows])
            net += (subjects.row_weights(mean.dtype, rows) @ gradients.flatten(1)).view_as(net)
        net = subjects.all_sum(net) / subjects.total
        moments, n_given = subjects.inner(mean.T * sizes, mean.T) / subjects.total, self.known.n_given
        free = self.simplex.identity[n_given:]
        correction = _least_squares(moments, net.T, free)
        if self.factors and n_given:
            together = torch.cat([1 - free.sum(0, keepdim=True), free])
            correction = correction.lerp(_least_squares(moments, net.T, together), self.factors.platform_share)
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


def _least_squares(moments: Tensor, products: Tensor, basis: Tensor) -> Tensor:
    """The solution of the normal equations `moments` R = `products`, among combinations of the rows of `basis`."""
    return basis.T @ torch.linalg.pinv(basis @ moments @ basis.T, hermitian=True) @ basis @ products


class Rows:
    """Θ, under a prior whose strength is learned for each row. Most features hardly differ between profiles."""

    def __init__(self, prior: RowPrior, item_probs: Tensor, known: Known) -> None:
        self.prior, self.known, self.item_probs, k = prior, known, item_probs, item_probs.shape[1]
        self.move(0 * item_probs)
        deviance = self._deviance()
        self.usual = ((k - 1) / deviance.mean().clamp(min=1e-12)).clamp(*tuning.STRENGTHS)
        self.strengths = self._strengths(k - 1 + 0 * deviance, deviance)

    def move(self, change: Tensor) -> None:
        """As far as Θ stays valid. Given profiles stay as they are."""
        self.item_probs = self.known.with_given(self.prior.step(self.item_probs, change))

    def divide(self, divisors: Tensor) -> Tensor:
        """Each row of the profiles that are not given, and the centre of its prior, by its one of the `divisors` (D,).

        Returns the profiles' sums (K,), by which they were then divided in turn.
        """
        divided = self.known.with_given(self.item_probs / divisors[:, None])
        self.prior, self.item_probs = self.prior.divided(divisors), divided / divided.sum(0)
        return divided.sum(0)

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
        n_given, gradient = self.known.n_given, self.prior.along_constraint(old, gradient - of_prior)
        covariance = symmetric_inverse(total[:, n_given:, n_given:])
        covariance = pad(covariance, (n_given, 0, n_given, 0)) if n_given else covariance
        self.move(symmetric_times(covariance, gradient.to(covariance)).double())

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
