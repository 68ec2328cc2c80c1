"""The model file: a `state_dict` in one safetensors file. docs/api.md describes the format."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from torchgom._atomic import replacing
from torchgom._messages import InputError

FORMAT_VERSION = 8
_FIRST_WITH_CHECKSUM = 8


def write(path: str | os.PathLike[str], tensors: Mapping[str, Tensor]) -> None:
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'model.safetensors'}.")
    plain = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    metadata = {"format": "torchgom", "format_version": str(FORMAT_VERSION), "sha256": checksum(plain)}
    with replacing(path) as temporary:
        temporary.write_bytes(save(plain, metadata))


def checksum(tensors: Mapping[str, Tensor]) -> str:
    """SHA-256 of each tensor's name, type, shape and bytes, in the order of their names."""
    digest = hashlib.sha256()
    for name, value in sorted(tensors.items()):
        digest.update(json.dumps([name, str(value.dtype), list(value.shape)]).encode())
        digest.update(value.reshape(-1).view(torch.uint8).numpy().data if value.numel() else b"")
    return digest.hexdigest()


def read(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    path = Path(path).expanduser()
    if not path.exists():
        raise MissingModelError(f"There is no model file at {path}. Check the path.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the file, such as {path / 'model.safetensors'}.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != "torchgom":
                raise InputError(
                    f"{path} is a safetensors file, but not a torchgom model. Use one written by GoM.save."
                )
            check_version(metadata.get("format_version"))
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
    except SafetensorError as error:
        raise InputError(
            f"{path} is not a torchgom model file, or is truncated or corrupt ({error}). Copy or save it again."
        ) from error
    has_checksum = "sha256" in metadata or int(metadata["format_version"]) >= _FIRST_WITH_CHECKSUM
    if has_checksum and metadata.get("sha256") != checksum(tensors):
        raise InputError(f"{path} is corrupt: its contents do not match their checksum. Copy or save it again.")
    return tensors


def check_version(version: Any) -> None:
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"This model has format version {version}, and this torchgom reads up to version {FORMAT_VERSION}. "
            "Upgrade torchgom."
        )


def typed(kind: Any, value: Any) -> Any:
    """A JSON value as `kind`: a dataclass, a list of them, or either or None. Keys that are no field are ignored."""
    if value is None:
        return None
    if isinstance(kind, UnionType):
        return typed(get_args(kind)[0], value)
    if get_origin(kind) is list:
        return [typed(get_args(kind)[0], entry) for entry in value]
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{x.name: typed(x.type, value[x.name]) for x in fields(kind) if x.name in value})
    return value


class MissingModelError(InputError, FileNotFoundError):
    """No file at the path."""


def pack(value: Any) -> Tensor:
    """A JSON value as a tensor of bytes."""
    return torch.frombuffer(bytearray(json.dumps(value, separators=(",", ":")).encode()), dtype=torch.uint8)


def unpack(packed: Tensor) -> Any:
    return json.loads(packed.cpu().numpy().tobytes())


def below(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `below`."""
    return {prefix + name: value for name, value in tensors.items()}
