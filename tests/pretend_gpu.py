"""A CUDA device for a machine that has none. `python tests/pretend_gpu.py SCRIPT [ARGUMENTS]` runs a script with it.

Its tensors say that they are on cuda:0, and compute on the CPU. As with a real one, they cannot be mixed with the
host's or read by NumPy, its memory can run out, and the code's branches for CUDA are taken. `GPU` counts what it is
asked to do. It says nothing of CUDA's own kernels, or of their workspaces. It changes torch for good, so it needs a
process of its own.
"""

import gc
import runpy
import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import cache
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
UNORDERED = {aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_, aten.cumsum}
"""CUDA adds floats in no fixed order in these."""
MOVES = {torch.Tensor.to, torch.Tensor.cuda, torch.Tensor.data.__set__, torch._has_compatible_shallow_copy_type}


@dataclass
class Meter:
    """In bytes."""

    capacity: int = 1 << 33
    used: int = 0
    peak: int = 0
    uploaded: int = 0
    unordered: Counter = field(default_factory=Counter)
    holders: dict = field(default_factory=dict)

    def reset(self, free=1 << 33):
        self.capacity, self.peak, self.uploaded = self.used + free, self.used, 0
        self.unordered.clear()

    def hold(self, held):
        """Count a tensor's memory for as long as the result lives."""
        lease = Lease((x.data_ptr(), x.nbytes()) for x in map(torch.Tensor.untyped_storage, parts_of(held)))
        for key in lease:
            self.used += 0 if key in self.holders else key[1]
            self.holders[key] = self.holders.get(key, 0) + 1
        self.peak = max(self.peak, self.used)
        if self.used > self.capacity:
            raise torch.OutOfMemoryError(f"The pretended GPU is out of memory: it has {self.capacity:,} bytes")
        return lease

    def release(self, key):
        if count := self.holders.pop(key) - 1:
            self.holders[key] = count
        else:
            self.used -= key[1]


GPU = Meter()


class Lease(list):
    """The addresses and sizes of a tensor's memory. A weak reference to the tensor itself would stop `swap_tensors`."""

    def __del__(self, release=GPU.release):
        for key in self:
            release(key)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device, is_cuda = torch.device("cuda:0"), True

    def __new__(cls, held):
        is_dense = held.layout == torch.strided
        place = {"strides": held.stride(), "storage_offset": held.storage_offset()} if is_dense else {}
        kind = OnGpu if is_dense else SparseOnGpu
        tensor = kind._make_wrapper_subclass(kind, held.shape, device=spare(), dtype=held.dtype, **place)
        tensor.held, tensor.lease = held, GPU.hold(held)
        return tensor

    def __repr__(self):
        return f"OnGpu({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        memo[id(self)] = torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy
        return memo[id(self)]

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})


class SparseOnGpu(OnGpu):
    """Below Python it passes for dense, so its own methods go around the dispatcher. It takes no gradient."""

    layout = property(lambda self: self.held.layout)

    def _unwrapping(name):
        return lambda self: OnGpu(on_host(getattr(self.held, name)))

    crow_indices, col_indices, values, to_dense = map(
        _unwrapping, ["crow_indices", "col_indices", "values", "to_dense"]
    )

    def cpu(self):
        return self.held


@cache
def spare():
    return torch.device(SPARE, 0)


def on_host(work):
    with torch._C._DisableTorchDispatch():
        return work()


def parts_of(held):
    if held.layout == torch.strided:
        return [held]
    if held.layout == torch.sparse_csr:
        return on_host(lambda: [held.crow_indices(), held.col_indices(), held.values()])
    return on_host(lambda: [held._indices(), held._values()])


def each_tensor(change, value):
    if isinstance(value, (list, tuple)):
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
    if func.overloadpacket in TRANSFERS and (to_gpu or isinstance(args[0], OnGpu)):
        GPU.uploaded += sum(part.nbytes for x in tensors if not isinstance(x, OnGpu) for part in parts_of(x))
    if func is aten._to_copy.default and held[0].layout != torch.strided:
        options.pop("layout", None)
    result = func(*held, **options | ({"device": "cpu"} if to_gpu else {}))
    if func is aten.copy_.default or (is_in_place(func) and result is held[0]):
        return args[0]
    if not to_gpu and (asked is not None or not from_gpu):
        return result
    result = each_tensor(OnGpu, result)
    aliases = from_gpu and func._schema.is_mutable and not isinstance(args[0], SparseOnGpu)
    return return_and_correct_aliasing(func, args, kwargs, result) if aliases else result


@cache
def is_in_place(func):
    """Whether it writes to its first argument, and leaves that one's shape and memory as they are."""
    return func.overloadpacket.__name__.endswith("_") and torch.Tag.inplace_view not in func.tags


def check(func, args, tensors):
    """CUDA takes the host's scalars, and the host's indices into its own tensors."""
    if func.overloadpacket in UNORDERED and args[0].is_floating_point():
        GPU.unordered[str(func)] += 1
    if func.overloadpacket in INDEXING:
        tensors = [args[0], *args[2:3]] if isinstance(args[0], OnGpu) else [args[0][None]]
    if func.overloadpacket not in TRANSFERS and any(not isinstance(x, OnGpu) and x.ndim for x in tensors):
        raise RuntimeError(f"{func} expected all tensors to be on the same device, but found cuda:0 and cpu")


class Creating(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not types and not kwargs:  # the host's own work
            return func(*args)
        return dispatch(func, args, kwargs or {})


def renamed(x):
    return f"{SPARE}:0" if isinstance(x, (str, torch.device)) and str(x) in ("cuda", "cuda:0") else x


class Renaming(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if not kwargs and func not in MOVES:
            return func(*args)
        if func is torch.Tensor.cuda:
            return args[0].to(renamed("cuda"))
        if func == torch.Tensor.data.__set__ and isinstance(args[0], OnGpu) != isinstance(args[1], OnGpu):
            return become(*args)
        if func == torch.Tensor.data.__set__ and isinstance(args[0], OnGpu):
            args[0].held, args[0].lease = args[1].held, args[1].lease
        if func is torch._has_compatible_shallow_copy_type:  # so that a module keeps its parameters as it moves
            return True
        args = map(renamed, args) if func is torch.Tensor.to else args
        return func(*args, **{name: renamed(x) for name, x in (kwargs or {}).items()})


def become(parameter, value):
    """`parameter.data = value`, from one device to the other."""
    gradient, parameter.grad = parameter.grad, None
    torch.utils.swap_tensors(parameter, torch.nn.Parameter(value, parameter.requires_grad))
    if gradient is not None:
        parameter.grad = gradient.to(value)


def plug_in():
    import torch._dynamo  # which lists torch.cuda's functions as it loads

    _setup_privateuseone_for_python_backend(SPARE)
    cuda = torch.cuda
    cuda._lazy_init = cuda.synchronize = cuda.set_device = cuda.empty_cache = lambda *_: None
    cuda.is_available, cuda.device_count, cuda.current_device = (lambda: True), (lambda: 1), (lambda: 0)
    cuda.get_device_name, cuda.get_device_capability = (lambda *_: "a pretended GPU"), (lambda *_: (7, 0))
    cuda.is_current_stream_capturing, cuda.get_rng_state_all, cuda.set_rng_state_all = bool, list, lambda _: None
    cuda.mem_get_info = lambda *_: (GPU.capacity - GPU.used, GPU.capacity)
    cuda.memory_reserved = cuda.memory_allocated = lambda *_: GPU.used
    cuda.max_memory_allocated = lambda *_: GPU.peak
    cuda.reset_peak_memory_stats = lambda *_: setattr(GPU, "peak", GPU.used)
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    gc.freeze()  # or every full collection would walk through torch's modules
    Creating().__enter__()
    Renaming().__enter__()


if __name__ == "__main__":
    sys.modules["pretend_gpu"] = sys.modules[__name__]
    plug_in()
    sys.argv.pop(0)
    sys.path.insert(0, str(Path(sys.argv[0]).parent))
    runpy.run_path(sys.argv[0], run_name="__main__")
