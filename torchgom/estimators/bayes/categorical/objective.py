"""What the fit climbs: the subjects' marginal likelihood, less the parameters' penalty."""

import torch
from torch import Tensor

from torchgom.estimators.bayes.categorical.answers import Answers
from torchgom.estimators.bayes.categorical.integrator import Integrator, Model
from torchgom.estimators.bayes.categorical.parameters import Layout, Parameters
from torchgom.linalg.lbfgs import Point

_OWN_SHARE, _PSEUDO_SUBJECTS = 0.01, 5.0
"""A fit given the covariates still counts their own likelihood, for this share of the subjects and this many more.

Without that, the prior given the covariates could narrow for ever while the curves steepen.
"""


class Objective:
    def __init__(self, layout: Layout, answers: Answers) -> None:
        self.parameters, self.answers = Parameters(layout, answers), answers

    def __call__(
        self, position: Tensor, integrator: Integrator, restraint: Tensor | None, joint: bool
    ) -> tuple[Point, Tensor]:
        """The gradient of minus the log posterior, for each subject, and the restraint at `position`."""
        answers, subjects, k = self.answers, self.answers.subjects, self.parameters.k
        if restraint is None:
            restraint = self(position, integrator, subjects.zeros(k, k), joint)[1]
        n, n_answers = subjects.total, answers.totals.sum()
        discount = 0.0 if joint else max(0.0, 1 - _OWN_SHARE - _PSEUDO_SUBJECTS / n)
        with torch.enable_grad():
            vector = position.detach().requires_grad_()
            found = self.parameters.unpacked(vector)
            model = Model(*found[:3], restraint)
            pull, weight, rest = model.covariates.evidence(answers.measures)
            likelihood = (1 - discount) * subjects.weigh(rest.sum(1)).sum(dtype=torch.float64)
        integral, moments = integrator.ascent(model, answers, pull, weight, discount)
        moments = subjects.all_sum(moments) / n_answers
        with torch.enable_grad():
            penalty, solve = self.parameters.penalty(vector, found, moments.requires_grad_(), n)
            # Every process holds the same penalty, so each takes a share of its gradient.
            loss = penalty * (subjects.n / subjects.n_total) - likelihood - integral
            gradient, by_moment = map(subjects.all_sum, torch.autograd.grad(loss, [vector, moments]))
        value = float(subjects.all_sum(loss.detach())) / n
        if not integrator.is_exact:  # its error would drive the fit along the valleys
            gradient = gradient * (1 - self.parameters.in_valley)
        point = Point(
            position, gradient / n, lambda wanted: solve(gradient, wanted).detach() * n, value, self.parameters.reach
        )
        return point, (by_moment + by_moment.T) / n_answers
