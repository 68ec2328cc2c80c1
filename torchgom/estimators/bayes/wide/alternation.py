"""The fit: Θ given the subjects' posteriors, and the posteriors given Θ, in turn."""

import torch
from torch import Tensor

from torchgom._messages import warn
from torchgom._progress import progress
from torchgom.encoding.observations import Observations
from torchgom.estimators.bayes.beliefs import on_plane
from torchgom.estimators.bayes.covariates.likelihood import CovariateModel
from torchgom.estimators.bayes.covariates.means import covariate_means
from torchgom.estimators.bayes.covariates.reduction import reduce
from torchgom.estimators.bayes.covariates.summaries import summaries_as_state
from torchgom.estimators.bayes.uncertainty import vertex_covariance, with_doubt_about_vertices
from torchgom.estimators.bayes.wide.faces import Faces
from torchgom.estimators.bayes.wide.likelihoods import Likelihood
from torchgom.estimators.bayes.wide.passes import Passes, Quadratic
from torchgom.estimators.bayes.wide.profiles import Profiles
from torchgom.estimators.estimate import Convergence, Estimate
from torchgom.linalg.tiles import pieces

MAX_ITERATIONS, _LEAST_ITERATIONS = 100, 3
_SHARP, _LIGHT = 0.1, 0.2
"""With more doubt in a membership, or more leverage, the quadratics are too rough for the faces' own climb."""
_SETTLED = 0.02
"""The fit ends once an iteration moves the memberships by this share of their doubt, plus the family's tolerance."""


class Alternation:
    def __init__(self, likelihood: Likelihood, data: Observations, start: Estimate, eps: float) -> None:
        self.likelihood, self.data, self.subjects, self.matrix = likelihood, data, data.subjects, data.responses.matrix
        subjects, k = self.subjects, start.item_probs.shape[1]
        self.profiles = Profiles(likelihood, start.item_probs.double(), likelihood.centre(data.responses), eps)
        self.mean, self.sizes = start.memberships.T.nan_to_num(1 / k), likelihood.sizes(data.responses)
        if "log_probs" not in start.state:  # spectral memberships lie on the faces, where no Gaussian fits
            self.mean = 0.95 * self.mean + 0.05 / k
        shape = start.state.get("concentration", subjects.zeros(k) + 0.5)
        self.faces, self.leverage = Faces(subjects, self.mean, shape), 0.0
        """The second is a subject's influence on its own memberships through Θ, over that of the other subjects."""
        self.spread = self.mean.new_zeros(subjects.n, (k - 1) ** 2)
        self.covariance = self.mean.new_zeros(subjects.n, k, k)
        self.reduction = reduce(data.covariates, self._scores() if data.covariates else self.mean)
        self.covariates = CovariateModel.start(self.reduction, subjects, self.mean)

    def _passes(self) -> Passes:
        return Passes(self.likelihood, self.profiles.probs, self.matrix.dtype)

    def _scores(self) -> Tensor:
        """Each subject's slope at the centre, for one observation. It owes nothing to their covariates."""
        centre = self.subjects.mean(self.mean.T).to(self.mean).expand_as(self.mean)
        found = self._passes().by_subject(pieces(self.matrix), centre, self.spread)
        return found.slope / self.sizes[:, None].clamp(min=1)

    def _restraint(self, found: Quadratic) -> Tensor:
        """(K, K - 1): the R that would cancel the subjects' net pull on the faces, if each observation lost πR."""
        subjects, size, mean = self.subjects, found.slope.shape[1], self.mean
        doubt = found.precision.unflatten(1, (size, size)) @ self.covariance[:, :-1]
        pull = subjects.mean((found.slope[..., None] * mean[:, None] - doubt).movedim(0, -1))
        return torch.linalg.pinv(subjects.inner(mean.T * self.sizes, mean.T) / subjects.total, hermitian=True) @ pull.T

    def _without_own_influence(self, found: Quadratic) -> Quadratic:
        """Θ was fitted to these very subjects, so each would seem purer than it is. Take that off their slopes.

        With far more features than subjects and much leverage, their net pull is all their own influence. Otherwise
        about half of it is the data's, and is left to move the faces, unless those climb by themselves.
        """
        subjects, restraint, width = self.subjects, self._restraint(found), self.matrix.n_cols
        influence, size = self.sizes[:, None] * (self.mean @ restraint.to(self.mean)), restraint.shape[1]
        if self.faces.moves:
            self.leverage = 0.0
            return found._replace(slope=found.slope - influence)
        # R curves the log likelihood too. Without that, a step would overshoot where the influence outweighs the data.
        values, axes = torch.linalg.eigh((on_plane(restraint.T) + on_plane(restraint.T).T) / 2)
        bend = axes * values.relu() @ axes.T
        usual = torch.linalg.pinv(subjects.mean(found.precision.T).view(size, size), hermitian=True)
        leverage = float((usual @ bend).trace() * subjects.mean(self.sizes) / size)
        share = 0.5 + 0.5 * width / (width + 4 * subjects.total) * min(1.0, leverage / (2 * _LIGHT))
        self.leverage, firmness = share * leverage, self.sizes[:, None] * bend.flatten().to(self.mean)
        return Quadratic(found.origin, found.slope - share * influence, found.precision + share * firmness)

    def _step(self) -> Quadratic:
        """Returns the subjects' log likelihoods."""
        subjects, columns = self.subjects, pieces(self.matrix, by_column=True)
        weights = subjects.weigh(torch.ones_like(self.mean[:, 0]))
        sums = self._passes().by_column(columns, self.mean, self.spread, self.covariance.flatten(1), weights)
        self.profiles.step(*map(subjects.all_sum, sums))
        found = self._passes().by_subject(pieces(self.matrix), self.mean, self.spread)
        found = self._without_own_influence(found).beside(self.covariates, self.reduction.measures)
        self.profiles.transform(self.faces.climb(found))
        self.mean, self.spread, self.covariance = self.faces.posteriors(self.matrix.dtype)
        self.covariates = self.covariates.updated(self.reduction, subjects, self.mean, self.covariance)
        return found

    def run(self) -> Estimate:
        subjects = self.subjects
        for iteration in progress(range(1, MAX_ITERATIONS + 1), "Refining"):
            before, found = self.mean, self._step()
            sizes = torch.stack([(self.mean - before).abs(), self.covariance.diagonal(dim1=1, dim2=2).relu().sqrt()])
            movement, doubt = subjects.mean(sizes.mean(2)).tolist()
            if iteration == 1 and self.likelihood.moves_faces and doubt < _SHARP and self.leverage < _LIGHT:
                self.faces.release()
            enough = (_SETTLED + self.leverage**2) * doubt + self.likelihood.tolerance  # R is right to first order
            if converged := iteration >= _LEAST_ITERATIONS and movement < enough:
                break
        else:
            warn(f'method="bayes" had not converged after {iteration} iterations. The data may support fewer profiles.')
        shape, probs = self.faces.concentration, self.profiles.probs
        state = {"log_probs": probs.log(), "concentration": shape}
        state |= self.covariates.as_state() | summaries_as_state(self.reduction.summaries)
        mean, covariance = self.mean, self.covariance * (1 + self.leverage)  # R added no information
        vertices = vertex_covariance(self.faces.subject_scores(found), subjects, subjects.total)
        return Estimate(
            mean.T.contiguous(),
            probs,
            covariate_means(self.data.covariates, mean, covariance),
            state,
            {"covariance": with_doubt_about_vertices(mean, covariance, vertices, subjects.total)},
            Convergence(converged, iteration, concentration=shape.tolist()),
        )
