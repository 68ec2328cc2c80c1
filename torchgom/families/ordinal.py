"""Ordered answers under the logit link: P(answer ≤ c) = sigmoid(threshold_c - slopes·π).

An item whose order is not known keeps the identity link. A level that is off the scale, such as Refused, has the same
probability for everybody.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgom import _tuning as tuning
from torchgom._messages import listing, warn
from torchgom.encoding.codebook import Columns
from torchgom.encoding.observations import Groups, Part, plain_part
from torchgom.families.categorical import (
    FAR,
    Categorical,
    CategoricalLikelihood,
    ItemCounts,
    LevelProbabilities,
    Levels,
    by_item,
    by_level,
)
from torchgom.families.family import centred
from torchgom.families.likelihood import (
    EVERY_COLUMN,
    LEAST_PROBABILITY,
    Likelihood,
    Parameterisation,
    PenaltyTerms,
    Preconditioner,
    State,
)
from torchgom.families.slopes import NormalSlopes
from torchgom.linalg.matrix import outer, take_columns


@dataclass(frozen=True)
class OrdinalLikelihood(CategoricalLikelihood):
    """An ordered level's probability is scale · sigmoid(upper - η) · sigmoid(η - lower), with η = slopes·π.

    That is the difference of two cumulative probabilities, in a form that loses no digits. For a nominal level η is the
    probability, and the thresholds are infinite.
    """

    scale: Tensor
    upper: Tensor
    lower: Tensor
    is_nominal: Tensor
    """(L,) each. The last is 1 or 0."""

    def with_profiles(self, item_probs: Tensor) -> "OrdinalLikelihood":
        """The cumulative log odds of an item are taken for parallel, by weighted least squares."""
        levels, members = self.levels, self.levels.members()
        probs = by_item(levels.complete(item_probs.T).T, members)
        on_scale = by_item(levels.steps() >= 0, members)
        slopes, thresholds = _proportional_odds(probs * on_scale[..., None])
        ordered = _item_response_functions(probs.mean(2), on_scale, thresholds, slopes)
        is_ordered = by_item(self.is_nominal, members)[:, 0] == 0
        tables = (
            torch.where(is_ordered.view(-1, *[1] * (own.ndim - 1)), own, other)
            for own, other in zip(ordered, _nominal_functions(probs), strict=True)
        )
        coefficients, *rest = (by_level(table, members, levels.count) for table in tables)
        return OrdinalLikelihood(levels, coefficients, self.trials, *rest)

    def shifted(self, shift: Tensor) -> "OrdinalLikelihood":
        """The cumulative log odds stay parallel. A binary or nominal item's shift is added to its log odds.

        On a longer scale, the shift's trend across the levels is added to the slopes. The exponential of its mean over
        the profiles multiplies the gap between a level's thresholds, or the odds of a level that is off the scale.
        """
        levels, items = self.levels, self.levels.items
        if items.all_single and items.all_ordered:
            return replace(self, coefficients=self.coefficients + torch.cat([shift, shift]))
        members, padded = levels.members(), levels.padded(shift)

        def totals(values: Tensor) -> Tensor:
            return by_item(values, members).sum(1)[levels.item]

        steps, is_nominal = levels.steps().to(shift.dtype), self.is_nominal > 0
        on_scale, off_scale = ((side & ~is_nominal).to(shift.dtype) for side in (steps >= 0, steps < 0))
        n_steps = totals(on_scale).clamp(min=2)
        trend = on_scale * (2 * steps + 1 - n_steps) * 3 / (n_steps * n_steps - 1)  # least squares, on -1 to 1
        coefficients = self.coefficients + on_scale[:, None] * totals(trend[:, None] * padded)
        if not items.all_ordered:
            coefficients = torch.where(is_nominal[:, None], super().shifted(shift).coefficients, coefficients)

        growth, gap = padded.mean(1).expm1(), (self.upper - self.lower).clamp(min=1e-6)
        widening = gap * growth * on_scale * ((steps > 0) & (steps < n_steps - 1))
        at_most = _at_most(members.shape[1], shift)
        raised = by_level(by_item(widening, members) @ (at_most.T - 0.5), members, levels.count)
        scale = self.scale * (1 + off_scale * growth) / (1 + totals(self.scale * off_scale * growth))
        scale = scale * (-gap - widening).expm1() / (-gap).expm1()
        upper, lower = self.upper + raised, self.lower + raised - widening
        return replace(self, coefficients=coefficients, scale=scale, upper=upper, lower=lower)

    def natural_parameters(self, eta: Tensor, at: slice = EVERY_COLUMN) -> list[Tensor]:
        (log_scale,) = super().natural_parameters(self._factor(eta, at))
        return [log_scale + logsigmoid(self.upper[at] - eta) + logsigmoid(eta - self.lower[at])]

    def factors(self, values: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """log sigmoid(-x) is log sigmoid(x) - x, so a threshold takes one logarithm where a level would take two.

        The answers on either side of a threshold share it. What is left is linear in the memberships.
        """
        levels, items = self.levels, self.levels.items
        if not items.all_ordered or items.count * items.largest > 2 * levels.count:  # or the scales are very uneven
            return super().factors(values, points)
        above: Tensor | slice = slice(levels.n_columns)
        if items.all_single:
            higher, lower = values.chunk(2, dim=1)
        else:
            members = levels.members()
            above, below = (x.flatten().clamp(max=levels.count - 1) for x in (members[:, 1:], members[:, :-1]))
            is_threshold = by_item(levels.steps() > 0, members)[:, 1:].flatten()
            higher, lower = (take_columns(values, x) * is_threshold for x in (above, below))
        slopes = (self.coefficients - self.lower[:, None])[above]  # the memberships sum to 1
        constant = values @ self.scale.clamp(min=LEAST_PROBABILITY).log()
        return higher + lower, logsigmoid(slopes @ points.T), torch.addmm(constant[:, None], lower, slopes, alpha=-1)

    def derivatives(
        self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice = EVERY_COLUMN
    ) -> tuple[Tensor, Tensor]:
        above, below, curvature = self._tails(eta, variance, at)
        gradient, curvature = values * (below - above), values * curvature
        if self.levels.items.all_ordered:
            return gradient, curvature
        nominal = super().derivatives(values * self.is_nominal[at], self._factor(eta, at), variance)
        return gradient + nominal[0], curvature + nominal[1]

    def nuisance_gradients(self, values: Tensor, eta: Tensor, variance: Tensor | None, at: slice) -> dict[str, Tensor]:
        above, below, _ = self._tails(eta, variance, at)
        by_scale = values * ((1 - self.is_nominal[at]) / self.scale[at].clamp(min=1e-30))
        return {"scale": by_scale, "upper": values * above, "lower": -values * below}

    def mean(self, memberships: Tensor, covariance: Tensor | None = None) -> Tensor:
        """E sigmoid(x) is nearly sigmoid(E x / √(1 + π Var x / 8)) for a Gaussian x."""
        eta, gap = memberships @ self.coefficients.T, (self.lower - self.upper).clamp(max=-1e-6)
        variance = 0 * eta if covariance is None else covariance.flatten(1) @ outer(self.coefficients).T
        flatter = (1 + torch.pi / 8 * variance).rsqrt()
        between = ((self.upper - eta) * flatter).sigmoid() * ((eta - self.lower) * flatter).sigmoid()
        probs = self._factor(eta, EVERY_COLUMN) * between * (gap * flatter).expm1() / gap.expm1()
        return (probs / self.item_totals(probs.T).T)[:, : self.levels.n_columns]

    def blend(self, item_probs: Tensor, memberships: Tensor) -> Tensor:
        """Each cumulative log odds is blended on its own, so the profiles need not be parallel."""
        levels, members = self.levels, self.levels.members()
        probs, on_scale = by_item(levels.complete(item_probs.T).T, members), by_item(levels.steps() >= 0, members)
        log_odds = _cumulative_log_odds(probs * on_scale[..., None])
        below, plain = (torch.einsum("...k,jck->...jc", memberships, part) for part in (log_odds, probs))
        steps = below.sigmoid().diff(prepend=torch.zeros_like(below[..., :1])).relu()
        ordered = steps * (plain * on_scale).sum(-1, keepdim=True)
        blended = torch.where(on_scale & (by_item(self.is_nominal, members) == 0), ordered, plain)
        return by_level(blended.movedim((-2, -1), (0, 1)), members, levels.n_columns).movedim(0, -1)

    def n_parameters(self) -> int:
        """An ordered item has its thresholds and K - 1 slopes."""
        k, is_nominal = self.coefficients.shape[1], by_item(self.is_nominal, self.levels.members())
        free = by_item(torch.ones_like(self.is_nominal), self.levels.members()).sum(1) - 1
        return int(torch.where(is_nominal[:, 0] > 0, k * free, free + k - 1).sum())

    def _factor(self, eta: Tensor, at: slice) -> Tensor:
        """What stands before the two sigmoids."""
        if self.levels.items.all_ordered:
            return self.scale[at]
        return torch.where(self.is_nominal[at] > 0, eta, self.scale[at])

    def _tails(self, eta: Tensor, variance: Tensor | None, at: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The expected chances of an answer above and below each level, and the curvature of the level's log.

        All come from one rule, a standard deviation either side of the mean, and so are derivatives of one function.
        """
        variance = torch.zeros_like(eta) if variance is None else variance
        sd = variance.clamp(min=tuning.LEAST_LOGIT_VARIANCE).sqrt()
        over, under = eta - self.upper[at], self.lower[at] - eta
        (above, more_above), (below, more_below) = (((x - sd).sigmoid(), (x + sd).sigmoid()) for x in (over, under))
        curvature = (more_above - above + (more_below - below)) / (2 * sd)
        return above.lerp(more_above, 0.5), below.lerp(more_below, 0.5), curvature


class CumulativeLogits(Parameterisation):
    """The vector holds the log probabilities (J, C) of the ordered items' levels at the simplex's centre, their
    `NormalSlopes`, and the nominal items' `LevelProbabilities`.

    Given profiles fix the thresholds, and the slopes between them. The others' slopes are measured from their centre.
    """

    is_reparametrised = misleads_ep = True

    def __init__(self, like: CategoricalLikelihood, totals: Tensor, eps: float, given: Tensor | None) -> None:
        """`given` (L, F) are the levels' probabilities in the profiles that are held."""
        levels, k = like.levels, like.coefficients.shape[1]
        is_ordered, members = levels.items.ordered, levels.members()
        assert is_ordered is not None
        self.like, self.items = like, ItemCounts(members[is_ordered], totals, k)
        self.nominal = None
        if not levels.items.all_ordered:
            counts = ItemCounts(members[~is_ordered], totals, k)
            self.nominal = LevelProbabilities(counts, eps, like.with_profiles, given)
        self.on_scale = by_item(levels.steps() >= 0, self.items.members)
        self.slopes = NormalSlopes(len(self.on_scale), k, totals.device)
        self.sizes = [self.on_scale.numel(), self.slopes.size, self.nominal.size if self.nominal else 0]
        self.size = sum(self.sizes)
        self.order = torch.cat([x.members.flatten() for x in self._tables()]).argsort(stable=True)[: levels.count]
        shares = self.items.frequencies * self.on_scale
        self.information = self.items.n_answers * (1 - ((shares / shares.sum(1, keepdim=True)) ** 3).sum(1)) / 3
        """(J,): an ordered logit's information on a shift."""
        self.given: tuple[Tensor, Tensor, Tensor] | None = None
        """The given profiles' mean probabilities (J, C), their slopes (J, F) and the thresholds (J, C)."""
        if given is not None:
            probs = by_item(given, self.items.members)
            self.given = probs.mean(2), *_proportional_odds(probs * self.on_scale[..., None])

    def _tables(self) -> list[ItemCounts]:
        return [self.items, self.nominal.items] if self.nominal else [self.items]

    def _parts(self, vector: Tensor) -> tuple[Tensor, ...]:
        """The vector's three, with what the given profiles fix in its place."""
        logs, slopes, nominal = vector.split(self.sizes)
        if self.given is not None:
            logs, slopes = logs.detach(), self.slopes.holding(slopes, self.given[1])
        return logs, slopes, nominal

    def initial(self, likelihood: Likelihood, is_warm: bool = False) -> Tensor:
        items = self.items
        probs = items.smoothed(likelihood.coefficients, is_warm) * items.is_real[..., None]
        slopes, thresholds = _proportional_odds(probs * self.on_scale[..., None])
        at_centre = probs.mean(2)
        if is_warm:  # the profiles' cumulative log odds are parallel, and their mean is the centre's
            steps = thresholds.sigmoid().diff(prepend=0 * thresholds[:, :1]).clamp(min=LEAST_PROBABILITY)
            at_centre = torch.where(self.on_scale, steps * (at_centre * self.on_scale).sum(1, keepdim=True), at_centre)
        logs = torch.where(items.is_real, at_centre, 1).log()
        parts = [logs, self.slopes.initial(slopes, slopes.new_full((1,), tuning.USUAL_SLOPE))]
        parts += [self.nominal.initial(likelihood, is_warm)] if self.nominal else []
        return torch.cat([part.flatten() for part in parts])

    def likelihood(self, vector: Tensor, transform: Tensor) -> Likelihood:
        logs, slopes, nominal = self._parts(vector)
        probs = torch.where(self.items.is_real, logs.view(self.on_scale.shape), -FAR).softmax(1)
        thresholds = _cumulative_log_odds(probs * self.on_scale)
        slopes = self.slopes.slopes(slopes, transform)
        if self.given is not None:
            probs, held, thresholds = self.given
            slopes = slopes - slopes[:, : held.shape[1]].mean(1, keepdim=True)
        tables = [_item_response_functions(probs, self.on_scale, thresholds, slopes)]
        tables += [_nominal_functions(self.nominal.probabilities(nominal))] if self.nominal else []
        by_field = zip(*tables, strict=True)
        coefficients, *rest = (torch.cat([table.flatten(0, 1) for table in parts])[self.order] for parts in by_field)
        return OrdinalLikelihood(self.like.levels, coefficients, self.like.trials, *rest)

    def penalty(self, vector: Tensor, terms: PenaltyTerms) -> tuple[Tensor, Preconditioner]:
        (logs, slopes, nominal), items = self._parts(vector), self.items
        of_slopes, precondition_slopes = self.slopes.penalty(slopes, terms, self.information)
        log_probs = torch.where(items.is_real, logs.view(items.is_real.shape), -FAR).log_softmax(1)
        excess = (self.slopes.slopes(slopes, terms.transform).var(1).mean().sqrt() / tuning.STEEPEST).clamp(min=1).log()
        cost_of_excess = tuning.STEEPNESS_COST + terms.concentration.log().relu().square().mean()
        value = (
            of_slopes
            - (log_probs * items.is_real).sum() / 2  # half an answer at each level
            + terms.n_subjects * excess**2 * cost_of_excess
        )
        of_nominal = self.nominal.penalty(nominal, terms) if self.nominal else None

        def precondition(gradient: Tensor, direction: Tensor) -> Tensor:
            (by_log, by_slope, by_nominal), gradients = direction.split(self.sizes), gradient.split(self.sizes)
            steps = [
                by_log / (items.counts.flatten() + 0.5 + gradients[0].abs()),
                precondition_slopes(gradients[1], by_slope),
            ]
            return torch.cat([*steps, of_nominal[1](gradients[-1], by_nominal)] if of_nominal else steps)

        return value + of_nominal[0] if of_nominal else value, precondition

    def skewness(self) -> Tensor | None:
        """That of the answers' places on their scales. A nominal item's bounds hold the simplex."""
        if self.nominal:
            return None
        shares = self.items.frequencies * self.on_scale
        shares, places = shares / shares.sum(1, keepdim=True), self.on_scale.long().cumsum(1)
        deviations = places - (shares * places).sum(1, keepdim=True)
        return (shares * deviations**3).sum(1) / (shares * deviations**2).sum(1).clamp(min=1e-12) ** 1.5

    def item_slopes(self, vector: Tensor, transform: Tensor) -> Tensor:
        return self.slopes.slopes(vector.split(self.sizes)[1], transform)


class Ordinal(Categorical):
    link, methods, is_linear = "logit", ("bayes",), False
    display = replace(
        Categorical.display, model="For ordered items, the profiles were blended on the scale of cumulative log odds."
    )

    def review(self, columns: Columns) -> None:
        if nominal := [columns.name(column) for column in columns.used() if not columns.is_ordered(column)]:
            warn(
                f'The order of the levels is not known for {listing(nominal)}, so link="logit" treats them as nominal. '
                "If they form a scale, give them as numeric codes or as an ordered Categorical."
            )

    def likelihood(self, items: Groups, item_probs: Tensor, state: State) -> Likelihood:
        if "level_upper" not in state:  # the start, or no item is ordered
            return super().likelihood(items, item_probs, state)
        names = ("coefficients", "trials", "scale", "upper", "lower", "is_nominal")
        return OrdinalLikelihood(Levels(items), *(state[f"level_{name}"] for name in names))

    def parameterisation(
        self, likelihood: Likelihood, totals: Tensor, eps: float, given: Tensor | None = None
    ) -> Parameterisation:
        assert isinstance(likelihood, CategoricalLikelihood)
        if not likelihood.levels.items.n_ordered:
            return super().parameterisation(likelihood, totals, eps, given)
        return CumulativeLogits(likelihood, totals, eps, likelihood.levels.of_profiles(given))

    def starting_columns(self, responses: Part, k: int) -> Part | None:
        """The answers' places about the middles of their scales, unless there are too few scales for K profiles.

        A fit to the levels' indicators may spend a profile on giving the middle answer, which no blend of log odds
        expresses. One with covariates may spend a profile on a dummy. From either, L-BFGS would begin on a saddle.
        """
        items, matrix, levels = responses.groups, responses.matrix, Levels(responses.groups)
        assert items.steps is not None
        assert items.ordered is not None
        is_ordered = items.ordered[items.index]
        is_new = (items.index.diff(prepend=items.index[:1] - 1) > 0) | ~is_ordered
        column, count = is_new.cumsum(0) - 1, int(is_new.sum())
        if count < k:
            return None
        top = by_item(levels.steps(), levels.members()).amax(1).clamp(min=1)[items.index]
        places = torch.where(is_ordered, torch.where(items.steps < 0, 0.5, items.steps / top), 1).to(matrix.dtype)
        columns = Groups(column, count, largest=items.largest)
        coded = matrix.map(lambda block, _: columns.sum(block * places), count)
        return replace(centred(plain_part(coded, responses.gaps), 0.5, 0.5), fractional=True)


def _at_most(n_levels: int, like: Tensor) -> Tensor:
    """(C, C): 1 where the column's level is at or below the row's. A GPU's `cumsum` would add in no fixed order."""
    return like.new_ones(n_levels, n_levels).tril()


def _cumulative_log_odds(probs: Tensor) -> Tensor:
    """(J, C, ...): of an answer at or below each level."""
    at_most = _at_most(probs.shape[1], probs)
    below, above = (torch.einsum("cd,jd...->jc...", table, probs) for table in (at_most, 1 - at_most))
    least = torch.finfo(probs.dtype).tiny ** 0.5
    return below.clamp(min=least).log() - above.clamp(min=least).log()


def _proportional_odds(probs: Tensor) -> tuple[Tensor, Tensor]:
    """Slopes (J, K) and thresholds (J, C) nearest to the pure subjects' probabilities (J, C, K) of a scale's levels."""
    log_odds = _cumulative_log_odds(probs)
    at_most = (probs > 0).cumsum(1)
    is_finite = (at_most > 0) & (at_most < at_most[:, -1:])
    weights = (log_odds.sigmoid() * (-log_odds).sigmoid()).mean(2, keepdim=True) * is_finite.all(2, keepdim=True)
    slopes = -(log_odds * weights).sum(1) / weights.sum(1).clamp(min=1e-300)
    slopes = slopes - slopes.mean(1, keepdim=True)
    return slopes, log_odds.mean(2)


def _item_response_functions(probs: Tensor, on_scale: Tensor, thresholds: Tensor, slopes: Tensor) -> list[Tensor]:
    """The fields of `OrdinalLikelihood` as (J, C, ...) tables. `probs` (J, C) give the shares on and off the scale."""
    lower = torch.cat([torch.full_like(thresholds[:, :1], -FAR), thresholds[:, :-1]], dim=1)
    scale = torch.where(on_scale, (probs * on_scale).sum(1, keepdim=True) * -(lower - thresholds).expm1(), probs)
    ends = [torch.where(on_scale, thresholds, FAR), torch.where(on_scale, lower, -FAR)]
    return [slopes[:, None] * on_scale[..., None], scale, *ends, torch.zeros_like(scale)]


def _nominal_functions(probs: Tensor) -> list[Tensor]:
    """As `_item_response_functions`, from the probabilities (J, C, K) of nominal items."""
    ones = torch.ones_like(probs[..., 0])
    return [probs, ones, FAR * ones, -FAR * ones, ones]
