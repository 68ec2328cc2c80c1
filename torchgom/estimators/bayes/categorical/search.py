"""Climbing the objective, and choosing whether to trust the covariates' own likelihood."""

import math
from collections import deque
from copy import deepcopy
from functools import partial

from torch import Tensor

from torchgom._progress import progress
from torchgom.estimators.bayes.categorical.integrator import Integrator, Model
from torchgom.estimators.bayes.categorical.objective import Objective
from torchgom.linalg.lbfgs import Descent, Point

MAX_ITERATIONS = 300
"""Of one climb."""
_LEG = 12
"""Steps between looks at whether a climb is getting anywhere."""
_SMALL_MOVE = 0.003
"""In nats a parameter. After a quasi-Newton step that gains less than this, what is left is far smaller still."""


class Search:
    """Where the fit stands. With `joint`, it is fitted to answers and covariates; else to answers given covariates."""

    def __init__(
        self,
        position: Tensor,
        integrator: Integrator,
        descent: Descent,
        restraint: Tensor | None = None,
        joint: bool = True,
    ) -> None:
        self.position, self.integrator, self.descent, self.joint = position, integrator, descent, joint
        self.restraint = restraint
        """From the last pass. It moves slowly, and that saves a second one."""
        self.iterations, self.converged = 0, False

    def model(self, objective: Objective) -> Model:
        assert self.restraint is not None
        return Model(*objective.parameters.unpacked(self.position)[:3], self.restraint)

    def _at(self, objective: Objective, position: Tensor) -> Point:
        point, self.restraint = objective(position, self.integrator, self.restraint, self.joint)
        return point

    def _adapted(self, objective: Objective, point: Point) -> Point:
        """`point`, under an integrator that suits it."""
        while better := self.integrator.successor(objective.parameters.concentration(point.position)):
            self.integrator = better
            point = self._at(objective, point.position)
            if objective.parameters.moves and not better.is_exact:
                self.descent = Descent()  # its memory is of steps along the valleys
        return point

    def climb(self, objective: Objective, tolerance: float, patience: int = 3, most: int | None = None) -> None:
        """Go on until `patience` steps together gain less than `tolerance` nats."""
        path, gains = deque([self._adapted(objective, self._at(objective, self.position))], _LEG), list[float]()
        for _ in progress(range(most or MAX_ITERATIONS), "Refining"):
            stepped, fall = self.descent.step(partial(self._at, objective), path[-1])
            if (point := self._adapted(objective, stepped)) is stepped:
                gains.append(fall * objective.answers.subjects.total)
            else:
                path.clear()
                gains.clear()
            path.append(point)
            self.position, self.iterations = point.position, self.iterations + 1
            self.converged = len(gains) >= patience and (sum(gains[-patience:]) < tolerance or _is_circling(path))
            if self.converged:
                return

    def polish(self, objective: Objective, tolerance: float) -> None:
        """`climb` from a fit to much the same subjects. Where its curvature is known, one step tells what is left."""
        if self.descent.is_experienced:
            self.climb(objective, tolerance + len(self.position) * _SMALL_MOVE, patience=1)
        else:
            self.climb(objective, tolerance)

    def choose(self, objective: Objective, tolerance: float) -> None:
        """Climb to the joint fit, unless that predicts the answers worse than chance can explain.

        If the summaries are as the model says, the joint fit is the more precise. If they are not, as with a dummy, it
        would bend the profiles to them, and the fit given the covariates is right. This is Hausman's test.
        """
        size, k = len(objective.parameters.axes), objective.parameters.k
        if not size:
            self.climb(objective, tolerance)
            return
        chance, self.joint = size * (k + 1) + k * k, False  # twice the mean loss, if all that it can move were free
        self.climb(objective, chance / 20)  # enough for a test at `chance`
        given = self.position, self.integrator, self.descent, self.restraint
        self.joint, self.descent = True, deepcopy(self.descent)  # the two objectives curve much alike
        for _ in range(MAX_ITERATIONS // _LEG + 1):
            self.climb(objective, tolerance, most=_LEG)
            if (loss := self._loss(objective, given[0])) > 3 * chance or self.converged:
                break
        self.joint = loss < chance
        if not self.joint:
            self.position, self.integrator, self.descent, self.restraint = given
            self.climb(objective, tolerance)

    def _loss(self, objective: Objective, best: Tensor) -> float:
        """How many nats worse than at `best` the answers are predicted, given the covariates. It uses Gauss's rule."""
        move = self.position - best
        points = (objective(best + share * move, self.integrator, self.restraint, False)[0] for share in (0.211, 0.789))
        return float(sum(point.gradient @ move for point in points)) / 2 * objective.answers.subjects.total


def _is_circling(path: deque[Point]) -> bool:
    """Whether the straight way from the first point to the last gains nothing, though each step seemed to.

    An approximate gradient is not quite that of any function, so near the top it can lead round and round.
    """
    first, last = path[0], path[-1]
    if len(path) < _LEG or not math.isnan(last.value):
        return False
    return bool((first.gradient + last.gradient) @ (last.position - first.position) >= 0)
