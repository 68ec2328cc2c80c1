"""The module that holds a fit, so that it follows `.to()` and travels in any `state_dict`."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from types import SimpleNamespace
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchgom._messages import NotFittedError
from torchgom._runtime import exact_arithmetic
from torchgom.fitted.fit import Fit, unknown_names
from torchgom.fitted.scoring import Scorer
from torchgom.fitted.storage import below

T = TypeVar("T")
Move = Callable[[Tensor], Tensor]


@dataclass
class _Version(Generic[T]):
    value: T | None = None
    changes: int = 0
    original: "_Version[T] | None" = None
    """What this is a deep copy of."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Version[T]":
        return _Version(deepcopy(self.value, memo), self.changes, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Version, (self.value, self.changes)


class AtomicState(nn.Module, Generic[T]):
    """A value in a network that must change as a whole: a fit, or the order of its profiles.

    Buffers would not do. DistributedDataParallel overwrites them with rank 0's, whatever their sizes, `.type()` casts
    indices, and weight averaging would blend the numbers of different fits. The value follows `.to()`, through
    `moved(value, move)`.

    The one buffer counts the value's changes. `AveragedModel` is a deep copy that has the original's buffers copied
    or blended into its own. So a copy whose count has been written to takes the original's latest value, and any
    other copy keeps its own.
    """

    changes: Tensor

    def __init__(self, moved: Callable[[T, Move], T]) -> None:
        super().__init__()
        self._moved, self._latest = moved, _Version[T]()
        self.register_buffer("changes", torch.zeros((), dtype=torch.float32, device="cpu"), persistent=False)

    def get(self) -> T | None:
        own, original, device = self._latest, self._latest.original, self.changes.device
        behind = original is not None and original.changes != own.changes and not torch.compiler.is_compiling()
        if behind and original and original.value is not None and device.type != "meta" and self.changes != own.changes:
            with torch.inference_mode(False):
                self._hold(self._moved(original.value, lambda x: x.to(device, copy=True)), original.changes, device)
        return own.value

    def put(self, value: T, device: torch.device) -> None:
        self._hold(value, self._latest.changes + 1, device)

    def _hold(self, value: T | None, changes: int, device: torch.device) -> None:
        self._latest.value, self._latest.changes = value, changes
        self.changes = torch.full((), changes, dtype=torch.float32, device=device)

    def _apply(self, fn: Move, recurse: bool = True) -> Self:
        device, value = fn(self.changes).device, self.get()
        if value is not None:
            value = self._moved(value, lambda x: fn(x) if x.is_floating_point() else x.to(device))
        self._hold(value, self._latest.changes, device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        self.get()
        return super().__getstate__()


class FitHolder(nn.Module):
    """The base of `GoM`. The rest of the package reads a model through `fitted`, and changes it through `adopt`."""

    place: Tensor
    """Empty. It follows `.to()`, so that a fit loaded later gets the device and dtype of the rest of the network."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("place", torch.empty(0, dtype=torch.float32, device="cpu"), persistent=False)
        self._held: AtomicState[Scorer] = AtomicState(Scorer.moved)

    @property
    def is_fitted(self) -> bool:
        return self._held.get() is not None

    @property
    def scorer(self) -> Scorer:
        scorer = self._held.get()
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
        self.adopt(replace(self.fitted, training=replace(self.fitted.subjects, memberships=value, leaders=None)))

    @property
    def pure_subjects_(self) -> Tensor:
        return self.fitted.subjects.pure_subjects

    @property
    def item_probs_(self) -> Tensor:
        return self.fitted.item_probs

    @item_probs_.setter
    def item_probs_(self, value: Tensor) -> None:
        with exact_arithmetic():
            self.adopt(self.fitted.with_item_probs(value))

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
    def method_(self) -> str:
        return self.fitted.settings.method

    @property
    def link_(self) -> str:
        return self.fitted.settings.link

    @property
    def cv_(self) -> SimpleNamespace | None:
        return SimpleNamespace(**self.fitted.curve) if self.fitted.curve else None

    def adopt(self, fit: Fit) -> Self:
        """Become this fitted model. Its tensors are kept, not copied."""
        self.place = self.place.new_empty(0, device=fit.item_probs.device)
        self._held.put(Scorer(fit), self.place.device)
        return self

    def __getattr__(self, name: str) -> Any:
        """Python comes here when a property raises `NotFittedError`, and nn.Module would lose its message."""
        attribute = getattr(type(self), name, None)
        return attribute.__get__(self) if isinstance(attribute, property) else super().__getattr__(name)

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
        unexpected.extend(prefix + name for name in unknown_names(saved))
        vars(self).update(asdict(fit.arguments))

    def _dtype_for(self, value: Tensor) -> torch.dtype:
        """A saved fit keeps its precision, unless this module was cast."""
        return self.place.dtype if value.is_floating_point() and self.place.dtype != torch.float32 else value.dtype
