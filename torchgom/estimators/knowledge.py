"""The arguments `profiles`, `labels`, `init` and `batch` of a fit, checked against each other and against its data."""

from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from torchgom._messages import InputError, listing, warn
from torchgom.encoding.known import Known, Origins
from torchgom.encoding.preparation import Encoded
from torchgom.encoding.reference import Reference, as_the_responses_have_it, in_common, matched, read_reference
from torchgom.encoding.row_labels import read_batch, read_labels
from torchgom.encoding.table import Table
from torchgom.estimators.settings import Settings
from torchgom.linalg.simplex import best_order
from torchgom.linalg.subjects import gather, together


@dataclass(frozen=True)
class Knowledge:
    """As the user gave them, but for the earlier model, of which `init` holds the profiles."""

    profiles: Any = None
    labels: Any = None
    init: Reference | None = None
    batch: Any = None
    n_offered: int | None = None
    """As in `Origins`."""

    def before_encoding(self, responses: Table, settings: Settings, sharded: bool) -> "tuple[Knowledge, Table]":
        """With the profiles read, and the columns of the responses that they have too."""
        family = settings.response_family
        if len(set(gather(tuple(x is None for x in (self.profiles, self.labels, self.init, self.batch)), sharded))) > 1:
            raise InputError("Every process must pass profiles, labels, init and batch, if any process does.")
        if self.batch is not None and not family.takes_batch:
            raise InputError(
                f'batch multiplies the rates of counts, so it needs family="counts"; got {settings.family!r}. To '
                "compare groups, leave it out, and pass them to model.effects as predictors."
            )
        if self.init and isinstance(settings.n_profiles, int | list) and _sizes(settings) != [len(self.init.names)]:
            k = len(self.init.names)
            raise InputError(f"init has {k} profiles, and n_profiles is {settings.n_profiles}. Set n_profiles={k}.")
        if self.init and family.has_features:
            self = replace(self, init=as_the_responses_have_it(self.init, responses, "init"))
        if self.profiles is None:
            return self, responses
        reference = together(lambda: read_reference(self.profiles, responses, family.given_range), sharded)
        if len(set(gather(reference.values.tobytes(), sharded))) > 1:
            raise InputError("Every process must pass the same profiles.")
        (n_rows, count), most = reference.values.shape, self._fewest_profiles(settings)
        if most and count > most:
            turned = " It looks transposed: give it a column for each profile." if n_rows <= most else ""
            remedy = " Raise n_profiles." if isinstance(settings.n_profiles, int) else f" Start the list at {count}."
            raise InputError(f"profiles has {count:,} columns, more than n_profiles={most}.{turned or remedy}")
        reference = as_the_responses_have_it(reference, responses, "profiles") if family.has_features else reference
        common = in_common(responses, reference, family.display.noun)
        return replace(self, profiles=reference, n_offered=None if common is responses else responses.width), common

    def entered(self, encoded: Encoded, responses: Table, settings: Settings) -> Encoded:
        """The `encoded` data, which now know all this. Call `before_encoding` first."""
        subjects, known = encoded.data.subjects, Known()
        origins = Origins(has_init=self.init is not None, n_offered=self.n_offered)
        if self.profiles is not None:
            known = replace(known, profiles=_given(self.profiles, encoded, settings))
            origins = replace(origins, names=self.profiles.names, n_given=known.n_given)

        initial = None
        if self.init is not None:
            initial, order = _initial(self.init, encoded, settings, known)
            origins = replace(origins, names=_names(origins.names, self.init.names, order))
            if (prior := self.init.prior) is not None:
                are_same = encoded.covariates is not None and encoded.covariates.columns.labels() == prior.covariates
                concentration, covariates = [prior.concentration[at] for at in order], prior.covariates * are_same
                encoded = replace(
                    encoded, earlier_prior=replace(prior, concentration=concentration, covariates=covariates)
                )

        if self.labels is not None:
            k, may_add = self._fewest_profiles(settings), self.init is None
            labels, names = read_labels(self.labels, responses, subjects, origins.names, k, may_add=may_add)
            counts = subjects.all_sum((labels + 1).bincount(minlength=len(names) + 1))[1:].tolist()
            origins = replace(origins, names=names, n_labelled=counts)
            known = replace(known, labels=labels, labelled=origins.labelled)

        if self.batch is not None:
            batch, batches = read_batch(self.batch, responses, subjects)
            if len(batches) > max(1, subjects.n_total // 2):
                raise InputError(
                    f"batch has {len(batches):,} different values for {subjects.n_total:,} subjects, and looks like an "
                    "id or a measurement. Give the run, the slide or the sample that each subject came from."
                )
            if len(batches) == 1 and isinstance(self.batch, str):
                raise InputError(
                    f"batch is the one word {self.batch!r}, so there is nothing to adjust. Give each subject's batch, "
                    f"as in table[{self.batch!r}]."
                )
            name = getattr(self.batch, "name", None)
            known = replace(known, batch=batch, n_batches=len(batches))
            origins = replace(origins, batches=batches, batch_name=name if isinstance(name, str) else None)

        return replace(encoded, data=encoded.data.with_known(known), origins=origins, initial=initial)

    def _fewest_profiles(self, settings: Settings) -> int | None:
        """None if a rule is to choose K."""
        return len(self.init.names) if self.init else min(_sizes(settings), default=None)


def _names(given: list[str | None], earlier: list[str | None], order: list[int]) -> list[str | None]:
    """The `given` profiles' names, or else the `earlier` ones'. One without a name keeps its number, if it moves."""
    kept = [earlier[old] or (None if old == new else f"profile_{old + 1}") for new, old in enumerate(order)]
    kept = [None if name in given else name for name in kept]
    return [own or old for own, old in zip_longest(given, kept)]


def _sizes(settings: Settings) -> list[int]:
    sizes = settings.n_profiles
    return [] if isinstance(sizes, str) else [sizes] if isinstance(sizes, int) else sizes


def _in_fit_units(reference: Reference, encoded: Encoded, role: str) -> Tensor:
    values = torch.tensor(matched(reference, encoded.items.columns, role), device=encoded.data.subjects.device)
    return encoded.items.in_fit_units(values)


def _given(reference: Reference, encoded: Encoded, settings: Settings) -> Tensor:
    """(D, F)"""
    values, items, columns = _in_fit_units(reference, encoded, "profiles"), encoded.items.groups, encoded.items.columns
    if unmatched := encoded.items.source[values.isnan().any(1)].unique().tolist():
        wanted = (label for label in columns.labels() if label.startswith(columns.name(unmatched[0])))
        raise InputError(
            f"profiles lacks {listing(map(columns.name, unmatched))}, or some of the answers given to it. It needs the "
            f"rows of item_probs_, such as {listing(wanted)}. "
            "Add them, declare the other answers in missing_values, or leave the column out of the responses."
        )
    sums = items.sum(values.T)[:, items.index].T
    if len(wrong := (((sums - 1).abs() > 0.02).any(1) & (items.sizes() > 1)).nonzero()[:, 0].tolist()):
        raise InputError(
            f"In profiles, the levels of {columns.name(int(encoded.items.source[wrong[0]]))!r} do not add up to 1. "
            f"Its rows must be those of item_probs_, in order: {listing(columns.labels(), 4)}."
        )
    if settings.response_family.takes_batch and len(empty := (values.sum(0) == 0).nonzero()[:, 0].tolist()):
        name = reference.names[empty[0]] or empty[0]
        raise InputError(f"The column {name!r} of profiles is zero at every {columns.kind} in use. Leave it out.")
    return settings.response_family.as_given(values, items, max(settings.eps, 1e-6))


def _initial(earlier: Reference, encoded: Encoded, settings: Settings, known: Known) -> tuple[Tensor, list[int]]:
    """Θ (D, K) to start from, and which earlier profile stands at each place. A new column starts at its mean.

    A given profile takes over from the earlier one nearest to it.
    """
    family, responses = settings.response_family, encoded.data.responses
    values = _in_fit_units(earlier, encoded, "init")
    if new := encoded.items.source[values.isnan().any(1)].unique().tolist():
        names = listing(map(encoded.items.columns.name, new), 4)
        if 5 * len(new) > 4 * len(encoded.items.columns.used()):
            raise InputError(
                f"init lacks nearly all of these columns, or some of the answers given there: {names}. Code and name "
                "them as in its data, or leave init out."
            )
        warn(f"init lacks {names}, or some of the answers given there. Those start at their means.")
        values = torch.where(values.isnan(), family.moments(responses)[0][:, None], values)
    values, order = family.as_given(values, responses.groups, 1e-9), list(range(values.shape[1]))
    if known.profiles is not None:
        first = best_order(torch.cdist(known.profiles.T, values.T, p=1)).tolist()
        order = first + [at for at in order if at not in first]
    return known.with_given(values[:, order]), order
