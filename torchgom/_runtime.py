"""Where a fit runs, and the torch settings that it runs under."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchgom._messages import InputError


def parse_device(device: str | torch.device) -> torch.device | None:
    """None stands for "auto"."""
    try:
        return None if device == "auto" else torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f'device must be "auto", "cpu", "cuda" or "cuda:N"; got {device!r}.') from error


def choose_device(device: str | torch.device, *inputs: object) -> torch.device:
    """The device asked for; or a CUDA input's, else CUDA if there is one, else the CPU."""
    asked = parse_device(device)
    if asked is None:
        on_cuda = [value.device for value in inputs if isinstance(value, torch.Tensor) and value.is_cuda]
        asked = on_cuda[0] if on_cuda else torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if asked.type == "cuda" and (asked.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f'device={str(device)!r} is not available: torch sees no such CUDA device. Use "auto" or "cpu".'
        )
    if asked.type not in ("cpu", "cuda"):
        raise InputError(
            f'A fit needs float64 and eigh, which {asked.type!r} devices lack. Use device="cpu" or "cuda".'
        )
    return asked


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """No gradients, and none of the reduced precision that a training loop around the fit may have switched on."""
    try:
        before = torch.get_float32_matmul_precision()
    except RuntimeError:  # set through the per-backend flags, which this call cannot restore
        before = "highest"
    if before != "highest":
        torch.set_float32_matmul_precision("highest")
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda" if torch.cuda.is_available() else "cpu", enabled=False),
        ):
            yield
    finally:
        if before != "highest":
            torch.set_float32_matmul_precision(before)
