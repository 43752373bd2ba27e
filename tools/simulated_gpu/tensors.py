"""Tensors whose device is "cuda", and whose numbers are in this process's memory.

torch keeps one kind of device free for outside makers. Named "CUDA", it takes the place of the real one.
"""

import ctypes
import weakref
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

from simulated_gpu.state import GPU, Capture
from torchlsdem.engine.trees import leaves, mapped

_FACTORIES = "empty.memory_format empty_strided eye eye.m arange arange.start arange.start_step linspace"
_FACTORIES += " tril_indices triu_indices"
_ALLOCATING = {"empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided"}
_WAITING = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "_linalg_eigh",
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # These copy a CPU's indices over.
# On CUDA each of these fills or copies a tensor, and then writes into it.
_TWO_LAUNCHES = """index_add index_copy index_fill index_put scatter scatter_add masked_fill select_backward
slice_backward diagonal_backward diag_embed constant_pad_nd eye linalg_cholesky_ex linalg_solve_triangular"""
_kept: list[Any] = []


class OnGpu(Tensor):
    host: Tensor

    @staticmethod
    def __new__(cls, host: Tensor) -> "OnGpu":
        tensor = Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device="cuda:0"
        )
        tensor.host = host
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return NotImplemented if len(types) > 1 else _run(operation, *args, **(kwargs or {}))

    def __repr__(self) -> str:
        return f"OnGpu({self.host})"

    def __format__(self, specification: str) -> str:
        return format(self.detach().cpu(), specification)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def data_ptr(self) -> int:
        torch._C._set_only_lift_cpu_tensors(True)  # for a thread of autograd's
        storage = self.host.untyped_storage()
        GPU.exposed[storage.data_ptr()] = storage
        return self.host.data_ptr()


@cache
def _traits(operation: Any) -> tuple[str, bool, int]:
    """Its name, whether it writes to an argument, and its launches."""
    name = operation.overloadpacket.__name__
    is_free = operation.is_view or name in _ALLOCATING | {"_unsafe_view", "unsafe_split"}
    is_free = is_free or torch.Tag.inplace_view in operation.tags
    return name, operation._schema.is_mutable, 0 if is_free else 1 + (name in _TWO_LAUNCHES.split())


def _run(operation: Any, *args: Any, **kwargs: Any) -> Any:
    (name, is_in_place, launches), given = _traits(operation), leaves((args, kwargs))
    goes_home = "device" in kwargs and kwargs["device"] is not None and kwargs["device"].type == "cpu"
    on_cpu = any(type(x) is not OnGpu and (x.ndim or name == "copy_") for x in given)
    if on_cpu and name != "copy_" and not (name in _INDEXING and type(args[0]) is OnGpu):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {name} has cuda:0 and cpu")
    is_masked = name in _INDEXING and any(x.dtype == torch.bool for x in leaves(args[1]))
    if on_cpu or goes_home or is_masked or name in _WAITING:
        GPU.wait()
        GPU.transfers += 1
    if launches:
        GPU.check()
    if torch.Tag.nondeterministic_seeded in operation.tags:
        _check_generator(
            next((x for x in (*args, *kwargs.values()) if isinstance(x, torch._C.Generator)), None)
        )
    own = mapped(lambda x: x.host if type(x) is OnGpu else x, (args, kwargs))
    own[1].update({"device": torch.device("cpu")} if "device" in kwargs else {})
    result = operation(*own[0], **own[1])
    if name in _ALLOCATING:
        result.untyped_storage().fill_(255)  # What is left unwritten is NaN.
    if capture := GPU.capturing:
        _record(capture, operation, *own, result)
    elif launches:
        GPU.launches[name] += launches
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    if is_in_place:
        return kwargs.get("out", args[0])
    return result if goes_home else mapped(OnGpu, result)


def _check_generator(generator: torch.Generator | None) -> None:
    if (generator := generator and GPU.generators.get(generator._cdata)) is None:
        raise RuntimeError("Expected a 'cuda' device type for generator")
    if generator.is_captured != bool(GPU.capturing):
        raise RuntimeError("The generator is not registered with this graph, or its capture never ended")


def _record(capture: Capture, operation: Any, args: Any, kwargs: Any, result: Any) -> None:
    name, is_in_place, launches = _traits(operation)
    if name in _ALLOCATING or (launches and not is_in_place):
        capture.own |= {x.untyped_storage().data_ptr(): x.untyped_storage() for x in leaves(result)}
    if not launches:
        return
    capture.launches[name] += launches
    args, kwargs, outputs = mapped(partial(_pointer, capture), (args, kwargs, leaves(result)))

    def again() -> None:
        for output, value in zip(outputs, leaves(operation(*args, **kwargs)), strict=True):
            if not is_in_place:
                output.copy_(value)

    capture.steps.append(again)


def _pointer(capture: Capture, tensor: Tensor) -> Tensor:
    """The same memory, which it does not keep alive."""
    if (storage := tensor.untyped_storage()).data_ptr() in capture.own or not tensor.numel():
        return tensor.detach()
    if tensor.ndim == 0 and tensor._base is None:  # perhaps a number on the CPU, which is passed by value
        return tensor
    capture.borrowed.append(weakref.ref(storage))
    memory = (ctypes.c_char * storage.nbytes()).from_address(storage.data_ptr())
    flat = torch.frombuffer(memory, dtype=tensor.dtype)
    return flat.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def install() -> None:
    torch._C._rename_privateuse1_backend("CUDA")
    _kept.extend([backend_registration._DummyPrivateUse1Hook(), backend_registration._DummyDeviceGuard()])
    torch._C._acc.register_python_privateuseone_hook(_kept[0])
    torch._C._acc.register_python_privateuseone_device_guard(_kept[1])
    torch._C._set_only_lift_cpu_tensors(True)  # Otherwise `torch.tensor` would copy behind Python's back.
    _kept.append(library := torch.library.Library("aten", "IMPL"))
    for name in _FACTORIES.split():
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(name, partial(_run, operation), "PrivateUse1")
