"""Each view of the covariates, reduced to at most K - 1 scores t: what it predicts of the memberships.

The leading directions of an embedding are mostly about other things. So signs of the memberships that come from the
responses alone are regressed on the view, and the predictions are its scores. A training subject gets those of a
regression that left the subject out, so none of its own answers comes back as a covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom import _tuning as tuning
from torchgom.encoding.observations import Part
from torchgom.families.likelihood import State
from torchgom.linalg.eigen import Components, principal_components, whitening
from torchgom.linalg.matrix import DataMatrix, observed, outer
from torchgom.linalg.ppca import FactorModel, factor_posterior, from_components
from torchgom.linalg.ridge import LeaveOneOut, Ridge, fit_ridge


class CovariateScores(NamedTuple):
    """B subjects' scores, T in all."""

    values: Tensor
    """(B, T): E[t | the covariates that were seen]. Complete rows have about unit covariance."""
    known: Tensor
    """(B, T, T): I - Var[t | the covariates that were seen]. Without gaps, one row stands for all."""
    noise_ratio: Tensor
    """(B, T): the subject's noise variance in that view, over the usual."""

    def rows(self, rows: slice | Tensor) -> "CovariateScores":
        known = self.known if len(self.known) == 1 else self.known[rows]
        return CovariateScores(self.values[rows], known, self.noise_ratio[rows])

    @staticmethod
    def beside(views: Sequence["CovariateScores"], like: Tensor) -> "CovariateScores":
        """The views as one, for as many subjects as `like` has rows."""
        n, width, start = like.shape[0], sum(view.values.shape[1] for view in views), 0
        known = like.new_zeros(1, width, width)
        for view in views:
            after = width - start - view.values.shape[1]
            known, start = known + pad(view.known, (start, after, start, after)), width - after
        values = torch.cat([like.new_zeros(n, 0), *(view.values for view in views)], dim=1)
        noise_ratio = torch.cat([like.new_zeros(n, 0), *(view.noise_ratio for view in views)], dim=1)
        return CovariateScores(values, known, noise_ratio)


class ScoreMap(NamedTuple):
    """From one view's W columns to its scores. In units of its noise, a row is z = loadings·f + e, with f and e
    standard normal.
    """

    centre: Tensor
    sd: Tensor
    noise: Tensor
    """(W,) each. The last is the noise's standard deviation, as a share of `sd`."""
    loadings: Tensor
    """(W, r): probabilistic PCA. It fills gaps, and what it leaves shows how noisy a subject is."""
    projection: Tensor
    """(W, T): t = z · projection. A view that says nothing of the responses has no column here."""
    dof: Tensor
    """(): the degrees of freedom of the prior belief that a subject has the usual noise."""
    limit: Tensor
    """(): values are clipped this many standard deviations out, so that one cannot outweigh all the responses."""

    def to(self, dtype: torch.dtype) -> "ScoreMap":
        return ScoreMap(*(part.to(dtype) for part in self))

    def read(self, covariates: Tensor, gaps: bool = True) -> CovariateScores:
        """(B, W) to their scores."""
        return self.scores(self.filled(covariates, gaps))

    def in_noise_units(self, covariates: Tensor, gaps: bool) -> Tensor:
        """With each gap at the mean."""
        z = (covariates - self.centre).div_(self.sd * self.noise)
        return (z.nan_to_num(0) if gaps else z).clamp(-self.limit / self.noise, self.limit / self.noise)

    def filled(self, covariates: Tensor, gaps: bool) -> "_Filled":
        seen = observed(covariates) if gaps else torch.ones_like(self.centre)[None]
        z = self.in_noise_units(covariates, gaps)
        if not self.loadings.shape[1]:
            return _Filled(z, seen, z.new_zeros(1, 0, 0), torch.linalg.vector_norm(z, dim=1).square())
        model = FactorModel(torch.zeros_like(self.centre), self.loadings, torch.ones_like(self.centre))
        factors, covariance = factor_posterior(*model.evidence(z, seen))
        residuals = torch.addmm(z, factors, self.loadings.T, alpha=-1)
        if gaps:
            z, residuals = torch.addcmul(z, residuals, 1 - seen, value=-1), residuals * seen
        return _Filled(z, seen, covariance, residuals.square().sum(1))

    def scores(self, rows: "_Filled") -> CovariateScores:
        rank, size, unseen = self.loadings.shape[1], self.projection.shape[1], 1 - rows.seen
        through = unseen @ (self.projection[:, :, None] * self.loadings[:, None]).flatten(1)
        through = through.unflatten(1, (size, rank))
        unknown = through @ rows.covariance @ through.mT + (unseen @ outer(self.projection)).unflatten(1, (size, size))
        identity = torch.eye(size, device=unknown.device, dtype=unknown.dtype)
        noise_ratio = (self.dof + rows.squares) / (self.dof + rows.residual_dof)
        known = (identity - unknown) * rows.seen.amax(1)[:, None, None]
        return CovariateScores((self.projection.T @ rows.z.T).T, known, noise_ratio[:, None].expand(-1, size))


class _Filled(NamedTuple):
    """B rows under a view's probabilistic PCA. Without gaps, one row of `seen` and `covariance` stands for all."""

    z: Tensor
    seen: Tensor
    covariance: Tensor
    """(B, r, r): of the factors."""
    squares: Tensor
    """(B,): the residuals' sum of squares."""

    @property
    def residual_dof(self) -> Tensor:
        return (self.seen.sum(1) - self.covariance.shape[1] + self.covariance.diagonal(dim1=1, dim2=2).sum(1)).relu()


def as_state(maps: Sequence[ScoreMap]) -> dict[str, Tensor]:
    return {f"view{at}_{name}": value for at, view in enumerate(maps) for name, value in view._asdict().items()}


def maps_of(state: State) -> list[ScoreMap]:
    count = sum(f"view{at}_centre" in state for at in range(len(state)))
    return [ScoreMap(*(state[f"view{at}_{name}"] for name in ScoreMap._fields)) for at in range(count)]


def largest_shapes(state: State, k: int) -> dict[str, tuple[int, ...]]:
    """See `Estimator.largest_shapes`."""
    shapes: dict[str, tuple[int, ...]] = {}
    for at, width in enumerate(len(view.centre) for view in maps_of(state)):
        shapes |= {f"view{at}_loadings": (width, _most_factors(width, k)), f"view{at}_projection": (width, k - 1)}
    return shapes


def read_views(state: State, covariates: Tensor | None, like: Tensor) -> list[CovariateScores]:
    """Each view's scores for covariates (B, W). None is a table of gaps, with the rows and the dtype of `like`."""
    scores, start = [], 0
    for view in maps_of(state):
        place, start = slice(start, start + len(view.centre)), start + len(view.centre)
        if not view.projection.shape[1]:
            scores.append(CovariateScores.beside([], like))
        elif covariates is None:
            scores.append(view.to(like.dtype).read(like.new_full((like.shape[0], len(view.centre)), torch.nan)))
        else:
            scores.append(view.to(like.dtype).read(covariates[:, place]))
    return scores


def read_scores(state: State, covariates: Tensor | None, like: Tensor) -> CovariateScores:
    """`read_views`, side by side."""
    return CovariateScores.beside(read_views(state, covariates, like), like)


@dataclass(frozen=True)
class View:
    """One view's training columns, and what every regression on them shares."""

    columns: DataMatrix
    """Under weights that leave out the subjects who lack the view."""
    gaps: bool
    present: Tensor
    """(N,): 1 for a subject with any value, and otherwise 0."""
    unseen: Tensor
    """(W,): the share of gaps among those subjects."""
    unscaled: ScoreMap
    """It only standardises."""
    standardised: DataMatrix
    components: Components
    """Of the last. A gap is at the mean, and lacks its unit of noise, so that is added to the column's variance."""

    def noise_variance(self, rank: int) -> float:
        """That of an entry about the view's leading directions, in the units of the fit."""
        (variances, axes, _), squares = self.components, self.unscaled.sd.square()
        spare, explained = len(squares) - rank, axes[:, :rank].square() @ variances[:rank]
        left = (squares * (1 - explained)).sum() / spare if spare > 0 else squares.mean() / 2
        return max(float(left.maximum(1e-3 * squares.mean())), 1e-300)


def views_of(covariates: Part | None) -> list[View]:
    if covariates is None:
        return []
    return [_view(covariates.matrix.columns(place), covariates.gaps) for place in covariates.views]


def _view(columns: DataMatrix, gaps: bool) -> View:
    subjects, dtype = columns.subjects, columns.dtype
    count, centre, variance = columns.moments(gaps)
    nothing, one = centre.new_zeros(len(centre), 0), centre.new_ones(())
    sd = torch.where(variance > 0, variance.sqrt(), 1)
    unscaled = ScoreMap(centre, sd, torch.ones_like(centre), nothing, nothing, one, tuning.CLIPPED_SDS * one)
    standardised, present = _in_noise_units(columns, gaps, unscaled), subjects.ones(subjects.n, dtype=dtype)
    if gaps:
        present = torch.cat([observed(block).amax(1) for _, block in columns.blocks()])
        having = subjects.weighted(subjects.weigh(present), subjects.own_weights)
        subjects = having if having.total else subjects
    unseen = (1 - count / subjects.total).relu() * (variance > 0)
    if columns.n_cols > subjects.n_total:  # a noisy subject would be a component of its own, so weigh each by its size
        weights = 1 / (standardised.row_norms / columns.n_cols).clamp(min=0.1)
        subjects = subjects.times(weights / float(subjects.mean(weights)))
    columns, standardised = columns.under(subjects), standardised.under(subjects)
    return View(columns, gaps, present, unseen, unscaled, standardised, principal_components(standardised, unseen))


class TrainingScores(NamedTuple):
    """One view's."""

    map: ScoreMap
    scores: CovariateScores
    """Of the training subjects, each by the regression without it."""
    column_covariance: Tensor
    """(W, T): of the columns, in the units of the fit, with the scores."""
    log_bayes_factor: float
    n_parameters: float
    """The regression's effective degrees of freedom."""


def learn_scores(view: View, signs: Tensor, *, required: bool = False, for_likelihood: bool = False) -> TrainingScores:
    """Regress `signs` (K, N), any nearly linear signs of the memberships that come from the responses alone.

    A view whose Bayes factor is small gets no score, unless one is `required`. Scores `for_likelihood` come with each
    subject's noise ratio, and leave out one copy of a repeated row, as a fit to the copies would. Others leave out all.
    """
    subjects, dtype, k = view.columns.subjects, view.columns.dtype, len(signs)
    centred = (signs - subjects.mean(signs).to(dtype)[:, None]) * view.present
    targets = whitening(subjects.inner(centred, centred) / subjects.total).T.to(dtype) @ centred

    # Each round but the last finds the columns' noise, and how to fill gaps. They are steps of EM.
    score_map, z, components = view.unscaled, view.standardised, view.components
    unseen = float(view.unseen.mean()) if view.gaps else 0.0
    covariance, n = z.sum_over_subjects(targets).T / subjects.total, subjects.effective_size()
    for remaining in reversed(range(2 + round(tuning.GAP_ROUNDS * unseen))):
        ridge = fit_ridge(components, covariance, n)
        if not ridge.log_bayes_factor > (-torch.inf if required and ridge.slopes.any() else tuning.LOG_BAYES_FACTOR):
            nothing = CovariateScores.beside([], signs.T)
            return TrainingScores(view.unscaled, nothing, view.unscaled.projection, ridge.log_bayes_factor, 0.0)
        loadings, unit = _strong_factors(components, n, k)
        if remaining:
            score_map = _with_noise(score_map, ridge, loadings, unit)
            z = _in_noise_units(view.columns, view.gaps, score_map) if unseen else _rescaled(z, 1 / score_map.noise)
            covariance = (
                z.sum_over_subjects(targets).T / subjects.total if unseen else covariance / score_map.noise[:, None]
            )
            components = principal_components(z, view.unseen)

    coefficients = ridge.coefficients * unit
    onto_scores = whitening(coefficients.T @ coefficients + (coefficients.T @ loadings) @ (loadings.T @ coefficients))
    ridge = ridge._replace(slopes=ridge.slopes @ onto_scores)
    if not (for_likelihood or unseen):  # the factors would only slow the scoring
        loadings = loadings[:, :0]
    score_map = score_map._replace(
        noise=score_map.noise * unit, loadings=loadings, projection=coefficients @ onto_scores
    )

    own = subjects.own_weights if for_likelihood else subjects.weights
    targets, left_out = targets.T @ onto_scores.to(dtype), LeaveOneOut(ridge, z, unit)
    blocks, in_dtype = [], score_map.to(dtype)
    for rows, block in view.columns.blocks():
        filled = in_dtype.filled(block, view.gaps)
        values, known, _ = in_dtype.scores(filled)
        weights = (1 if own is None else own[rows]) * view.present[rows]
        values = values - left_out.correction(filled.z, targets[rows] - values, weights)
        blocks.append((values, known, filled.squares, filled.residual_dof.expand_as(filled.squares)))
    values, known, squares, residual_dof = map(torch.cat, zip(*blocks, strict=True))
    dof = _noise_dof(view, squares, residual_dof) if for_likelihood else score_map.dof
    noise_ratio = ((dof + squares) / (dof + residual_dof)).to(dtype)[:, None].expand_as(values)
    covariance = (score_map.sd * score_map.noise / unit)[:, None] * (components.axes * components.variances.sqrt())
    return TrainingScores(
        score_map._replace(dof=dof),
        CovariateScores(values, known if view.gaps else known[:1], noise_ratio),
        covariance @ ridge.slopes,
        ridge.log_bayes_factor,
        float(ridge.shrinkage.sum()) * values.shape[1],
    )


def _in_noise_units(columns: DataMatrix, gaps: bool, score_map: ScoreMap) -> DataMatrix:
    in_dtype = score_map.to(columns.dtype)
    if not score_map.loadings.shape[1]:
        return columns.map(lambda block, _: in_dtype.in_noise_units(block, gaps)).resident()
    return columns.map(lambda block, _: in_dtype.filled(block, gaps).z).resident()


def _rescaled(columns: DataMatrix, scale: Tensor) -> DataMatrix:
    """Its Gram matrix takes no further pass."""
    matrix = columns.map(lambda block, _: block * scale.to(block.dtype))
    matrix.known_gram = None if columns.known_gram is None else columns.known_gram * scale.outer(scale)
    return matrix


def _most_factors(width: int, k: int) -> int:
    return min(tuning.MOST_FACTORS + k, width - 1)


def _strong_factors(components: Components, n: float, k: int) -> tuple[Tensor, Tensor]:
    """Probabilistic PCA of the components that stand above the rest: its loadings in noise units, and that unit."""
    variances, axes, total = components
    width = len(axes)
    leading = variances[: _most_factors(width, k)]
    spare = width - torch.arange(1, len(leading) + 1, device=leading.device)
    running = leading.expand(len(leading), -1).tril().sum(1)  # a GPU's `cumsum` adds in no fixed order
    rest = ((total - running) / spare).maximum(1e-3 * total / width)
    edge = (1 + (width / n) ** 0.5) ** 2  # of the Marchenko-Pastur law
    loadings, noise = from_components(components, int((leading > edge * rest).sum()))
    return loadings / noise.sqrt(), noise.sqrt()


def _with_noise(score_map: ScoreMap, ridge: Ridge, loadings: Tensor, unit: Tensor) -> ScoreMap:
    """With each column's noise as what the predictions leave of it."""
    variances, axes, _ = ridge.components
    explained = (axes * variances.sqrt() @ torch.linalg.qr(ridge.slopes).Q).square().sum(1) * score_map.noise**2
    change = (1 - explained).clamp(min=tuning.LEAST_COLUMN_NOISE).sqrt() / score_map.noise
    change = change / change.log().mean().exp()
    return score_map._replace(noise=score_map.noise * change * unit, loadings=loadings / change[:, None])


def _noise_dof(view: View, squares: Tensor, residual_dof: Tensor) -> Tensor:
    """The log of a subject's mean squared residual varies by trigamma(residual_dof / 2) if all are equally noisy.

    Variances that differ as those of Student's t add about 2 / (dof - 1) to that.
    """
    half = (residual_dof.double() / 2).clamp(min=0.5)
    size, chance = squares.double().clamp(min=1e-12).log() - half.digamma(), half.polygamma(1)
    terms = torch.stack([torch.ones_like(size), size, size * size - chance]) * view.present / chance
    count, size, square = view.columns.subjects.mean(terms)
    return 1 + 2 / (square / count - (size / count) ** 2).clamp(1e-4, 2)
