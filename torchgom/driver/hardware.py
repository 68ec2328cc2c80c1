"""From `--model.device`, `--trainer.*` and the launcher's variables to one choice of devices."""

import os
from dataclasses import replace

import torch

from torchgom._messages import InputError
from torchgom._runtime import choose_device, parse_device
from torchgom.driver import launcher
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
    if launch := launcher.find():
        _check_agreement(launch, devices, num_nodes)
        if kind == "cuda" and torch.cuda.device_count() < launch.on_this_node:
            remedy = "Ask for --gpus-per-node, not --gpus-per-task" if launch.launcher == "srun" else "Start fewer"
            raise InputError(
                f"{launch}, and each must see a GPU for all {launch.on_this_node} on its node; this one sees "
                f"{torch.cuda.device_count()}. {remedy}, or add --trainer.accelerator cpu."
            )
        devices, num_nodes, strategy = launch.on_this_node if devices == "auto" else devices, launch.n_nodes, "ddp"
    elif num_nodes > 1 and launcher.in_slurm_job() and not os.environ.keys() & {"NODE_RANK", "GROUP_RANK"}:
        raise InputError(
            f"--trainer.num_nodes is {num_nodes}, but SLURM started this command on one node. "
            f"Start it with srun --nodes {num_nodes}."
        )
    devices = 1 if devices == "auto" else devices
    return replace(flags, accelerator=kind, devices=devices, num_nodes=num_nodes, strategy=strategy)


def _check_agreement(launch: launcher.Launch, devices: int | list[int] | str, num_nodes: int) -> None:
    """By the totals, so that all the nodes decide alike. One node is the default, and so contradicts nothing."""
    per_node = len(devices) if isinstance(devices, list) else devices
    if num_nodes not in (1, launch.n_nodes):
        raise InputError(f"{launch}, but --trainer.num_nodes is {num_nodes}. Leave that flag out.")
    if isinstance(per_node, int) and per_node > 0 and per_node * launch.n_nodes != launch.world_size:
        option = "--ntasks-per-node" if launch.launcher == "srun" else "--nproc-per-node"
        raise InputError(
            f"{launch}, but --trainer.devices asks for {per_node} on each node. Leave that flag out, or give "
            f"{launch.launcher} {option} {per_node}."
        )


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
