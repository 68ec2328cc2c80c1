"""Everything a model knows is a buffer, so that it follows `.to()` and travels in any `state_dict`."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


class Tensors(nn.Module):
    """Named tensors, as attributes."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.names = tuple(tensors)
        for name, value in tensors.items():
            self.register_buffer(name, value)

    def as_dict(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.names}

    def extra_repr(self) -> str:
        return ", ".join(self.names)


class CrossValidation(Tensors):
    """The values of α tried, each fold's held-out MAE at each, and the smoothed mean."""

    alphas: Tensor
    mae: Tensor
    smoothed: Tensor


def pack(value: Any) -> Tensor:
    """A JSON value as a tensor of bytes."""
    return torch.frombuffer(bytearray(json.dumps(value, separators=(",", ":")).encode()), dtype=torch.uint8)


def unpack(packed: Tensor) -> Any:
    return json.loads(packed.cpu().numpy().tobytes())


def below(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
