"""From `--model.device`, `--trainer.*` and the launcher's variables to one choice of devices."""

import os
from typing import Any

import torch
from lightning.pytorch.plugins.environments import TorchElasticEnvironment

from torchgom._messages import InputError
from torchgom._runtime import choose_device, parse_device

Devices = int | list[int] | str


def agree(device: str, accelerator: str, devices: Devices) -> tuple[str, Devices]:
    """The accelerator and the devices, once `--model.device` has filled in what `--trainer.*` leaves open."""
    asked, accelerator = parse_device(device), "cuda" if accelerator == "gpu" else accelerator
    if asked is None:
        return accelerator, devices
    choose_device(asked)
    if accelerator not in ("auto", asked.type):
        raise InputError(f"--model.device {device} contradicts --trainer.accelerator {accelerator}. Give one of them.")
    if asked.type == "cpu" or asked.index is None:
        return asked.type, devices
    if devices not in ("auto", 1, [asked.index]):
        raise InputError(
            f"--model.device {device} is one device, but --trainer.devices is {devices}. Give one of them."
        )
    return asked.type, [asked.index]


def trainer_arguments(accelerator: str, devices: Devices, num_nodes: int, strategy: str) -> dict[str, Any]:
    """Lightning's arguments of these names. Its own "auto" would pick MPS, and every GPU for the smallest table."""
    if accelerator not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(
            f"--trainer.accelerator must be auto, cpu or cuda, since a fit needs float64 and eigh; got {accelerator!r}."
        )
    if accelerator in ("cuda", "gpu") and not torch.cuda.is_available():
        raise InputError(f"--trainer.accelerator {accelerator} is not available: torch sees no CUDA device. Use cpu.")
    if strategy not in ("auto", "ddp"):
        raise InputError(f"--trainer.strategy must be auto or ddp; got {strategy!r}.")
    if num_nodes < 1:
        raise InputError(f"--trainer.num_nodes must be at least 1; got {num_nodes}.")
    accelerator = "cuda" if accelerator != "cpu" and torch.cuda.is_available() else "cpu"
    if accelerator == "cpu" and devices != "auto" and not (isinstance(devices, int) and devices > 0):
        raise InputError(f"On the CPU, --trainer.devices is a number of processes, from 1 up; got {devices!r}.")
    if TorchElasticEnvironment.detect():
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        devices = per_node if devices == "auto" else devices
        num_nodes = int(os.environ["WORLD_SIZE"]) // per_node if num_nodes == 1 else num_nodes
        strategy = "ddp"
    devices = 1 if devices == "auto" else devices
    return {"accelerator": accelerator, "devices": devices, "num_nodes": num_nodes, "strategy": strategy}
