"""A fitted model as one frozen value, and that value as the named tensors of a `state_dict`."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgom._messages import InputError, NotFittedError
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.encoding.known import Origins
from torchgom.encoding.reference import EarlierPrior, Reference
from torchgom.estimators.estimator import Estimate, Estimator, Parameters
from torchgom.estimators.settings import Settings
from torchgom.estimators.spectral.start import Weighting
from torchgom.families import Family
from torchgom.fitted import old_formats, storage
from torchgom.fitted.storage import below, pack, under, unpack
from torchgom.fitting import Result
from torchgom.linalg.simplex import match_columns
from torchgom.selection.diagnostics import Diagnostics

if TYPE_CHECKING:
    import pandas as pd

_STATE, _PER_SUBJECT, _CODES = "_scorer.state.", "_per_subject.", "_codes."


@dataclass(frozen=True)
class Training:
    """What a fit knows of the subjects that it was made from."""

    memberships: Tensor
    pure_subjects: Tensor
    packed_ids: Tensor | None
    per_subject: dict[str, Tensor]
    """The estimator's further (N, ...) tensors."""
    leaders: Tensor | None = None
    """(2, D, K): the `means` and `shares` of `Observed`. Files before format 5 have none."""
    codes: dict[str, Tensor] = field(default_factory=dict)
    """(N,) each: the "labels" and the "batch" of `Known`, if there were any."""

    @property
    def ids(self) -> "pd.Index | None":
        from torchgom.fitted.ids import ids_from_json

        return None if self.packed_ids is None else ids_from_json(unpack(self.packed_ids))

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"memberships_": self.memberships, "pure_subjects_": self.pure_subjects}
        tensors |= {} if self.packed_ids is None else {"_ids": self.packed_ids}
        tensors |= {} if self.leaders is None else {"_leaders": self.leaders}
        return tensors | under(_PER_SUBJECT, self.per_subject) | under(_CODES, self.codes)

    @staticmethod
    def from_tensors(tensors: Mapping[str, Tensor]) -> "Training | None":
        if "memberships_" not in tensors:
            return None
        further = old_formats.migrated_per_subject(below(tensors, _PER_SUBJECT))
        ids, leaders = tensors.get("_ids"), tensors.get("_leaders")
        return Training(
            tensors["memberships_"], tensors["pure_subjects_"], ids, further, leaders, below(tensors, _CODES)
        )


@dataclass(frozen=True)
class Fit:
    """All that the report, the layer and the driver know of a model."""

    settings: Settings
    """Those of the model that was fitted: its K, method and link."""
    arguments: Settings
    """As they were given."""
    alpha: float
    diagnostics: Diagnostics
    notes: list[str]
    """The fit's warnings."""
    items: Encoder
    covariates: Encoder | None
    item_probs: Tensor
    covariate_means: Tensor
    """Both in the data's own units."""
    state: dict[str, Tensor]
    choices: dict[str, Any]
    """These two are those of `Parameters`."""
    curve: dict[str, Tensor]
    """The tensors of `GoM.cv_`; empty unless α was cross-validated. They stay in float64 on the host."""
    training: Training | None
    origins: Origins = field(default_factory=Origins)

    @property
    def names(self) -> list[str]:
        """The profiles', for tables and files."""
        return self.origins.profile_names(self.n_profiles)

    @property
    def titles(self) -> list[str]:
        """The profiles', for sentences and figures."""
        return self.origins.titles(self.n_profiles)

    @property
    def estimator(self) -> Estimator:
        return old_formats.estimator_of(self.settings, self.choices)

    @property
    def family(self) -> Family:
        return self.settings.response_family

    @property
    def parameters(self) -> Parameters:
        views = tuple(self.covariates.views.values()) if self.covariates else ()
        return Parameters(self.items.groups, self.items.in_fit_units(self.item_probs), self.state, self.choices, views)

    @property
    def has_intervals(self) -> bool:
        """Whether it holds its subjects' posteriors."""
        return bool(self.training and self.training.per_subject)

    @property
    def weighting(self) -> Weighting:
        """How the spectral fit used the covariates, for a refit to do the same."""
        weights, views = self.diagnostics.view_weights or {}, self.covariates.views if self.covariates else {}
        return Weighting(tuple(weights.get(name, self.alpha) for name in views), self.diagnostics.distilled)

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
        """What the estimator returned, for it to start again from. It has no subjects if the fit has none."""
        k, means = self.n_profiles, self.covariate_means.double()
        memberships = (
            self.training.memberships.T.nan_to_num(1 / k) if self.training else self.item_probs.new_empty(k, 0)
        )
        means = self.covariates.in_fit_units(means) if self.covariates else means
        return Estimate(memberships, self.parameters.to(torch.float64), means, convergence=self.diagnostics.convergence)

    def as_init(self, settings: Settings) -> Reference:
        """For a fit under these `settings` to start from."""
        if settings.family != self.settings.family:
            raise InputError(
                f"init has family={self.settings.family!r}, and this model {settings.family!r}. Make them agree."
            )
        names = self.origins.names + [None] * (self.n_profiles - len(self.origins.names))
        prior = self._prior() if settings.link == self.settings.link else None
        values, columns = self.item_probs.detach().cpu().double().numpy(), self.items.columns
        return Reference(values, columns.labels(), names, prior, columns.notes())

    def _prior(self) -> EarlierPrior | None:
        """None for an estimator that has none, and for the oldest files."""
        state, choices = self.state, self.choices
        if not ({"score_loadings", "points"} <= state.keys() and "quadrature" in choices):
            return None
        return EarlierPrior(
            concentration=state["concentration"].tolist(),
            n_points=len(state["points"]) - self.n_profiles if choices["quadrature"] else None,
            covariates=self.covariates.columns.labels() if self.covariates and len(state["score_loadings"]) else [],
            joint=choices.get("joint", True),
            score_variances=[state["score_variance"].tolist(), state["score_noise"].tolist()],
        )

    def with_item_probs(self, value: Tensor) -> "Fit":
        """Under another Θ. Each profile takes over the prior and the covariates of the old one nearest to it."""
        if not isinstance(value, Tensor) or value.shape != self.item_probs.shape or not bool(value.isfinite().all()):
            raise InputError(f"item_probs_ must be a tensor of finite numbers of shape {tuple(self.item_probs.shape)}.")
        value, old = value.detach().to(self.item_probs, copy=True), self.parameters.to(torch.float64)
        item_probs = self.items.in_fit_units(value.double())
        new = self.estimator.with_profiles(old, item_probs, match_columns(old.item_probs, item_probs))
        state = {name: x.to(value).contiguous() for name, x in new.state.items()}
        training = self.training and replace(self.training, leaders=None)  # they were those of the old profiles
        return replace(self, item_probs=value, state=state, training=training)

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
    def of(result: Result, notes: list[str]) -> "Fit":
        encoded, estimate, curve = result.encoded, result.estimate, result.curve
        dtype, device, covariates = estimate.memberships.dtype, estimate.memberships.device, encoded.covariates

        def own(value: Tensor) -> Tensor:  # a copy, since a file cannot hold tensors that share memory
            return value.to(dtype, copy=True, memory_format=torch.contiguous_format)

        ids = None
        if encoded.ids is not None:
            from torchgom.fitted.ids import ids_as_json

            ids = pack(ids_as_json(encoded.ids)).to(device)
        per_subject = {name: own(value) for name, value in estimate.per_subject.items()}
        leaders = own(torch.stack([result.observed.means, result.observed.shares]))
        pure_subjects = torch.tensor(result.pure_subjects, device=device)
        known = encoded.data.responses.known
        codes = {name: x.int() for name, x in (("labels", known.labels), ("batch", known.batch)) if x is not None}
        return Fit(
            result.settings,
            result.arguments,
            result.alpha,
            result.diagnostics,
            list(notes),
            encoded.items,
            covariates,
            own(encoded.items.in_own_units(estimate.item_probs)),
            own(covariates.in_own_units(estimate.covariate_means) if covariates else estimate.covariate_means),
            {name: own(value) for name, value in estimate.parameters.state.items()},
            estimate.parameters.choices,
            _on_host(asdict(curve) if curve else {}),
            Training(own(estimate.memberships.T), pure_subjects, ids, per_subject, leaders, codes),
            encoded.origins,
        )

    def tensors(self) -> dict[str, Tensor]:
        """The `state_dict`. All that is not a tensor goes into the JSON of "_header".

        A tensor whose size is learned is padded with zeros, so that a refit leaves every shape as it was.
        """
        largest = {name: x for name, x in self.estimator.largest_shapes(self.parameters).items() if name in self.state}
        state = {
            name: _padded(value, largest[name]) if name in largest else value for name, value in self.state.items()
        }
        tensors = {"item_probs_": self.item_probs, "covariate_means_": self.covariate_means} | under(_STATE, state)
        header = {
            "version": storage.FORMAT_VERSION,
            "settings": asdict(self.settings),
            "arguments": asdict(self.arguments),
            "notes": self.notes,
            "alpha": self.alpha,
            "items": self.items.columns.as_json(),
            "covariates": self.covariates.columns.as_json() if self.covariates else None,
            "diagnostics": asdict(self.diagnostics),
            "choices": self.choices,
            "origins": asdict(self.origins),
            "curve": {name: value.tolist() for name, value in self.curve.items()},
            "tensors": sorted(tensors),
            "shapes": {name: list(self.state[name].shape) for name in largest},
        }
        tensors["_header"] = pack(header).to(self.item_probs.device)
        return tensors | (self.training.tensors() if self.training else {})

    @staticmethod
    def from_tensors(tensors: Mapping[str, Tensor]) -> "Fit":
        """The fit that a `state_dict` of any released format describes. The tensors are kept, not copied."""
        header, device, state = unpack(tensors["_header"]), tensors["_header"].device, below(tensors, _STATE)
        storage.check_version(header["version"])
        if absent := sorted(set(header["tensors"]) - set(tensors)):
            raise InputError(f"The saved model is incomplete: it lacks {', '.join(absent)}. Save it again.")
        items = Encoder(Columns.from_json(header["items"]), device)
        covariates = header["covariates"] and Encoder(Columns.from_json(header["covariates"]), device)
        if header["version"] < 4:
            state = old_formats.migrated_state(header, state, items, covariates)
            header = old_formats.migrated_header(header, dict(tensors))
        state |= {name: state[name][tuple(map(slice, shape))] for name, shape in header["shapes"].items()}
        return Fit(
            Settings(**header["settings"]),
            Settings(**header.get("arguments", header["settings"])),
            header["alpha"],
            storage.typed(Diagnostics, header["diagnostics"]),
            header["notes"],
            items,
            covariates,
            tensors["item_probs_"],
            tensors["covariate_means_"],
            state,
            header["choices"],
            _on_host(header["curve"]),
            Training.from_tensors(tensors),
            Origins(**header.get("origins", {})),
        )


def unknown_names(tensors: Mapping[str, Tensor]) -> list[str]:
    """Those of a `state_dict` that are no part of the fit that its header describes."""
    known = {"_header", "memberships_", "pure_subjects_", "_ids", "_leaders", *unpack(tensors["_header"])["tensors"]}
    return [name for name in tensors if name not in known and not name.startswith((_PER_SUBJECT, _CODES, "cv_."))]


def _on_host(curve: Mapping[str, Any]) -> dict[str, Tensor]:
    return {name: torch.as_tensor(value, dtype=torch.float64, device="cpu") for name, value in curve.items()}


def _padded(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    widths = [
        width for size, own in zip(shape[::-1], value.shape[::-1], strict=True) for width in (0, max(size - own, 0))
    ]
    return pad(value, widths)
