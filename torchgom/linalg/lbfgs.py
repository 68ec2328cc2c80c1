"""Limited-memory BFGS with a preconditioner, and a memory that outlives small changes in the objective.

`torch.optim.LBFGS` has neither, and both are what lets a fit to a sample hand its curvature to the fit to all rows.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgom import _tuning as tuning

_ROUNDING = 1e-7
"""Of a value that is a mean of terms in float32."""


class Point(NamedTuple):
    position: Tensor
    gradient: Tensor
    precondition: Callable[[Tensor], Tensor]
    """Applies an approximate inverse Hessian."""
    value: float = math.nan
    """Where it is not known, decreases are measured by the trapezoid rule."""
    step_limit: Tensor | float = 1.0
    """By coordinate, the share of the usual longest step that may be taken."""
    is_checked: bool = True
    """False if all but the position are those of the point before."""


class LBFGS:
    """Minimises. It remembers pairs of a step and the change in the gradient along it."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=tuning.LBFGS_MEMORY)

    @property
    def is_experienced(self) -> bool:
        """Whether it has taken enough steps to have met the directions that the preconditioner misjudges."""
        return len(self.pairs) >= tuning.LBFGS_EXPERIENCE

    def direction(self, point: Point) -> Tensor:
        """The quasi-Newton step: the two loops of the usual recursion, each as a triangular system."""
        if not self.pairs:
            return -point.precondition(point.gradient)
        moves, changes = (torch.stack(parts) for parts in zip(*self.pairs, strict=True))
        products = (moves @ changes.T).triu()
        first = torch.linalg.solve_triangular(products, (moves @ point.gradient)[:, None], upper=True)[:, 0]
        middle = point.precondition(point.gradient - first @ changes)
        rest = products.diagonal() * first - changes @ middle
        return -middle - torch.linalg.solve_triangular(products.T, rest[:, None], upper=False)[:, 0] @ moves

    def step(self, objective: Callable[[Tensor], Point], point: Point, trusted: float = 0.0) -> tuple[Point, float]:
        """A lower point and the decrease to it. If there is none along the step, the same point.

        Once it `is_experienced`, it does not check a whole step that promises a decrease under `trusted`.
        """
        direction = self.direction(point)
        derivative, longest = torch.stack(
            [direction @ point.gradient, (direction / point.step_limit).abs().max()]
        ).tolist()
        length = min(1.0, tuning.LONGEST_STEP / max(longest, 1e-300))
        if length == 1 and 0 < -derivative / 2 < trusted and self.is_experienced:
            return point._replace(position=point.position + direction, is_checked=False), -derivative / 2
        for _ in range(6 if derivative < 0 else 0):
            trial = objective(point.position + length * direction)
            after = float(direction @ trial.gradient)
            decrease = -length * (derivative + after) / 2 if math.isnan(point.value) else point.value - trial.value
            if decrease > -0.05 * length * derivative - _ROUNDING and math.isfinite(after):
                # Powell's damping keeps the curvature positive where the objective is flat or concave.
                curvature, expected = after - derivative, -derivative * length
                blend = 1.0 if curvature > 0.2 * expected else 0.8 * expected / (expected - curvature)
                change = blend * (trial.gradient - point.gradient) - (1 - blend) * length * point.gradient
                self.pairs.append((length * direction, change))
                return trial, decrease
            length *= (
                max(0.1, 0.5 * length * derivative / (length * derivative + decrease))
                if math.isfinite(decrease + after)
                else 0.1
            )
        self.pairs.clear()
        return objective(point.position), 0.0
