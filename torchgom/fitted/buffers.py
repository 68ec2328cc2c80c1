"""Plain values and nested names in a `state_dict`, which holds only named tensors."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def pack(value: Any) -> Tensor:
    """A JSON value as a tensor of bytes."""
    return torch.frombuffer(bytearray(json.dumps(value, separators=(",", ":")).encode()), dtype=torch.uint8)


def unpack(packed: Tensor) -> Any:
    return json.loads(packed.cpu().numpy().tobytes())


def below(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
