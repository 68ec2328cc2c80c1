"""The prior's part of Newton steps by row: the concentration a, and the transform T that moves the vertices.

Given each subject's quadratic log likelihood, both can be optimised with no pass over the data.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom.encoding.known import Known
from torchgom.estimators.bayes.integrators import with_last_row
from torchgom.estimators.bayes.population import concentration_penalty, concentration_precision
from torchgom.estimators.bayes.propagation import DirichletEP
from torchgom.estimators.bayes.quadratic import Quadratic
from torchgom.linalg.lbfgs import LBFGS, Point
from torchgom.linalg.subjects import Subjects


class VertexTransform:
    """T = I + E and the concentration a, with the subjects' EP posteriors under them, by chunk.

    a stays below 1. Above that, the prior would gain without end by a wider simplex around the same subjects. Two
    vertices that are given or labelled fix its size, and lift that limit. So does one given vertex, if its D entries
    outweigh the N subjects. T leaves a given vertex where it is.

    A batch may have its own mix of profiles, so it adds its own offsets to log a. All keep the same Σa, or the prior of
    a batch of one kind would close in on whichever mix it started at, while its factors made up the difference.
    """

    def __init__(self, subjects: Subjects, memberships: Tensor, concentration: Tensor, known: Known) -> None:
        self.known, self.k, self.optimiser = known, len(concentration), LBFGS()
        self.moves, self.is_new = False, True
        """Whether T is learned too, and whether the sites are still a guess."""
        self.everybody, self.subjects = subjects, known.unlabelled(subjects)
        """`subjects` are those without a label, who alone tell of a."""
        is_held = len(known.anchored) > 1 or (known.profiles is not None and len(known.profiles) > subjects.total)
        self.room = (tuning.MOST_CONCENTRATION if is_held else 1) - tuning.LEAST_CONCENTRATION
        self.identity, self.offsets = torch.ones_like(concentration).diag(), subjects.zeros(known.n_batches, self.k)
        self._move_to(((concentration - tuning.LEAST_CONCENTRATION) / self.room).logit(1e-3 / max(self.room, 1)))
        self.chunks = _chunks(subjects, known, self.k)
        self.step_limit = torch.cat([0 * self.identity[1:] + tuning.VERTEX_STEP, 0 * self.identity[:1] + 1]).flatten()
        near = self.by_batch[0].near
        self.posteriors = [near(memberships[rows].double().clamp(min=1e-4)) for _, rows in self.chunks]

    @property
    def concentration(self) -> Tensor:
        """Without any batch's offsets."""
        return self._concentration(self.log_odds)

    def has_empty_faces(self) -> bool:
        """Whether a is above 1 on the whole, where it may be."""
        return self.room > 1 and bool(self.concentration.log().mean() > 0)

    def _concentration(self, log_odds: Tensor) -> Tensor:
        return tuning.LEAST_CONCENTRATION + self.room * log_odds.sigmoid()

    def _priors(self, log_odds: Tensor) -> list[DirichletEP]:
        shared = self.room * log_odds.sigmoid()
        by_batch = shared[None]
        if self.known.batch is not None:
            by_batch = (shared.sum() * (shared.log() + self.offsets).softmax(1)).clamp(
                max=2 * tuning.MOST_CONCENTRATION
            )
        return [DirichletEP(tuning.LEAST_CONCENTRATION + own) for own in by_batch]

    def _jacobians(self, priors: list[DirichletEP], concentration: Tensor) -> tuple[Tensor, Tensor]:
        """(G, K, K) twice: of each batch's log a, in the shared log a and in its offsets."""
        mixes = torch.stack([ep.concentration / ep.concentration.sum() for ep in priors])[:, None]
        return self.identity - (mixes - concentration / concentration.sum()), self.identity - mixes

    def _move_to(self, log_odds: Tensor) -> None:
        self.log_odds, self.by_batch = log_odds, self._priors(log_odds)

    def write_moments(self, mean: Tensor, covariance: Tensor) -> None:
        """Into (N, K) and (N, K, K)."""
        for (_, rows), own in zip(self.chunks, self.posteriors, strict=True):
            mean[rows] = own.memberships.to(mean.dtype)
            covariance[rows] = self.by_batch[0].covariance(own._replace(covariance=own.covariance.to(covariance.dtype)))

    def step_concentration(self, quadratic: Quadratic) -> None:
        """A step of Fisher scoring in log a, and then a sweep of EP. It is added to the log odds, which shortens it."""
        k, sums = self.k, self.subjects.zeros(len(self.offsets), self.k + 1, self.k + 1)
        for at, (batch, rows) in enumerate(self.chunks):
            ep = self.by_batch[batch]
            self.posteriors[at] = ep.settle(self.posteriors[at], quadratic.rows(rows, torch.float64), int(self.is_new))
            gradients = ep.concentration * ep.concentration_gradient(*ep.cavity(self.posteriors[at]))
            terms = pad(gradients, (0, 1), value=1.0)
            sums[batch] += self.subjects.weigh(terms.T, rows) @ terms
        sums = self.subjects.all_sum(sums)
        gradient, sizes = sums[:, :k, k:], sums[:, k:, k:].clamp(min=1e-300)
        information = sums[:, :k, :k] - gradient * gradient.mT / sizes

        # The batches' offsets are eliminated from the system, and solved for afterwards.
        in_shared, in_offsets = self._jacobians(self.by_batch, self.concentration)
        both, for_offsets = torch.cat([information @ in_shared, gradient], dim=2), torch.zeros_like(sums[:, :k])
        if self.known.batch is not None:
            precision = tuning.BATCH_CONCENTRATION_SD**-2
            own = in_offsets.mT @ information @ in_offsets + precision * self.identity
            of_prior = pad(precision * self.offsets[..., None], (k, 0))
            for_offsets = torch.linalg.solve_ex(own, in_offsets.mT @ both - of_prior).result
        system = (in_shared.mT @ (both - information @ in_offsets @ for_offsets)).sum(0)
        information = system[:, :k] + concentration_precision(self.identity)
        step = torch.linalg.solve_ex(information, system[:, k] - _penalty_gradient(self.concentration)).result
        step = _shortened(step)
        self.offsets = self.offsets + _shortened(for_offsets[..., k] - for_offsets[..., :k] @ step)
        self._move_to(self.log_odds + step)

        for at, (batch, rows) in enumerate(self.chunks):
            self.posteriors[at] = self.by_batch[batch].sweep(
                self.posteriors[at], quadratic.rows(rows, torch.float64), 0
            )
        self.is_new = False

    def optimise(self, quadratic: Quadratic) -> Tensor:
        """A few steps of L-BFGS in T and a, which renew the posteriors too. Returns E."""
        point = self._point(quadratic, None, torch.cat([0 * self.identity[1:], self.log_odds[None]]).flatten())
        for _ in range(tuning.VERTEX_STEPS):
            point, decrease = self.optimiser.step(partial(self._point, quadratic, point.precondition), point)
            if decrease * self.everybody.total < tuning.TOLERANCE / 5:
                break
        change, log_odds = self._unpacked(point.position)
        self._move_to(log_odds)
        return change

    def subject_gradients(self, quadratic: Quadratic, dtype: torch.dtype) -> Iterator[tuple[Any, Tensor]]:
        """As `Integrator.subject_gradients`."""
        for (batch, rows), own in zip(self.chunks, self.posteriors, strict=True):
            gradients = self.by_batch[batch].subject_gradients(own, quadratic.rows(rows, torch.float64))
            yield rows, with_last_row(gradients.to(dtype))

    def _point(self, quadratic: Quadratic, precondition: Callable[[Tensor], Tensor] | None, position: Tensor) -> Point:
        """`position` holds the first K - 1 rows of E, and then the log odds of a.

        Without a preconditioner, one is made from the outer products of the subjects' gradients.
        """
        subjects, k, n = self.everybody, self.k, self.everybody.total
        change, log_odds = self._unpacked(position)
        priors, concentration = self._priors(log_odds), self._concentration(log_odds)
        in_shared = self._jacobians(priors, concentration)[0]
        transform, gradient, information = self.identity + change, subjects.zeros(k * k), subjects.zeros(k * k, k * k)
        for at, (batch, rows) in enumerate(self.chunks):
            ep, own = priors[batch], quadratic.rows(rows, torch.float64)
            self.posteriors[at] = ep.settle(self.posteriors[at], own.transformed(transform), 2 if precondition else 4)
            gradients = ep.subject_gradients(self.posteriors[at], own, transform)
            if self.known.labels is not None:
                pure, certain = self.known.indicators(k, own.precision.dtype, rows), 0 * self.identity[None]
                at_vertex = pad(own.transform_gradient(pure, certain, transform), (0, 0, 0, 1))
                gradients = gradients.where(self.known.labels[rows, None, None] < 0, at_vertex)
            gradients[:, :-1, : self.known.n_given] = 0
            gradients[:, -1] = gradients[:, -1] @ in_shared[batch]
            weighted = subjects.weigh(gradients.flatten(1).T, rows)
            gradient += weighted.sum(1)
            if precondition is None:
                information += weighted @ gradients.flatten(1)
        gradient = subjects.all_sum(gradient).view(k, k)
        gradient[-1] -= _penalty_gradient(concentration)
        gradient[-1] *= self.room * log_odds.sigmoid() * (-log_odds).sigmoid() / concentration
        gradient[:-1] -= tuning.VERTEX_PENALTY * n * (change[:-1] - change[-1])
        if precondition is None:
            on_change = tuning.VERTEX_PENALTY * n * torch.kron(self.identity[1:, 1:] + 1, self.identity)
            of_prior = torch.block_diag(on_change, concentration_precision(self.identity))
            precondition = (torch.linalg.inv_ex(subjects.all_sum(information) + of_prior).inverse * n).mv
        return Point(position, -gradient.flatten() / n, precondition, step_limit=self.step_limit)

    def _unpacked(self, position: Tensor) -> tuple[Tensor, Tensor]:
        free, log_odds = position.view(self.k, self.k).split(self.k - 1)
        return torch.cat([free, -free.sum(0, keepdim=True)]), log_odds[0]


def _chunks(subjects: Subjects, known: Known, k: int) -> list[tuple[int, Any]]:
    """Workable sets of rows that lie in one batch, each after its batch's number."""
    ranges = list(subjects.chunks(k * k, least=256))
    if known.batch is None:
        return [(0, rows) for rows in ranges]
    by_batch = known.batch.argsort(stable=True).split(known.batch.bincount().tolist())
    return [(batch, rows) for batch, own in enumerate(by_batch) if len(own) for rows in own.split(ranges[0].stop)]


def _shortened(steps: Tensor) -> Tensor:
    return steps / (steps.abs().amax(-1, keepdim=True) / tuning.LONGEST_STEP).clamp(min=1)


@torch.enable_grad()
def _penalty_gradient(concentration: Tensor) -> Tensor:
    """In log a."""
    logs = concentration.log().requires_grad_()
    return torch.autograd.grad(concentration_penalty(logs), logs)[0]
