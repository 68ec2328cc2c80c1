"""Counting the tensor calls of some work, and those that would make the host wait for a GPU."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_WAITS = "item tolist numpy cpu __bool__ __int__ __float__ __index__ nonzero unique masked_select "
_WAITS += "linalg_eigh linalg_solve linalg_inv linalg_cholesky linalg_pinv linalg_svd linalg_svdvals linalg_eigvalsh"


class Waits(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        masked = name == "__getitem__" and torch.bool in [getattr(x, "dtype", None) for x in tree_leaves(args[1])]
        if masked or name in _WAITS.split():
            self.calls.append(name)
        return func(*args, **kwargs or {})


class Calls(TorchDispatchMode):
    """`count` includes views, which launch nothing, and `launches` does not."""

    count = launches = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count, self.launches = self.count + 1, self.launches + (not func.is_view)
        return func(*args, **kwargs or {})
