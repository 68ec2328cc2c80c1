"""L-BFGS on all the parameters at once, up the subjects' marginal likelihood less the parameters' penalty."""

import math
from collections import deque
from collections.abc import Generator, Iterator
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.covariates import ScoreLikelihood
from torchgom.estimators.bayes.integrators import (
    Batches,
    Integrator,
    Propagation,
    Quadrature,
    subject_quadratics,
    with_labelled,
)
from torchgom.estimators.bayes.intervals import vertex_covariance
from torchgom.estimators.bayes.orientation import (
    dirichlet_moments,
    nearest_identity,
    preferred_turn,
    squared_angle,
    whitened_vertices,
)
from torchgom.estimators.bayes.population import Model, concentration_penalty
from torchgom.estimators.bayes.posterior import Posteriors
from torchgom.estimators.bayes.quadrature import Points
from torchgom.estimators.bayes.update import InitialValues, Update
from torchgom.estimators.estimator import Parameters
from torchgom.estimators.settings import Settings
from torchgom.families.likelihood import PenaltyTerms, Preconditioner
from torchgom.linalg.devices import Uploader, with_tensors
from torchgom.linalg.lbfgs import LBFGS, Point


class Objective:
    """Minus the log posterior, for each subject, as a function of one vector.

    The vector holds the likelihood's parameters, log a, the turn of the reparametrisation, and the covariate scores'
    loadings, turn of axes and log variances. If it is short, it stays on the host, and a GPU only passes over the data.
    """

    def __init__(self, data: Batches, initial: InitialValues, concentration: Tensor, settings: Settings) -> None:
        """`concentration` is that of the spectral start, to which the reparametrisation refers."""
        self.data, subjects = data, data.subjects
        is_short = initial.likelihood.coefficients.numel() <= tuning.MOST_HOST_COEFFICIENTS
        self.device = torch.device("cpu") if is_short and not subjects.sharded else subjects.device
        self.upload = None if self.device.type == subjects.device.type else Uploader(subjects.device)
        self.likelihood, self.covariates, self.maps, self.concentration, totals, given = with_tensors(
            (initial.likelihood, initial.covariates, initial.maps, concentration, data.totals, data.known.profiles),
            lambda x: x.to(self.device),
        )
        self.items = settings.response_family.parameterisation(self.likelihood, totals, settings.eps, given)
        if data.known.anchored:  # the simplex is then not free to turn or to grow
            self.items.is_reparametrised = False
        self.only_covariates = False
        """Whether all else is held."""
        self.is_warm = initial.prior is not None
        self.axes, self.identity = self.covariates.axes, torch.ones_like(self.concentration).diag()
        size, self.k = len(self.axes), len(concentration)
        blocks = (self.axes.new_ones(2 * view.projection.shape[1:]) for view in self.maps)
        self.within_views = torch.block_diag(self.axes[:0, :0], *blocks)
        self.sizes = [self.items.size, self.k, (self.k - 1) ** 2, size * self.k, size * size, 2 * size]
        flat = (1, 2) if self.items.is_reparametrised else ()
        self.is_flat = torch.cat([self.identity.new_full((n,), at in flat) for at, n in enumerate(self.sizes)])
        """1 for log a and the turn, if the reparametrisation makes those the likelihood's flat directions."""
        self.anchor: Tensor | None = None
        """Set by `hold_orientation`."""
        self.has_gaps = bool((data.scores.known.diagonal(dim1=1, dim2=2) < 1).any())
        self.weights = subjects.row_weights(data.dtype)[:, None]
        self.n_observations = float(data.subjects.mean(data.n_observations[:, 0])) * data.subjects.total

    def vector(self, leading: Tensor | None) -> Tensor:
        """That of the initial values. `leading` is an earlier fit's, up to the covariates' part."""
        if leading is None:
            log_concentration = (self.concentration - tuning.LEAST_CONCENTRATION).log()
            no_turn = self.identity.new_zeros(self.sizes[2])
            leading = torch.cat([self.items.initial(self.likelihood, self.is_warm), log_concentration, no_turn])
        leading = leading.to(self.device)
        covariates, transform = self.covariates, self._transform(*leading.split(self.sizes[:3])[1:])[1]
        variances = torch.cat([covariates.variance, covariates.noise]).clamp(min=tuning.LEAST_SCORE_VARIANCE)
        loadings = self.axes @ covariates.loadings @ torch.linalg.inv_ex(transform).inverse
        return torch.cat([leading, loadings.flatten(), 0 * self.within_views.flatten(), variances.log()])

    def unpacked(self, vector: Tensor, bias_correction: Tensor) -> tuple[Model, Tensor]:
        """The model, and the reparametrisation (K, K)."""
        items, log_concentration, turn, loadings, axes, log_variances = vector.split(self.sizes)
        concentration, transform = self._transform(log_concentration, turn)
        axes = self.axes @ _rotation(axes.view(self.within_views.shape) * self.within_views)
        loadings = axes.T @ loadings.view(-1, self.k) @ transform
        covariates = ScoreLikelihood(loadings, axes, *log_variances.exp().view(2, -1))
        return Model(self.items.likelihood(items, transform), concentration, covariates, bias_correction), transform

    def concentration_of(self, vector: Tensor) -> Tensor:
        return tuning.LEAST_CONCENTRATION + vector.split(self.sizes)[1].exp()

    def turned(self, vector: Tensor, turn: Tensor) -> Tensor:
        """The vector with equal concentrations, and the simplex turned further. The items' coefficients stay."""
        items, _, old, *rest = vector.split(self.sizes)
        concentration, identity = self.concentration_of(vector).mean().expand(self.k), self.identity[1:, 1:]
        rotation = _rotation(old.view(self.k - 1, -1)).cpu() @ turn
        rotation = nearest_identity(rotation, whitened_vertices(concentration).cpu()).to(self.device)
        new = 2 * torch.linalg.solve(rotation + identity, identity - rotation).T  # the inverse of Cayley's transform
        return torch.cat([items, (concentration - tuning.LEAST_CONCENTRATION).log(), new.triu(1).flatten(), *rest])

    def hold_orientation(self, vector: Tensor) -> None:
        """From now on the turn is fixed, and a prior keeps the slopes from turning away from those in `vector`."""
        self.anchor = torch.linalg.pinv(self.items.item_slopes(vector[: self.items.size], self.identity), rtol=1e-8)

    def __call__(
        self, position: Tensor, integrator: Integrator, bias_correction: Tensor | None, joint: bool
    ) -> tuple[Point, Tensor]:
        """The objective at `position`, and the bias correction there, which is the penalty's gradient in the moments.

        With `joint` the likelihood is that of the responses and the covariates. Otherwise it is that of the responses
        given the covariates, plus a little of the covariates' own.
        """
        subjects, n = self.data.subjects, self.data.subjects.total
        if bias_correction is None:
            bias_correction = self(position, integrator, 0 * self.identity, joint)[1]
        discount = 0.0 if joint else max(0.0, 1 - tuning.COVARIATE_SHARE - tuning.COVARIATE_SUBJECTS / n)
        with torch.enable_grad():
            vector = position.detach().requires_grad_()
            model, transform = self.unpacked(vector, bias_correction)
            sent = self.upload(model) if self.upload else model
            evidence, constant = sent.covariates.evidence_and_constant(self.data.scores, self.has_gaps)
        integral = integrator.log_marginal(sent, self.data, evidence, discount)
        integral = with_labelled(integral, sent, self.data, evidence, discount)
        moments = subjects.all_sum(integral.moments).to(self.device) / self.n_observations
        with torch.enable_grad():
            terms = PenaltyTerms(moments.requires_grad_(), transform, model.concentration, n)
            penalty, precondition = self._penalty(vector, model, terms)
            # Every process holds the same penalty, so each takes a share of its gradient.
            penalty = penalty * (subjects.n / subjects.n_total)
            constants = (1 - discount) * (constant * self.weights).sum(dtype=torch.float64)
            gain = (constants + integral.with_its_gradient()).to(self.device) - penalty
            gradient, by_moment = (-subjects.all_sum(x) for x in torch.autograd.grad(gain, [vector, moments]))
        if not integrator.is_exact:  # its error would drive the fit along the flat directions
            gradient = gradient * (1 - self.is_flat)
        if self.only_covariates:
            gradient[: sum(self.sizes[:3])] = 0
        if self.anchor is not None:
            gradient.split(self.sizes)[2].zero_()
        point = Point(
            position,
            gradient / n,
            lambda direction: precondition(gradient, direction).detach() * n,
            float(-subjects.all_sum(gain.detach())) / n,
            1 - (1 - tuning.FLAT_STEP) * self.is_flat,
        )
        return point, (by_moment + by_moment.T) / self.n_observations

    def _transform(self, log_concentration: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
        """a, and the reparametrisation M.

        Mπ has the starting prior's mean and covariance, whatever a and the turn. So coefficients that apply to Mπ need
        not move as the simplex turns, or grows while the prior draws in. That changes only the path to the optimum.
        """
        concentration = tuning.LEAST_CONCENTRATION + log_concentration.exp()
        if not self.items.is_reparametrised:
            return concentration, self.identity
        centre, root = dirichlet_moments(self.concentration)
        moved = root @ _rotation(turn.view(self.k - 1, -1)) @ whitened_vertices(concentration)
        return concentration, centre[:, None] + torch.cat([moved, -moved.sum(0, keepdim=True)])

    def _penalty(self, vector: Tensor, model: Model, terms: PenaltyTerms) -> tuple[Tensor, Preconditioner]:
        """As `Parameterisation.penalty`, for the whole vector."""
        items, *_, log_variances = vector.split(self.sizes)
        of_items, precondition_items = self.items.penalty(items, terms)
        covariates, n = model.covariates, terms.n_subjects
        surplus = ((covariates.variance + covariates.noise) / covariates.column_noise(self.maps)).log()
        value = (
            of_items
            + concentration_penalty(model.concentration.log())
            + tuning.SURPLUS_TAIL * (surplus / tuning.SURPLUS_SCALE).square().log1p().sum()
            # A score's two variances cannot be told apart where all subjects are equally noisy: keep them finite.
            + (log_variances / 10).square().sum() / 2
        )
        if self.anchor is not None:
            angle = squared_angle(self.items.item_slopes(items, self.identity), self.anchor)
            value = value + n * tuning.ORIENTATION_PRECISION * angle / 2

        def precondition(gradient: Tensor, direction: Tensor) -> Tensor:
            by_item, by_concentration, by_turn, by_loading, by_axes, by_variance = direction.split(self.sizes)
            information, share = tuning.ROUGH_INFORMATION, 1 / 3 if self.items.is_reparametrised else 1
            on_loadings = 2 * n * terms.transform @ terms.moments @ terms.transform.T + self.identity
            steps = [
                precondition_items(gradient[: self.items.size], by_item),
                by_concentration / (10 + n * information["concentration"] * share),
                by_turn / (1 + n * information["turn"]),
                torch.linalg.solve_ex(on_loadings, by_loading.view(-1, self.k).T).result.T.flatten(),
                by_axes / (1 + n * information["axes"]),
                by_variance / (1 + n * information["variance"]),
            ]
            return torch.cat(steps)

        return value, precondition


class QuasiNewton(Update):
    """With many subjects, most steps are taken on a sample."""

    def __init__(self, data: Observations, initial: InitialValues, settings: Settings) -> None:
        self.data, self.family, self.earlier = data, settings.response_family, initial.earlier
        self.max_iterations, n_total = tuning.LBFGS_ITERATIONS, data.subjects.n_total
        is_sampled = n_total > 2 * tuning.BAYES_SAMPLE and self.earlier is None
        self.prior = initial.prior
        self.bias_correction: Tensor | None = None
        """From the last pass. It moves slowly, and that saves a second one."""
        self.n_steps, self.gained = 0, 0.0
        self.integrator: Integrator
        if (prior := initial.prior) is not None:
            concentration, leading = data.subjects.zeros(1).new_tensor(prior.concentration), None
            concentration = concentration.clamp(min=1.01 * tuning.LEAST_CONCENTRATION)  # against rounding
            points = Points.draw(concentration, (not is_sampled and prior.n_points) or tuning.LEAST_POINTS)
            self.integrator = Quadrature(points, data.subjects.n_whole, is_rough=is_sampled)
            self.optimiser, self.joint = LBFGS(), prior.joint
        elif self.earlier is None:
            concentration, leading = _moment_concentration(initial.memberships, data), None
            points = Points.draw(concentration, tuning.LEAST_POINTS)
            self.integrator = Quadrature(points, data.subjects.n_whole, is_rough=is_sampled)
            self.optimiser, self.joint = LBFGS(), True
        else:  # its choices of integrator and of likelihood stand
            state, choices = self.earlier.parameters.state, self.earlier.parameters.choices
            concentration, leading = state["initial_concentration"], state["position"]
            self.integrator = Propagation()
            if choices["quadrature"]:
                n_points = len(state["points"]) - len(concentration)
                self.integrator = Quadrature(Points.draw(state["points_concentration"], n_points))
            self.optimiser, self.joint = self.earlier.optimiser, choices["joint"]
        batches = Batches(data.responses.matrix, initial.likelihood, initial.scores, data.responses.known)
        self.whole = self.rough = Objective(batches, initial, concentration, settings)
        if is_sampled:
            self.rough = Objective(batches.sample(tuning.BAYES_SAMPLE), initial, concentration, settings)
        self.position = self.whole.vector(leading)
        if self.earlier is not None:
            self.bias_correction = self.earlier.parameters.state["bias_correction"].to(self.position.device)
            if self.earlier.parameters.choices.get("simple_structure"):
                self.whole.hold_orientation(self.position)

    def iterations(self) -> Iterator[None]:
        tolerance, trusted, size, n = tuning.TOLERANCE, 0.0, len(self.position), self.data.subjects.total
        if self.prior is not None and (self.prior.covariates or not len(self.whole.axes)):
            yield from self._from_other_subjects()
            return
        if self.earlier is None:
            tolerance += tuning.TOLERANCE_A_SUBJECT * n
            yield from self._choose_likelihood(self.rough, tolerance)
            if self._reorient(self.rough):
                yield from self._optimise(self.rough, tolerance)
            if self.rough is self.whole:
                return
            trusted = min(size * tuning.TRUSTED_A_PARAMETER, n * tuning.TRUSTED_A_SUBJECT)
            self._refine_points()
        # From a fit to much the same subjects. Where its curvature is known, one step tells what is left.
        if self.optimiser.is_experienced:
            yield from self._optimise(self.whole, tolerance + size * tuning.SMALL_MOVE, patience=1, trusted=trusted)
        else:
            yield from self._optimise(self.whole, tolerance)

    def model(self) -> Model:
        assert self.bias_correction is not None
        model = self.whole.unpacked(self.position, self.bias_correction)[0]
        return with_tensors(model, lambda x: x.to(self.data.subjects.device))

    def points(self) -> Points | None:
        return self.integrator.points if isinstance(self.integrator, Quadrature) else None

    def saved(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        leading = self.position[: sum(self.whole.sizes[:3])]
        state = {"position": leading, "initial_concentration": self.whole.concentration}
        choices = {"joint": self.joint, "simple_structure": self.whole.anchor is not None}
        return {name: x.to(self.data.subjects.device) for name, x in state.items()}, choices

    def posteriors(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """As for new subjects, so that the two agree."""
        subjects, k, dtype = self.data.subjects, self.whole.k, self.whole.data.dtype
        scorer = Posteriors(parameters, self.family, dtype)
        mean, covariance = subjects.empty(subjects.n, k, dtype=dtype), subjects.empty(subjects.n, k, k, dtype=dtype)
        for rows, responses, covariates in self.data.batches(self.family.keeps_sparse, k):
            mean[rows], covariance[rows] = scorer.moments(
                responses, covariates, own=1 if subjects.own_weights is None else subjects.own_weights[rows]
            )
        return mean, covariance

    def vertex_covariance(self, held: Tensor) -> Tensor:
        sample = self.rough.data
        gradients = self.integrator.subject_gradients(self.model(), sample)
        return vertex_covariance(
            gradients,
            sample.unlabelled,
            self.data.subjects.total * sample.unlabelled.total / sample.subjects.total,
            held,
        )

    def observation_counts(self) -> Tensor:
        return self.whole.data.n_observations[:, 0]

    def _from_other_subjects(self) -> Iterator[None]:
        """From their finished fit, whose choices stand.

        If they are of the same population, its parameters are about two standard errors off, and a few steps will do.
        A larger gain shows that something has changed, and the fit then goes on as a fresh one would.
        """
        size, n = len(self.position), self.data.subjects.total
        tolerance, patience = tuning.TOLERANCE + size * tuning.WARM_MOVE, 2
        if self.rough is not self.whole:
            if len(self.whole.axes):  # of all but the new covariate scores, a sample knows less than that fit did
                self.rough.only_covariates = True
                yield from self._optimise(self.rough, tolerance / 10, patience)
            self._refine_points()
            tolerance, patience = tolerance + n * tuning.TRUSTED_A_SUBJECT, 1
        before = self.gained
        yield from self._optimise(self.whole, tolerance, patience)
        if self.gained - before > size * tuning.CHANGED:
            yield from self._optimise(self.whole, tuning.TOLERANCE + tuning.TOLERANCE_A_SUBJECT * n)

    def _refine_points(self) -> None:
        """After the fit to a sample, for which fewer would do."""
        if isinstance(self.integrator, Quadrature):
            self.integrator.is_rough = False
            concentration = self.whole.concentration_of(self.position)
            self.integrator = self.integrator.successor(concentration) or self.integrator

    def _choose_likelihood(self, objective: Objective, tolerance: float) -> Iterator[None]:
        """Fit the joint likelihood, unless that predicts the responses worse than chance can explain.

        If the covariate scores are as the model says, the joint fit is the more precise. If they are not, as with a
        dummy, it would bend the profiles to them, and the fit given the covariates is right. This is Hausman's test.
        """
        size, k, most = len(objective.axes), objective.k, self.max_iterations // 3
        if not size:
            yield from self._optimise(objective, tolerance)
            return
        chance, self.joint = size * (k + 1) + k * k, False  # twice the mean loss, if all that it can move were free
        trusted = 0 if objective is self.whole else chance / 40
        yield from self._optimise(objective, chance / 20, most=most, trusted=trusted)  # enough for a test at `chance`
        conditional = self.position, self.integrator, self.optimiser, self.bias_correction
        least = objective(self.position, self.integrator, self.bias_correction, False)[0].value
        self.joint, self.optimiser = True, deepcopy(self.optimiser)  # the two objectives curve much alike
        for _ in range(most // tuning.REVIEW_STEPS + 1):
            converged = yield from self._optimise(objective, tolerance, most=tuning.REVIEW_STEPS, trusted=trusted)
            if (loss := self._loss_against(objective, conditional[0], least, chance)) > 3 * chance or converged:
                break
        self.joint = loss < chance
        if not self.joint:
            self.position, self.integrator, self.optimiser, self.bias_correction = conditional
        if not (self.joint and converged):
            yield from self._optimise(objective, tolerance)

    def _reorient(self, objective: Objective) -> bool:
        """Turn the simplex to its `preferred_turn`, and say whether there is one."""
        if objective.k < 3 or objective.is_warm or objective.data.known.anchored:
            return False
        if (skewness := objective.items.skewness()) is None:
            return False
        if float(objective.concentration_of(self.position).mean()) < tuning.FLAT_CONCENTRATION:
            return False
        transform = objective.unpacked(self.position, 0 * objective.identity)[1]
        slopes = objective.items.item_slopes(self.position[: objective.items.size], transform)
        model, data = self.model(), objective.data
        quadratic = subject_quadratics(model, data, with_covariates=self.joint)
        turn = preferred_turn(quadratic, data.subjects, model.concentration, slopes, skewness)
        if turn is None:
            return False
        self.position, self.optimiser, self.bias_correction = objective.turned(self.position, turn), LBFGS(), None
        self.integrator.forget()
        for own in (self.rough, self.whole):
            own.hold_orientation(self.position)
        return True

    def _optimise(
        self, objective: Objective, tolerance: float, patience: int = 3, most: float = math.inf, trusted: float = 0.0
    ) -> Generator[None, None, bool]:
        """Take steps until `patience` together gain less than `tolerance` nats, and say whether `most` were enough.

        A step that promises less than `trusted` nats is the last, and is not checked.
        """
        path = deque([self._adapted(objective, self._at(objective, self.position))], tuning.REVIEW_STEPS)
        gains: list[float] = []
        n, redrawn = objective.data.subjects.total, list[float]()
        while most > 0:
            stepped, decrease = self.optimiser.step(partial(self._at, objective), path[-1], trusted / n)
            if not stepped.is_checked:
                self.position = stepped.position
                yield
                return True
            if (point := self._adapted(objective, stepped)) is stepped:
                gains.append(decrease * n)
            else:
                path.clear()
                gains.clear()
                redrawn.append(point.value)
                if _chases_points(redrawn):
                    self.integrator.keep_points()
            path.append(point)
            self.gained += decrease * n
            self.position, self.n_steps, most = point.position, self.n_steps + 1, most - 1
            yield
            error = 0 if self.integrator.is_exact else n * tuning.TOLERANCE_A_SUBJECT / 2
            enough = max(tolerance, (objective.k - 1) ** 2 * (tuning.VERTEX_TOLERANCE + error))
            if len(gains) >= patience and (sum(gains[-patience:]) < enough or _is_circling(path)):
                return True
        return False

    def _at(self, objective: Objective, position: Tensor) -> Point:
        point, self.bias_correction = objective(position, self.integrator, self.bias_correction, self.joint)
        return point

    def _adapted(self, objective: Objective, point: Point) -> Point:
        """`point`, under an integrator that suits it."""
        shuns_ep = objective.items.misleads_ep and self.n_steps >= tuning.LATE_STEP
        while better := self.integrator.successor(objective.concentration_of(point.position), shuns_ep):
            self.integrator = better
            point = self._at(objective, point.position)
            if objective.items.is_reparametrised and not better.is_exact:
                self.optimiser = LBFGS()  # its memory is of steps along the flat directions
        return point

    def _loss_against(self, objective: Objective, best: Tensor, least: float, chance: float) -> float:
        """How many nats worse than at `best`, where the objective is `least`, the responses given the covariates fit.

        The two values are on different points, so a small loss is integrated from the gradient, by Gauss's rule. That
        rule misjudges a long way, and there the values differ by far more than `chance`.
        """
        value = objective(self.position, self.integrator, self.bias_correction, False)[0].value
        if (loss := (value - least) * objective.data.subjects.total) > 3 * chance:
            return loss
        move = self.position - best
        points = (objective(best + x * move, self.integrator, self.bias_correction, False)[0] for x in (0.211, 0.789))
        return float(sum(point.gradient @ move for point in points)) / 2 * objective.data.subjects.total


def _moment_concentration(memberships: Tensor, data: Observations) -> Tensor:
    """(K,): of the symmetric Dirichlet distribution with the variance of these memberships (N, K)."""
    subjects = data.responses.known.unlabelled(data.subjects)
    centre = subjects.mean(memberships.T)
    variance = subjects.mean(memberships.square().sum(1)) - centre.square().sum()
    total = (1 - centre.square().sum()) / variance.clamp(min=1e-12) - 1
    return (total / len(centre)).clamp(*tuning.INITIAL_CONCENTRATIONS).expand_as(centre)


def _rotation(turn: Tensor) -> Tensor:
    """Cayley's transform of the upper triangle of `turn`."""
    identity, upper = torch.eye(len(turn), device=turn.device, dtype=turn.dtype), turn.triu(1) * 0.5
    skew = upper - upper.T
    return torch.linalg.solve_ex(identity - skew, identity + skew).result


def _chases_points(values: list[float]) -> bool:
    """From the objective just after each redraw: whether the last two were no better than an earlier one.

    The steps between them then only fitted the points' own error.
    """
    return len(values) > 2 and min(values[-2:]) > min(values[:-2])


def _is_circling(path: deque[Point]) -> bool:
    """Whether the straight way from the first point to the last gains nothing, though each step seemed to.

    An approximate gradient is not quite that of any function, so near the optimum it can lead round and round.
    """
    first, last = path[0], path[-1]
    if len(path) < tuning.REVIEW_STEPS or not math.isnan(last.value):
        return False
    return bool((first.gradient + last.gradient) @ (last.position - first.position) >= 0)
