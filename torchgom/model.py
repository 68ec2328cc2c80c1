"""`GoM`: the arguments, the fitted state and the calls that users make. The numerics lie below."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from torchgom._messages import InputError, NotFittedError, check_level, recording
from torchgom._progress import progress
from torchgom._runtime import choose_device, exact_arithmetic, parse_device
from torchgom.encoding.batches import unbatched
from torchgom.encoding.codebook import Columns
from torchgom.encoding.encoder import Encoder
from torchgom.estimators import bayes
from torchgom.estimators.settings import Settings
from torchgom.fitted import diagnostics, storage
from torchgom.fitted.buffers import CrossValidation, Tensors, below, unpack
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.state import fitted_tensors, without_subjects
from torchgom.fitting import Fitting, Outcome, answering
from torchgom.selection.held_out import held_out_errors

if TYPE_CHECKING:
    import pandas as pd

_RESULTS = ("memberships_", "item_probs_", "covariate_means_", "pure_subjects_", "alpha_", "n_profiles_", "cv_")
_INTERNAL = ("_scorer", "_per_subject", "_header", "_ids", "_about")


class GoM(nn.Module):
    """A grade-of-membership model, sharpened by covariates (Xu and Gu).

    Parameters
    ----------
    n_profiles
        K, the number of extreme profiles, or "auto" for parallel analysis.
    alpha
        The weight of the covariates: a number, a sequence of numbers to cross-validate, or "auto".
    method
        "spectral" is the paper's estimator, "bayes" refines it, and "jml" is joint maximum likelihood.
    subspace
        "heteropca", or "svd" for a plain SVD of the stacked matrix.
    standardize
        Centre and scale the covariates, with the n - 1 divisor.
    n_folds
        Folds of entries for cross-validation.
    heteropca_steps
        The most times that HeteroPCA imputes the diagonal.
    eps
        Item probabilities are kept within [eps, 1 - eps].
    device
        Where to fit. "auto" is a CUDA input's device, else CUDA if there is one, else the CPU.
    seed
        Fixes the folds and every other random choice. Global generators are left alone.

    Attributes
    ----------
    memberships_ : (N, K)
        Π. Profiles come in descending order of their mean membership in the spectral fit.
    item_probs_ : (J, K)
        Θ, with a row per level for an item with more than two levels.
    covariate_means_ : (W, K)
        M, in the covariates' own units.
    pure_subjects_ : (K,)
        The row found at each profile's vertex.
    alpha_, n_profiles_
        The values used.
    cv_
        `alphas` (A,), `mae` (folds, A) and `smoothed` (A,), or None if alpha was not cross-validated.
    """

    memberships_: Tensor
    item_probs_: Tensor
    covariate_means_: Tensor
    pure_subjects_: Tensor
    alpha_: float
    n_profiles_: int
    cv_: CrossValidation | None
    _scorer: Scorer
    _per_subject: Tensors
    _header: Tensor
    _ids: Tensor
    _place: Tensor
    _about: dict[str, Any]

    def __init__(
        self,
        n_profiles: int | str,
        alpha: float | Sequence[float] | str = "auto",
        *,
        method: str = "spectral",
        subspace: str = "heteropca",
        standardize: bool = True,
        n_folds: int = 5,
        heteropca_steps: int = 10,
        eps: float = 1e-3,
        device: str | torch.device = "auto",
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.n_profiles, self.alpha, self.method, self.subspace = n_profiles, alpha, method, subspace
        self.standardize, self.n_folds, self.heteropca_steps, self.eps = standardize, n_folds, heteropca_steps, eps
        self.device, self.seed = device, seed
        self._settings()
        parse_device(device)
        # Follows .to(), so that a state_dict loaded later gets the device and dtype of the rest of the network.
        self.register_buffer("_place", torch.empty(0, dtype=torch.float32, device="cpu"), persistent=False)

    def fit(
        self,
        responses: Any,
        covariates: Any = None,
        *,
        sample_weight: Any = None,
        missing_values: Any = None,
        nominal: Any = None,
        sharded: bool = False,
    ) -> Self:
        """Fit the model. If this fails, an earlier fit is left as it was.

        Parameters
        ----------
        responses : (N, J), covariates : (N, W) or None
            Tensors, arrays, sparse matrices or DataFrames. NaN is missing. In place of both, a torch `Dataset` or
            `DataLoader` of (responses, covariates) or of responses alone, which is read into memory in order.
        sample_weight : (N,)
            Sampling weights.
        missing_values
            Codes that mean a missing value: a list for all columns, or a dictionary of lists by column name.
        nominal
            Names or positions of the covariates whose numbers are unordered categories.
        sharded
            The rows are this process's share of the subjects in the default `torch.distributed` group. Every process
            must make the call, and each gets its own rows' memberships.
        """
        options = {"sample_weight": sample_weight, "missing_values": missing_values, "nominal": nominal}
        responses, covariates = unbatched(responses, covariates, sharded)
        device = choose_device(self.device, responses, covariates)
        with exact_arithmetic(), recording([]) as notes:
            fitting = Fitting.of(responses, covariates, self._settings(), device, sharded=sharded, **options)
            return self._complete(fitting, notes)

    def forward(self, responses: Any, covariates: Any = None) -> Tensor:
        """Memberships (..., K) of new subjects, differentiable in their responses (..., J) and covariates (..., W)."""
        return self._scorer(responses, covariates)

    def transform(self, responses: Any, covariates: Any = None) -> Tensor:
        """Memberships of new subjects, in batches and without gradients."""
        return self._scorer.transform(responses, covariates)

    def predict_proba(self, responses: Any, covariates: Any = None) -> Tensor:
        """New subjects' response probabilities, with a column for each row of `item_probs_`."""
        memberships = self.transform(responses, covariates)
        with exact_arithmetic():
            return memberships @ self.item_probs_.T.to(memberships.dtype)

    def membership_intervals(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Lower and upper ends, each (N, K), of credible intervals for the memberships. For method="bayes"."""
        if self._scorer.method != "bayes":
            raise InputError(f'Intervals need method="bayes"; this model was fitted with {self._scorer.method!r}.')
        check_level(level)
        return bayes.intervals(self.memberships_, self._per_subject.as_dict(), level)

    def to_frames(self) -> "dict[str, pd.DataFrame]":
        """Labelled tables under the keys "memberships", "item_probs" and "covariate_means"."""
        from torchgom.fitted.tables import by_profile, ids_from_json, labels

        items, covariates = labels(self._scorer)
        frames = {}
        if hasattr(self, "memberships_"):
            ids = ids_from_json(unpack(self._ids)) if hasattr(self, "_ids") else None
            frames["memberships"] = by_profile(self.memberships_, ids)
        frames["item_probs"] = by_profile(self.item_probs_, items)
        return frames | {"covariate_means": by_profile(self.covariate_means_, covariates)}

    def diagnostics(
        self, responses: Any = None, covariates: Any = None, *, sample_weight: Any = None
    ) -> dict[str, Any]:
        """Whether the fit can be trusted, as a dictionary whose "warnings" say in words what is wrong.

        "held_out" needs a refit, which `fit` makes only where that is cheap. Pass the data to have it made now.
        """
        facts, settings = self._about["facts"], Settings(**self._about["settings"])
        if responses is not None:
            with exact_arithmetic():
                data, _ = answering(self._scorer.observations(responses, covariates, sample_weight, False))
                facts = facts | {"held_out": held_out_errors(data, self.n_profiles_, self.alpha_, settings)}
        return diagnostics.summary(facts, self._about["notes"], settings.method)

    def bootstrap(
        self,
        responses: Any,
        covariates: Any = None,
        *,
        n_replicates: int = 200,
        level: float = 0.9,
        sample_weight: Any = None,
        sharded: bool = False,
    ) -> "pd.DataFrame":
        """Standard errors and intervals for Θ and M, by resampling the subjects of the data that were fitted.

        K and alpha stay as fitted. The table has a row for each parameter and profile.
        """
        from torchgom.fitted.resampling import bootstrap_table, check_same_data

        check_level(level)
        with exact_arithmetic():
            data = self._scorer.observations(responses, covariates, sample_weight, sharded)
            check_same_data(data, self._about["facts"])
            data, _ = answering(data)
            fitted = (self.item_probs_, self.covariate_means_)
            settings = Settings(**self._about["settings"])
            return bootstrap_table(data, self._scorer, fitted, self.alpha_, settings, n_replicates, level)

    def save(self, path: str | os.PathLike[str], *, memberships: bool = True) -> None:
        """Write one safetensors file. With `memberships=False` it holds no training subject's id or membership."""
        storage.write(path, self._tensors(memberships))

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name not in _RESULTS + _INTERNAL:
                raise
        if "_about" in vars(self):
            raise NotFittedError(
                f"This model was saved without its training subjects, so it has no {name}. Use transform."
            )
        raise NotFittedError("This GoM is not fitted yet. Call fit, or use torchgom.load, first.")

    def extra_repr(self) -> str:
        if "_about" in vars(self):
            return f"n_profiles={self.n_profiles_}, alpha={self.alpha_:.3g}, method={self._scorer.method!r}"
        return f"n_profiles={self.n_profiles!r}, alpha={self.alpha!r}, method={self.method!r}, not fitted"

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def _tensors(self, subjects: bool) -> dict[str, Tensor]:
        """The `state_dict` of a fitted model, with or without what concerns its training subjects."""
        tensors = {"_header": self._header, **self.state_dict()}
        return tensors if subjects else without_subjects(tensors)

    def _complete(self, fitting: Fitting, notes: list[str]) -> Self:
        for step in progress(range(fitting.n_steps), "Cross-validating alpha"):
            fitting.step(step)
        return self._adopt(fitting, fitting.finish(), notes)

    def _adopt(self, fitting: Fitting, outcome: Outcome, notes: list[str]) -> Self:
        about = {"version": storage.FORMAT_VERSION, "settings": asdict(fitting.settings), "notes": notes}
        self._install(fitted_tensors(fitting, outcome, about), fitting.data.subjects.device)
        return self

    def _install(self, tensors: Mapping[str, Tensor], device: torch.device) -> None:
        """Become the fitted model that these tensors describe. They are kept, not copied."""
        tensors = {name: value.to(device) for name, value in tensors.items()}
        about = unpack(tensors["_header"])
        storage.check_version(about["version"])
        items = Encoder(Columns.from_json(about["items"]), device)
        covariates = about["covariates"] and Encoder(Columns.from_json(about["covariates"]), device)
        state, curve = below(tensors, "_scorer.state."), below(tensors, "cv_.")
        if absent := sorted(set(about["tensors"]) - set(tensors)):
            raise InputError(f"The saved model is incomplete: it lacks {', '.join(absent)}. Save it again.")

        for name in _RESULTS + _INTERNAL:
            if hasattr(self, name):
                delattr(self, name)
        for name in ("_header", "_ids", *_RESULTS[:4]):
            if name in tensors:
                self.register_buffer(name, tensors[name])
        self._scorer = Scorer(about["settings"]["method"], about["alpha"], items, covariates, state)
        self._per_subject = Tensors(below(tensors, "_per_subject."))
        self.cv_ = CrossValidation(curve) if curve else None
        self.alpha_, self.n_profiles_, self._about = about["alpha"], self.item_probs_.shape[1], about
        self._place = self._place.new_empty(0, device=device)
        self.train(self.training)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Allocate the buffers first: their shapes are known only from the saved fit."""
        if prefix + "_header" in state_dict:
            device = (state_dict[prefix + "_header"] if self._place.is_meta else self._place).device
            with exact_arithmetic():
                self._install({name: x.clone() for name, x in below(state_dict, prefix).items()}, device)
                if self._place.dtype != torch.float32:
                    self.to(self._place.dtype)
            vars(self).update(self._about["settings"])
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def load(path: str | os.PathLike[str], *, device: str | torch.device = "auto") -> GoM:
    """Open a model written by `GoM.save`, on `device`. No code in the file is run."""
    tensors = storage.read(path)
    model = GoM("auto", device=device).to(choose_device(device))
    try:
        model.load_state_dict({"_header": tensors["_header"], **tensors})
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RuntimeError, IndexError) as error:
        raise InputError(f"{path} is a corrupt torchgom model file ({error}). Copy or save it again.") from error
    return model
