"""Whether the data bear out what the user said of them: the profiles, the labels, and comparable batches."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgom import _tuning as tuning
from torchgom._messages import in_words, listing, warn
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.observations import Part
from torchgom.estimators.bayes.quadratic import Passes
from torchgom.estimators.estimator import Estimate
from torchgom.estimators.linear_scores import linear_scores, working_model
from torchgom.families import Family
from torchgom.linalg.eigen import whitening
from torchgom.linalg.matrix import outer
from torchgom.linalg.simplex import contrasts
from torchgom.linalg.sparse import SparseMatrix
from torchgom.linalg.subjects import gather
from torchgom.selection.observed import Observed

_MOST_NAMED = 20


def warn_of_bent_profiles(given: Tensor, estimate: Estimate, items: Encoder) -> None:
    """Under the logit link, profiles (D, F) can be held only if their cumulative log odds are parallel."""
    largest, row = (estimate.item_probs[:, : given.shape[1]] - given).abs().amax(1).max(0)
    if float(largest) > tuning.SLACK:
        warn(
            f"This link cannot express the given profiles, so it holds the nearest that it can. They differ by up to "
            f'{float(largest):.2f}, at {items.columns.labels()[int(row)]!r}. To hold them exactly, use link="identity".'
        )


def warn_of_foreign_reference(counts: Part, estimate: Estimate, observed: Observed) -> None:
    """A platform's factors scatter the features' log totals about those that Θ implies, and leave their slope at 1.

    Features that are named wrongly give a slope near 0, and profiles that are logarithms a steep one.
    """
    assert counts.totals is not None
    totals = observed.overall * counts.matrix.subjects.mean(counts.totals) * counts.matrix.subjects.total
    implied = (estimate.item_probs * observed.memberships).sum(1)
    x, y = torch.stack([implied.log(), (totals + 0.5).log()]).cpu()[:, (implied * totals.sum()).cpu() > 5]
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    error = 3 * float(((y - slope * x).square().sum() / max(len(x) - 2, 1) / (x @ x)).sqrt())
    if len(x) > 10 and (slope + error < 1 / tuning.REFERENCE_SLOPE or slope - error > tuning.REFERENCE_SLOPE):
        warn(
            f"The given profiles do not seem to describe these counts: the features' log totals have a slope of "
            f"{slope:.1f} on those that the profiles imply, where another platform would leave about 1. Check that "
            "the features have the right names or order, and that the profiles are amounts and not their logarithms."
        )


def warn_of_wrong_labels(responses: Part, start: Estimate, family: Family, titles: list[str], ids: Any) -> None:
    """By the likelihood ratio of the best other vertex to a subject's own, under the spectral Θ.

    That is smoothed first, so that no one answer can decide. Real subjects scatter more than the likelihood allows, so
    the ratio must also be half of that by which a label's subjects usually favour it. `responses` are `adjusted`.
    """
    labels, subjects, (k, _) = responses.known.labels, responses.matrix.subjects, start.memberships.shape
    assert labels is not None
    item_probs = start.item_probs.lerp(start.item_probs.mean(1, keepdim=True), tuning.INITIAL_SMOOTHING)
    likelihood = family.initial_likelihood(responses, item_probs, start.memberships.T.nan_to_num(1 / k))
    passes = Passes(likelihood, responses.matrix.dtype, sparse=isinstance(responses.matrix, SparseMatrix))
    values, vertices = likelihood.value_matrix(responses.matrix), subjects.ones(k).diag()
    logs = torch.stack([passes.log_likelihood(values, vertex.expand(subjects.n, k)) for vertex in vertices], dim=1)

    members = responses.known.indicators(k, logs.dtype)
    ratios, likeliest = (logs - (logs * members).sum(1, keepdim=True)).masked_fill(members > 0, -torch.inf).max(1)
    usual = subjects.all_sum((-ratios).relu() @ members) / subjects.all_sum(members.sum(0)).clamp(min=1)
    n_labelled = subjects.all_sum((labels >= 0).sum())
    least = (members @ usual / 2).clamp(min=math.log(tuning.WRONG_LABEL_ODDS * int(n_labelled)))
    rows = ((labels >= 0) & (ratios > least)).nonzero()[:, 0]
    found = zip(*(x.tolist() for x in (-ratios[rows], rows, labels[rows], likeliest[rows])), strict=True)
    named = [
        (
            ratio,
            f"{f'row {row + subjects.offset}' if ids is None else repr(ids[row : row + 1].tolist()[0])} "
            f"(labelled {titles[own]}, like {titles[other]})",
        )
        for ratio, row, own, other in found
    ]
    if doubted := [text for _, text in sorted(x for own in gather(named, subjects.sharded) for x in own)]:
        more = f", and {len(doubted) - _MOST_NAMED:,} more" if len(doubted) > _MOST_NAMED else ""
        warn(
            f"{len(doubted):,} of the {int(n_labelled):,} labels may be wrong, since another profile explains the "
            f"subject far better: {', '.join(doubted[:_MOST_NAMED])}{more}. {'Rows count from 0. ' * (ids is None)}"
            "Labelled subjects are held pure all the same, and bend their profile. Correct or remove those labels."
        )


def warn_of_unlinked_batches(responses: Part, estimate: Estimate, family: Family, names: list[str]) -> None:
    """Two batches share profiles if their subjects vary in the same directions, which no factor changes.

    That is measured by the RV coefficient of their linear scores' covariances, less the noise. `responses` are
    `adjusted`, and know their batches.
    """
    known, subjects, (k, _) = responses.known, responses.matrix.subjects, estimate.memberships.shape
    assert responses.totals is not None
    model = working_model(family, responses.groups, estimate.item_probs, subjects.mean(estimate.memberships))
    loadings = model.loadings @ contrasts(k, subjects.device)
    precision = model.precision / (1 if responses.inflation is None else responses.inflation)
    loadings = loadings @ whitening(loadings.T * precision @ loadings)  # a count's noise then has the covariance I
    scores = linear_scores(model._replace(loadings=loadings, precision=precision), responses)[0]

    depths, size = responses.totals.double().clamp(min=1)[:, None], scores.shape[1]
    terms = torch.cat([torch.ones_like(depths), depths, scores, outer(scores) / depths], dim=1)
    n, total, sums, squares = known.sums_by_batch(subjects, terms.T).cpu().split([1, 1, size, size * size], dim=1)
    values, axes = torch.linalg.eigh(
        ((squares - outer(sums) / total.clamp(min=1)) / n.clamp(min=1)).view(-1, size, size)
    )
    noise = tuning.UNEVEN_NOISE * (1 + (responses.matrix.n_cols / subjects.total) ** 0.5 + (size / n) ** 0.5) ** 2
    shapes = torch.nn.functional.normalize((axes * (values - noise).relu()[:, None] @ axes.mT).flatten(1))

    large = [at for at, count in enumerate(n[:, 0].tolist()) if count >= tuning.FEW_IN_A_BATCH]
    groups = _connected((shapes @ shapes.T > tuning.SHARED_VARIATION)[large][:, large])
    if len(groups) > 1:
        shown = in_words(f"({listing((names[large[at]] for at in group), 4)})" for group in groups[:6])
        warn(
            f"The batches seem to share no profile: within {shown}, the subjects vary in different ways or hardly at "
            "all. What differs between such batches cannot be told from biology, and has been adjusted away. Add a "
            "batch that holds subjects of both kinds, give profiles, or leave batch out."
        )


def _connected(is_linked: Tensor) -> list[list[int]]:
    """The components of the graph with this adjacency matrix, on the host."""
    reach = is_linked.double().fill_diagonal_(1)
    for _ in range(len(reach).bit_length()):
        reach = (reach @ reach).sign()
    return [list(group) for group in dict.fromkeys(tuple(row.nonzero()[:, 0].tolist()) for row in reach)]
