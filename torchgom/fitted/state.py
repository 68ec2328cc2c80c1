"""A fitted model as one frozen value, and that value as the named tensors of a `state_dict`."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchgom._messages import InputError, NotFittedError
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.estimators.estimate import Estimate
from torchgom.estimators.method import Method
from torchgom.estimators.registry import method_of
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.weighting import Weighting
from torchgom.fitted import storage
from torchgom.fitted.buffers import below, pack, unpack
from torchgom.fitting import Fitting, Outcome
from torchgom.selection.facts import Facts

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Training:
    """What a fit knows of the subjects that it was made from."""

    memberships: Tensor
    pure_subjects: Tensor
    packed_ids: Tensor | None
    per_subject: dict[str, Tensor]
    """The method's further (N, ...) tensors."""

    @property
    def ids(self) -> "pd.Index | None":
        from torchgom.fitted.ids import ids_from_json

        return None if self.packed_ids is None else ids_from_json(unpack(self.packed_ids))

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"memberships_": self.memberships, "pure_subjects_": self.pure_subjects}
        tensors |= {} if self.packed_ids is None else {"_ids": self.packed_ids}
        return tensors | _under("_per_subject.", self.per_subject)

    @staticmethod
    def from_tensors(tensors: Mapping[str, Tensor]) -> "Training | None":
        if "memberships_" not in tensors:
            return None
        further = below(tensors, "_per_subject.")
        return Training(tensors["memberships_"], tensors["pure_subjects_"], tensors.get("_ids"), further)


@dataclass(frozen=True)
class Fit:
    """All that the report, the layer and the driver know of a model."""

    settings: Settings
    alpha: float
    facts: Facts
    notes: list[str]
    """The fit's warnings."""
    items: Encoder
    covariates: Encoder | None
    item_probs: Tensor
    covariate_means: Tensor
    """In the covariates' own units."""
    state: dict[str, Tensor]
    """What the method scores new subjects with."""
    curve: dict[str, Tensor]
    """The tensors of `GoM.cv_`; empty unless α was cross-validated. They stay in float64 on the host."""
    training: Training | None

    @property
    def method(self) -> Method:
        return method_of(self.settings)

    @property
    def weighting(self) -> Weighting:
        """How the spectral fit used the covariates, for a refit to do the same."""
        weights, views = self.facts.view_weights or {}, self.covariates.views if self.covariates else {}
        return Weighting(tuple(weights.get(name, self.alpha) for name in views), self.facts.distilled)

    @property
    def n_profiles(self) -> int:
        return self.item_probs.shape[1]

    @property
    def subjects(self) -> Training:
        """`training`, for a caller that cannot do without it."""
        if self.training is None:
            raise NotFittedError("This model was saved without its training subjects. Use transform.")
        return self.training

    def estimate(self) -> Estimate:
        """What the method returned, for it to start again from. It has no subjects if the fit has none."""
        k, means = self.n_profiles, self.covariate_means.double()
        if self.covariates is not None:
            origin, one = self.covariates.in_own_units(means.new_tensor([[0.0, 1.0]])).T[..., None]
            means = (means - origin) / (one - origin)
        shares = self.training.memberships.T.nan_to_num(1 / k) if self.training else self.item_probs.new_empty(k, 0)
        state = {name: value.double() for name, value in self.state.items()}
        return Estimate(shares, self.item_probs.double(), means, state, convergence=self.facts.convergence)

    def anonymous(self) -> "Fit":
        """Without the training subjects, and without the warnings, which may quote their values."""
        return replace(self, training=None, notes=[])

    def moved(self, move: Callable[[Tensor], Tensor]) -> "Fit":
        """With `move` applied to its tensors, and the codebooks on the device that they arrive at."""

        def each(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {name: move(value) for name, value in tensors.items()}

        item_probs = move(self.item_probs)
        return replace(
            self,
            items=self.items.on(item_probs.device),
            covariates=self.covariates and self.covariates.on(item_probs.device),
            item_probs=item_probs,
            covariate_means=move(self.covariate_means),
            state=each(self.state),
            training=self.training and Training.from_tensors(each(self.training.tensors())),
        )

    @staticmethod
    def of(fitting: Fitting, outcome: Outcome, notes: list[str]) -> "Fit":
        prepared, found, curve = fitting.prepared, outcome.estimate, outcome.curve
        dtype, device, encoder = found.memberships.dtype, found.memberships.device, prepared.covariates

        def own(value: Tensor) -> Tensor:  # a copy, since a file cannot hold tensors that share memory
            return value.to(dtype, copy=True, memory_format=torch.contiguous_format)

        def listed(name: str) -> Tensor:
            return torch.tensor(getattr(curve, name), dtype=torch.float64, device="cpu")

        ids = None
        if prepared.ids is not None:
            from torchgom.fitted.ids import ids_as_json

            ids = pack(ids_as_json(prepared.ids)).to(device)
        further = {name: own(value) for name, value in found.per_subject.items()}
        return Fit(
            fitting.settings,
            outcome.alpha,
            outcome.facts,
            list(notes),
            prepared.items,
            encoder,
            own(found.item_probs),
            own(encoder.in_own_units(found.covariate_means) if encoder else found.covariate_means),
            {name: own(value) for name, value in found.state.items()},
            {name: listed(name) for name in ("alphas", "mae", "smoothed", "score", "smoothed_score")} if curve else {},
            Training(own(found.memberships.T), torch.tensor(outcome.pure_subjects, device=device), ids, further),
        )

    def tensors(self) -> dict[str, Tensor]:
        """The `state_dict`. All that is not a tensor goes into the JSON of "_header"."""
        tensors = {"item_probs_": self.item_probs, "covariate_means_": self.covariate_means}
        tensors |= _under("_scorer.state.", self.state)
        header = {
            "version": storage.FORMAT_VERSION,
            "settings": asdict(self.settings),
            "notes": self.notes,
            "alpha": self.alpha,
            "items": self.items.columns.as_json(),
            "covariates": self.covariates.columns.as_json() if self.covariates else None,
            "facts": asdict(self.facts),
            "curve": {name: value.tolist() for name, value in self.curve.items()},
            "tensors": sorted(tensors),
        }
        tensors["_header"] = pack(header).to(self.item_probs.device)
        return tensors | (self.training.tensors() if self.training else {})

    @staticmethod
    def from_tensors(tensors: Mapping[str, Tensor]) -> "Fit":
        """The fit that a `state_dict` of any released format describes. The tensors are kept, not copied."""
        header, device = storage.migrated(unpack(tensors["_header"])), tensors["_header"].device
        if absent := sorted(set(header["tensors"]) - set(tensors)):
            raise InputError(f"The saved model is incomplete: it lacks {', '.join(absent)}. Save it again.")
        curve = header.get("curve", below(tensors, "cv_."))  # format 1 has tensors
        return Fit(
            Settings(**header["settings"]),
            header["alpha"],
            storage.typed(Facts, header["facts"]),
            header["notes"],
            Encoder(Columns.from_json(header["items"]), device),
            header["covariates"] and Encoder(Columns.from_json(header["covariates"]), device),
            tensors["item_probs_"],
            tensors["covariate_means_"],
            below(tensors, "_scorer.state."),
            {name: torch.as_tensor(value, dtype=torch.float64, device="cpu") for name, value in curve.items()},
            Training.from_tensors(tensors),
        )


def _under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: value for name, value in tensors.items()}
