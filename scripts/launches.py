"""Count the launches that some work asks of a GPU, and the calls that make the host wait for it.

python scripts/launches.py                           # on a GPU
python tests/pretend_gpu.py scripts/launches.py      # without one
"""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import designs
import numpy as np
import torch
from printing import Row, print_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchgom

_WAITS = "item tolist numpy cpu __bool__ __int__ __float__ __index__ nonzero unique masked_select "
_WAITS += "linalg_eigh linalg_solve linalg_inv linalg_cholesky linalg_pinv linalg_svd linalg_svdvals linalg_eigvalsh"


class Waits(TorchFunctionMode):
    def __init__(self, only_gpu: bool = False) -> None:
        """By default, tensors on the host stand in for a GPU's."""
        super().__init__()
        self.only_gpu = only_gpu
        self.calls: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        masked = name == "__getitem__" and torch.bool in [getattr(x, "dtype", None) for x in tree_leaves(args[1])]
        result = func(*args, **kwargs or {})
        is_copy = name == "to" and _on_gpu(args[0]) != _on_gpu(result)
        if is_copy or ((masked or name in _WAITS.split()) and not (self.only_gpu and not _on_gpu(args))):
            self.calls.append(name)
        return result


class Calls(TorchDispatchMode):
    """Calls that are not views: the `launches` on a GPU, and those `on_host`."""

    launches = on_host = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if not func.is_view:
            is_launch = _on_gpu([args, result])
            self.launches, self.on_host = self.launches + is_launch, self.on_host + (not is_launch)
        return result


def _on_gpu(values: Any) -> bool:
    return any(getattr(value, "is_cuda", False) for value in tree_leaves(values))


def counted(work: Callable[[], object]) -> Row:
    with Calls() as calls, Waits(only_gpu=True) as waits:
        work()
    return {"launches": calls.launches, "waits": len(waits.calls), "calls on the host": calls.on_host}


def fit(responses: Any, covariates: Any, *arguments: Any, **settings: Any) -> Callable[[], torchgom.GoM]:
    given = (np.asarray(part, np.float32) for part in (responses, covariates))
    return partial(torchgom.GoM(*arguments, **settings, device="cuda").fit, *given)


def forward(data: Any, **settings: Any) -> Callable[[], object]:
    model = fit(data.responses, data.covariates, 3, 1.0, **settings)()
    call = partial(model, *(torch.as_tensor(x[:64]).float().cuda() for x in (data.responses, data.covariates)))
    call()  # the first makes some constants
    return call


def cases() -> dict[str, Callable[[], Callable[[], object]]]:
    binary, counts = torchgom.simulate(1000, 100, 20), designs.counts(600, 60)
    return {
        "The default fit, 1000 × 100 answers": lambda: fit(binary.responses, binary.covariates, 3),
        "The default fit, 600 × 60 counts": lambda: fit(counts.responses, counts.covariates, 3, family="counts"),
        "Likert, bayes": lambda: fit(*designs.likert(), 4, 1.0, method="bayes"),
        "forward, spectral": lambda: forward(binary),
        "forward, bayes": lambda: forward(binary, method="bayes"),
        "forward, bayes, counts": lambda: forward(counts, family="counts", method="bayes"),
    }


def table() -> Iterator[Row]:
    """Tensor calls that are not views, with those of the backward pass. All the cases have covariates."""
    for name, prepare in cases().items():
        yield {"work": name, **counted(prepare())}


if __name__ == "__main__":
    os.environ["TQDM_DISABLE"] = "1"
    print_table(table.__doc__, table())
