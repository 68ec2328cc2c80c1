"""A CUDA device for a machine that has none. `python tests/pretend_gpu.py SCRIPT [ARGUMENTS]` runs a script with it.

Its tensors say that they are on cuda:0, and compute on the CPU. As with a real one, they cannot be mixed with the
host's or read by NumPy, and the code's branches for CUDA are taken. It says nothing of CUDA's own kernels. It changes
torch for good, so it needs a process of its own.
"""

import runpy
import sys
from pathlib import Path

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
SPARE = "pretend"
"""A build without CUDA has no such tensors, so below Python they are on the device that torch keeps for extensions."""
TRANSFERS = {aten.copy_, aten._to_copy}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device, is_cuda = torch.device("cuda:0"), True

    def __new__(cls, held):
        place = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = cls._make_wrapper_subclass(cls, held.shape, device=f"{SPARE}:0", **place)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnGpu({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


def each_tensor(change, value):
    if isinstance(value, list | tuple):
        return type(value)([each_tensor(change, entry) for entry in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def dispatch(func, args, kwargs):
    tensors, asked = [], kwargs.get("device")

    def unwrapped(tensor):
        tensors.append(tensor)
        return getattr(tensor, "held", tensor)

    held, options = each_tensor(unwrapped, args), {name: each_tensor(unwrapped, x) for name, x in kwargs.items()}
    from_gpu, to_gpu = any(isinstance(x, OnGpu) for x in tensors), asked is not None and asked.type == SPARE
    if from_gpu:
        check(func, args, tensors)
    result = func(*held, **options | ({"device": "cpu"} if to_gpu else {}))
    if func is aten.copy_.default:
        return args[0]
    if not to_gpu and (asked is not None or not from_gpu):
        return result
    result = each_tensor(OnGpu, result)
    aliases = from_gpu and (func.is_view or func._schema.is_mutable)
    return return_and_correct_aliasing(func, args, kwargs, result) if aliases else result


def check(func, args, tensors):
    """CUDA takes the host's scalars, and the host's indices into its own tensors."""
    if func.overloadpacket in INDEXING:
        tensors = [args[0], *args[2:3]] if isinstance(args[0], OnGpu) else [args[0][None]]
    if func.overloadpacket not in TRANSFERS and any(not isinstance(x, OnGpu) and x.ndim for x in tensors):
        raise RuntimeError(f"{func} expected all tensors to be on the same device, but found cuda:0 and cpu")


class Creating(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class Renaming(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        def renamed(x):
            return f"{SPARE}:0" if isinstance(x, str | torch.device) and str(x) in ("cuda", "cuda:0") else x

        if func is torch.Tensor.cuda:
            return args[0].to(renamed("cuda"))
        args = map(renamed, args) if func is torch.Tensor.to else args
        return func(*args, **{name: renamed(x) for name, x in (kwargs or {}).items()})


def plug_in():
    _setup_privateuseone_for_python_backend(SPARE)
    cuda = torch.cuda
    cuda._lazy_init = cuda.synchronize = lambda *_: None
    cuda.is_available, cuda.device_count, cuda.current_device = (lambda: True), (lambda: 1), (lambda: 0)
    cuda.get_device_name = lambda *_: "a pretended GPU"
    cuda.mem_get_info = lambda *_: (1 << 33, 1 << 33)
    cuda.memory_reserved = cuda.memory_allocated = lambda *_: 0
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    Creating().__enter__()
    Renaming().__enter__()


if __name__ == "__main__":
    plug_in()
    sys.argv.pop(0)
    sys.path.insert(0, str(Path(sys.argv[0]).parent))
    runpy.run_path(sys.argv[0], run_name="__main__")
