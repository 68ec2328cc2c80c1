"""The module that holds a fit, so that it follows `.to()` and travels in any `state_dict`."""

from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchgom._messages import NotFittedError
from torchgom._runtime import exact_arithmetic
from torchgom.fitted.buffers import below
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.slot import Slot
from torchgom.fitted.state import Fit


class FitHolder(nn.Module):
    """The base of `GoM`. The rest of the package reads a model through `fitted`, and changes it through `adopt`."""

    place: Tensor
    """Empty. It follows `.to()`, so that a fit loaded later gets the device and dtype of the rest of the network."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("place", torch.empty(0, dtype=torch.float32, device="cpu"), persistent=False)
        self._slot: Slot[Scorer] = Slot(Scorer.moved)

    @property
    def is_fitted(self) -> bool:
        return self._slot.get() is not None

    @property
    def scorer(self) -> Scorer:
        scorer = self._slot.get()
        if scorer is None:
            raise NotFittedError("This GoM is not fitted yet. Call fit, or use torchgom.load, first.")
        return scorer

    @property
    def fitted(self) -> Fit:
        return self.scorer.fit

    @property
    def memberships_(self) -> Tensor:
        return self.fitted.subjects.memberships

    @memberships_.setter
    def memberships_(self, value: Tensor) -> None:
        self.adopt(replace(self.fitted, training=replace(self.fitted.subjects, memberships=value)))

    @property
    def pure_subjects_(self) -> Tensor:
        return self.fitted.subjects.pure_subjects

    @property
    def item_probs_(self) -> Tensor:
        return self.fitted.item_probs

    @item_probs_.setter
    def item_probs_(self, value: Tensor) -> None:
        self.adopt(replace(self.fitted, item_probs=value))

    @property
    def covariate_means_(self) -> Tensor:
        return self.fitted.covariate_means

    @covariate_means_.setter
    def covariate_means_(self, value: Tensor) -> None:
        self.adopt(replace(self.fitted, covariate_means=value))

    @property
    def alpha_(self) -> float:
        return self.fitted.alpha

    @property
    def n_profiles_(self) -> int:
        return self.fitted.n_profiles

    @property
    def cv_(self) -> SimpleNamespace | None:
        return SimpleNamespace(**self.fitted.curve) if self.fitted.curve else None

    def adopt(self, fit: Fit) -> Self:
        """Become this fitted model. Its tensors are kept, not copied."""
        self.place = self.place.new_empty(0, device=fit.item_probs.device)
        self._slot.put(Scorer(fit), self.place.device)
        return self

    def __getattr__(self, name: str) -> Any:
        """Python comes here when a property raises `NotFittedError`, and nn.Module would lose its message."""
        found = getattr(type(self), name, None)
        return found.__get__(self) if isinstance(found, property) else super().__getattr__(name)

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        if self.is_fitted:
            destination.update({prefix + name: value for name, value in self.fitted.tensors().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        _, _, missing, unexpected, _ = args
        saved = below(state_dict, prefix)
        if "_header" not in saved:
            missing.extend([prefix + "_header"] if self.is_fitted else [])
            unexpected.extend(prefix + name for name in saved)
            return
        device = (saved["_header"] if self.place.is_meta else self.place).device
        with exact_arithmetic():
            fit = Fit.from_tensors(saved).moved(lambda value: value.to(device, self._dtype_for(value), copy=True))
            self.adopt(fit)
        known = fit.tensors().keys() | {f"cv_.{name}" for name in fit.curve}
        unexpected.extend(prefix + name for name in saved.keys() - known)
        vars(self).update(asdict(fit.settings))

    def _dtype_for(self, value: Tensor) -> torch.dtype:
        """A saved fit keeps its precision, unless this module was cast."""
        return self.place.dtype if value.is_floating_point() and self.place.dtype != torch.float32 else value.dtype
