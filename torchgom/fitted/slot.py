"""A place in a network for a value that must change as a whole: a fit, or the order of its profiles.

Buffers would not do. DistributedDataParallel overwrites them with rank 0's, whatever their sizes, `.type()` casts
indices, and weight averaging would blend the numbers of different fits.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")
Move = Callable[[Tensor], Tensor]


@dataclass
class _Content(Generic[T]):
    value: T | None = None
    changes: int = 0
    original: "_Content[T] | None" = None
    """What this is a deep copy of."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Content[T]":
        return _Content(deepcopy(self.value, memo), self.changes, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Content, (self.value, self.changes)


class Slot(nn.Module, Generic[T]):
    """The value follows `.to()`, through `moved(value, move)`.

    The one buffer counts the value's changes. `AveragedModel` is a deep copy that has the original's buffers copied
    or blended into its own. So a copy whose count has been written to takes the original's latest value, and any
    other copy keeps its own.
    """

    changes: Tensor

    def __init__(self, moved: Callable[[T, Move], T]) -> None:
        super().__init__()
        self._moved, self._content = moved, _Content[T]()
        self.register_buffer("changes", torch.zeros((), dtype=torch.float32, device="cpu"), persistent=False)

    def get(self) -> T | None:
        own, original, device = self._content, self._content.original, self.changes.device
        behind = original is not None and original.changes != own.changes and not torch.compiler.is_compiling()
        if behind and original and original.value is not None and device.type != "meta" and self.changes != own.changes:
            with torch.inference_mode(False):
                self._hold(self._moved(original.value, lambda x: x.to(device, copy=True)), original.changes, device)
        return own.value

    def put(self, value: T, device: torch.device) -> None:
        self._hold(value, self._content.changes + 1, device)

    def _hold(self, value: T | None, changes: int, device: torch.device) -> None:
        self._content.value, self._content.changes = value, changes
        self.changes = torch.full((), changes, dtype=torch.float32, device=device)

    def _apply(self, fn: Move, recurse: bool = True) -> Self:
        device, value = fn(self.changes).device, self.get()
        if value is not None:
            value = self._moved(value, lambda x: fn(x) if x.is_floating_point() else x.to(device))
        self._hold(value, self._content.changes, device)
        return self

    def __getstate__(self) -> dict[str, Any]:
        self.get()
        return super().__getstate__()
