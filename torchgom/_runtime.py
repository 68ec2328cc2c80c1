"""Where a fit runs, and the torch settings that it runs under."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch

from torchgom._messages import InputError

P = ParamSpec("P")
T = TypeVar("T")

_ACCELERATOR = "cuda" if torch.backends.cuda.is_built() else "mps" if torch.backends.mps.is_built() else "cpu"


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
        inputs = tuple(x for value in inputs for x in (value.values() if isinstance(value, Mapping) else [value]))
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


class _FullProducts:
    """Switches off TF32 and bfloat16 in float32 products, from the first thread that enters to the last that leaves.

    torch has an older switch for all backends and, from 2.9, one for each. Setting the older sets them all, and
    reading it raises unless they agree with it or are all "ieee".
    """

    def __init__(self) -> None:
        backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
        self._switches = [backend.matmul for backend in backends] if hasattr(torch.backends, "fp32_precision") else []
        self._lock, self._depth = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._newer = [switch.fp32_precision for switch in self._switches]
                for switch in self._switches:
                    switch.fp32_precision = "ieee"
                self._older = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                torch.set_float32_matmul_precision(self._older)
                for switch, value in zip(self._switches, self._newer, strict=True):
                    switch.fp32_precision = "none"  # inherit from `torch.backends`, if that is where it came from
                    if switch.fp32_precision != value:
                        switch.fp32_precision = value


_FULL_PRODUCTS = _FullProducts()


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` without autocast and TF32, which a training loop may have switched on. Gradients are kept."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        with torch.autocast("cpu", enabled=False), torch.autocast(_ACCELERATOR, enabled=False):
            if torch.compiler.is_compiling():  # a graph cannot hold the switches
                return function(*args, **kwargs)
            with _FULL_PRODUCTS:
                return function(*args, **kwargs)

    return guarded


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """What a fit runs under: as `full_precision`, with no gradients, and making tensors that autograd may use later."""
    autocasts = torch.autocast("cpu", enabled=False), torch.autocast(_ACCELERATOR, enabled=False)
    with autocasts[0], autocasts[1], _FULL_PRODUCTS, torch.inference_mode(False), torch.no_grad():
        yield


class _Unmapped(torch.autograd.Function):
    @staticmethod
    def forward(value: torch.Tensor) -> torch.Tensor:
        return value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is differentiated through it."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], value: torch.Tensor) -> tuple[torch.Tensor, None]:
        return _Unmapped.apply(value.movedim(in_dims[0], 0)), None


def unmapped(value: torch.Tensor) -> torch.Tensor:
    """`value`, detached, for the host to read. Under `torch.vmap` it has the mapped dimensions in front."""
    return _Unmapped.apply(value.detach()) if is_transformed() else value.detach()


def is_transformed() -> bool:
    """Whether this runs inside `torch.vmap` or another transform of `torch.func`. torch has no public test of that."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001


def is_exporting() -> bool:
    """Whether `torch.export` is tracing, perhaps for ONNX. Before 2.7, torch does not tell that from compiling."""
    return getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)()


def constant(make: Callable[..., T]) -> Callable[..., T]:
    """For tensors that depend on sizes, a device and a dtype alone. They are made once, outside a traced graph."""
    kept = cache(torch.inference_mode(False)(make))

    def get(*arguments: Any) -> T:
        return make(*arguments) if torch.compiler.is_compiling() or torch.jit.is_tracing() else kept(*arguments)

    return get
