"""From `--model.device`, `--trainer.*` and the launcher's variables to one choice of devices."""

import os
from dataclasses import replace

import torch

from torchgom._messages import InputError
from torchgom._runtime import choose_device, parse_device
from torchgom.driver.flags import TrainerFlags


def accelerator(asked: str) -> str:
    """ "cpu" or "cuda". Lightning's own "auto" would pick MPS."""
    if asked not in ("auto", "cpu", "cuda", "gpu"):
        raise InputError(
            f"--trainer.accelerator must be auto, cpu or cuda, since a fit needs float64 and eigh; got {asked!r}."
        )
    if asked in ("cuda", "gpu") and not torch.cuda.is_available():
        raise InputError(f"--trainer.accelerator {asked} is not available: torch sees no CUDA device. Use cpu.")
    return "cuda" if asked != "cpu" and torch.cuda.is_available() else "cpu"


def settled(flags: TrainerFlags, device: str) -> TrainerFlags:
    """With no "auto" left in the accelerator and the devices. Lightning's would take every GPU for a small table."""
    flags = _with_device(flags, device)
    kind, devices, num_nodes, strategy = accelerator(flags.accelerator), flags.devices, flags.num_nodes, flags.strategy
    if strategy not in ("auto", "ddp"):
        raise InputError(f"--trainer.strategy must be auto or ddp; got {strategy!r}.")
    if num_nodes < 1:
        raise InputError(f"--trainer.num_nodes must be at least 1; got {num_nodes}.")
    if kind == "cpu" and devices != "auto" and not (isinstance(devices, int) and devices > 0):
        raise InputError(f"On the CPU, --trainer.devices is a number of processes, from 1 up; got {devices!r}.")
    if torch.distributed.is_available() and torch.distributed.is_torchelastic_launched():
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        devices = per_node if devices == "auto" else devices
        num_nodes = int(os.environ["WORLD_SIZE"]) // per_node if num_nodes == 1 else num_nodes
        strategy = "ddp"
    devices = 1 if devices == "auto" else devices
    return replace(flags, accelerator=kind, devices=devices, num_nodes=num_nodes, strategy=strategy)


def _with_device(flags: TrainerFlags, device: str) -> TrainerFlags:
    """`--model.device` fills in what `--trainer.*` leaves open."""
    if (asked := parse_device(device)) is None:
        return flags
    choose_device(asked)
    if flags.accelerator.replace("gpu", "cuda") not in ("auto", asked.type):
        raise InputError(
            f"--model.device {device} contradicts --trainer.accelerator {flags.accelerator}. Give one of them."
        )
    if asked.type == "cpu" or asked.index is None:
        return replace(flags, accelerator=asked.type)
    if flags.devices not in ("auto", 1, [asked.index]):
        raise InputError(
            f"--model.device {device} is one device, but --trainer.devices is {flags.devices}. Give one of them."
        )
    return replace(flags, accelerator=asked.type, devices=[asked.index])
