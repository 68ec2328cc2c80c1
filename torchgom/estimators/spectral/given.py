"""The spectral estimate where profiles are given: the other profiles, any factors of the features, and memberships.

No vertex is searched for that is known. So the memberships come from `prediction`, and need no eigenspace.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import recording
from torchgom.encoding.observations import Observations, Part
from torchgom.estimators import factors
from torchgom.estimators.covariate_scores import read_scores
from torchgom.estimators.estimator import Estimate, Parameters
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral import prediction
from torchgom.estimators.spectral.algorithm_2 import algorithm_2
from torchgom.families import Family
from torchgom.families.family import Signal
from torchgom.families.likelihood import toward_zero
from torchgom.linalg.ridge import regress_columns
from torchgom.linalg.simplex import find_vertices, project_in_metric, project_to_simplex
from torchgom.linalg.subjects import Subjects


def beside_given(signal: Signal, given: Tensor, found: Tensor, eps: float) -> Tensor:
    """Θ (D, K): the `given` and the labelled profiles, and those of the ones `found` that lie furthest from them."""
    known, k = signal.responses.known, found.shape[1]
    item_probs, anchored = torch.cat([given, found[:, known.n_given :]], dim=1), known.anchored
    if len(anchored) == k:
        return item_probs
    candidates = found[:, [at for at in range(k) if at not in known.labelled]]

    # Successive projection, in few coordinates and about the first profile.
    points = signal.means(torch.cat([item_probs[:, anchored], candidates], dim=1))
    points = torch.linalg.qr(points[:, 1:] - points[:, :1], mode="r").R
    others, points = points[None].tensor_split([len(anchored) - 1], dim=2)
    among = Subjects(candidates.shape[1], found.device)
    chosen = find_vertices(points, among, k - len(anchored), found=others.mT if len(anchored) > 1 else None)[0][0]
    chosen = candidates[:, chosen.sort().values]

    # Where nobody is pure, the vertices that were found lie too far in. The given profiles show by how much: each is
    # regressed on the nearest that was found, about their centre.
    centre, family = found.mean(1, keepdim=True), signal.family
    wanted, own = (signal.means(x) - signal.means(centre) for x in (given, found))
    nearest = own[:, (wanted.T @ own / own.norm(dim=0).clamp(min=1e-300)).argmax(1)]
    slope = ((wanted * nearest).sum() / nearest.square().sum().clamp(min=1e-300)).clamp(min=1)
    change = (slope - 1) * (chosen - centre)
    moved = toward_zero(chosen, change) if family.valid_range[0] == 0 else chosen + change
    item_probs[:, [at for at in range(k) if at not in anchored]] = family.into_range(moved.T, signal.items, eps).T
    return item_probs


def with_batch_factors(responses: Part, k: int, settings: Settings) -> Part:
    """Counts that know how their batches differ, if they have any.

    At first each batch is taken to have the same mix of profiles, which gives a rough Θ. Under that, the totals give
    each batch's mix, to a few hundredths. The simplex's faces then mend that error.
    """
    if responses.known.log_factors is not None or responses.known.batch is None:
        return responses
    totals = factors.batch_totals(responses)
    overall = (totals.sum(0) + 0.5)[:, None] / totals.sum()
    responses = factors.knowing(responses, factors.from_totals(totals, overall, totals.new_ones(1), centred=True).logs)
    if k == 1:
        return responses
    size = max(tuning.LEAST_SAMPLE, tuning.ROWS_A_COLUMN * len(overall))
    signal = settings.response_family.signal(Observations(responses, None).sample(size, settings.seed)[1].responses)
    with recording([], quiet=True):
        solution = algorithm_2([signal.responses.matrix], k, 0.0, settings.steps, settings.eps, signal)
    shares = signal.subjects.mean(solution.memberships)
    return _by_faces(responses, totals, solution.item_probs, shares, settings, centred=True)


def with_factors_under(responses: Part, item_probs: Tensor, settings: Settings) -> Part:
    """Counts that know their factors, if they have any, given all of Θ (D, K)."""
    if not factors.has_factors(responses):
        return responses
    totals, even, centred = factors.batch_totals(responses), torch.ones_like(item_probs[0]), not responses.known.n_given
    return _by_faces(responses, totals, item_probs, even, settings, centred=centred)


def _by_faces(
    responses: Part, totals: Tensor, item_probs: Tensor, shares: Tensor, settings: Settings, *, centred: bool
) -> Part:
    """The factors from the batches' `totals`, and then again from the memberships under those.

    An error in a batch's mix puts some of its subjects outside the simplex, and their projection takes part of it back.
    It takes back some of any real difference between batches too, so it is repeated only under given profiles.
    """
    found = factors.from_totals(totals, item_probs, shares, centred)
    for _ in range(1 if centred else 2):
        data = Observations(factors.knowing(responses, found.logs), None)
        memberships = under_profiles(data, item_probs, settings).memberships
        amounts = factors.batch_amounts(data.responses, item_probs, memberships.T)
        found = found.renewed(totals, amounts @ item_probs.T, centred)
    return factors.knowing(responses, found.logs)


def across_platforms(responses: Part, signal: Signal, found: Tensor, settings: Settings) -> tuple[Part, Tensor]:
    """Counts that know their factors, and Θ, from some given profiles and the K that were `found` without them.

    The others' part of the totals is not known, so the totals cannot give the factors. A regression on the memberships
    does: it has each given profile as these counts show it, and the error of that.
    """
    given, adjusted, subjects = responses.known.profiles, responses.adjusted(), responses.matrix.subjects
    assert given is not None
    assert adjusted.totals is not None
    sums, n_given = adjusted.matrix.column_means() * subjects.total + 0.5, given.shape[1]
    item_probs = beside_given(signal, _as_blends(given, found, sums), found, settings.eps)
    memberships = under_profiles(Observations(adjusted, None), item_probs, settings, is_start=True).memberships

    # A feature's coefficients t have the covariance C times its share, and t = bθ for the given profiles.
    covariance = torch.linalg.pinv(subjects.inner(memberships * adjusted.totals, memberships), hermitian=True)
    shown = (covariance[:n_given] @ adjusted.matrix.sum_over_subjects(memberships)).T
    weighted = given @ torch.linalg.pinv(covariance[:n_given, :n_given], hermitian=True) * (sums.sum() / sums)[:, None]
    observed, expected = (weighted * shown).sum(1).relu()[None], (weighted * given).sum(1).clamp(min=1e-12)[None]
    logs = factors.from_totals(observed, expected.T / expected.sum(), expected.new_ones(1), centred=False).logs

    shown = signal.family.into_range(given.T * logs.exp(), signal.items, 0).T
    item_probs = beside_given(signal, shown, found, settings.eps)
    item_probs = responses.known.with_given(signal.family.into_range(item_probs.T / logs.exp(), signal.items, 0).T)
    between = responses.known.log_factors
    return factors.knowing(responses, logs if between is None else logs + between), item_probs


def _as_blends(given: Tensor, found: Tensor, sums: Tensor) -> Tensor:
    """The `given` profiles (D, F) but for a factor of each feature, as combinations of those `found` (D, K).

    The factors are errors that multiply, so this is a gamma regression, by reweighted least squares. A feature counts
    in full once the `sums` of its counts are large.
    """
    fitted, least = (sums / sums.sum()).expand(given.shape[1], -1), tuning.INITIAL_SMOOTHING * found.amin(1)
    for _ in range(tuning.FACTOR_STEPS):
        weighted = found.T * (sums / (sums + found.shape[1] ** 2) / (fitted * (fitted + given.T)))[:, None]
        coefficients = torch.linalg.pinv(weighted @ found, hermitian=True) @ weighted @ given.T[..., None]
        fitted = (coefficients[..., 0] @ found.T).maximum(least)
    return fitted.T / fitted.sum(1)


def under_profiles(data: Observations, item_probs: Tensor, settings: Settings, *, is_start: bool = False) -> Estimate:
    """Π and M, given Θ (D, K) and any factors that the responses know.

    An estimate that `is_start` uses no covariates, and its prior is as wide as a uniform one. The learned prior can
    leave the memberships no variance along a weak direction, from which a refinement could not set out.
    """
    family, subjects, dtype, k = settings.response_family, data.subjects, data.responses.matrix.dtype, len(item_probs.T)
    state, views = factors.as_state(data.responses), data.covariates.views if data.covariates else ()
    used = Observations(data.responses.adjusted(), None if is_start else data.covariates)
    memberships = subjects.empty(k, subjects.n, dtype=dtype)
    blank = Estimate(memberships, Parameters(data.responses.groups, item_probs, {}, views=views), item_probs[:0])
    predictor = prediction.learn_predictor(used, blank, family, settings.seed)
    share = 1 if is_start else k / (k + subjects.effective_size())  # as if there were K more subjects, of every kind
    predictor["prior_covariance"].lerp_(prediction.uniform_covariance(k, subjects), share)
    parameters = replace(blank.parameters, state=predictor)

    own = parameters.to(dtype)
    for rows, responses, covariates in used.batches(family.keeps_sparse, k):
        covariates = None if settings.alpha == 0 else covariates
        scored = predicted_memberships(own, family, responses, covariates, roughly=is_start)
        memberships[:, rows] = data.responses.known.with_labelled(scored, rows).T
    means = subjects.zeros(0, k) if data.covariates is None else regress_columns(data.covariates.matrix, memberships.T)
    return Estimate(memberships, replace(parameters, state=parameters.state | state), means)


def predicted_memberships(
    parameters: Parameters, family: Family, responses: Tensor, covariates: Tensor | None, *, roughly: bool = False
) -> Tensor:
    """(B, K): the best linear prediction, brought onto the simplex by the way that its error makes likeliest.

    It comes there `roughly` by the shortest way.
    """
    given = read_scores(parameters.state, covariates, parameters.item_probs.new_empty(responses.shape[0], 0))
    mean, covariance = prediction.best_linear_prediction(parameters, family, responses, given)
    return project_to_simplex(mean) if roughly else project_in_metric(mean, covariance)
