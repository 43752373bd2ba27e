"""The driver's library, as C functions. Their types are written from cuda.h, and not taken from the package.

A test can put a function of its own in `FAULTS`. It is given the call's PTX or kernel, and returns another
PTX to load, or the code of an error.
"""

import ctypes
import threading
import weakref
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_uint, c_void_p
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from simulated_gpu.state import GPU
from simulated_gpu.translation import HostKernel

FAULTS: dict[str, Callable[..., Any]] = {}
ERRORS = {
    1: "INVALID_VALUE",
    2: "OUT_OF_MEMORY",
    3: "NOT_INITIALIZED",
    101: "INVALID_DEVICE",
    201: "INVALID_CONTEXT",
}
ERRORS |= {218: "INVALID_PTX", 500: "NOT_FOUND", 700: "ILLEGAL_ADDRESS", 701: "LAUNCH_OUT_OF_RESOURCES"}
ERRORS |= {900: "STREAM_CAPTURE_UNSUPPORTED", 999: "UNKNOWN"}
_NAMES = {code: ctypes.create_string_buffer(f"CUDA_ERROR_{name}".encode()) for code, name in ERRORS.items()}
_CONTEXT, _HANDLES = 0x7F00_0000_0000, 0x7E00_0000_0000  # Neither survives being cut to 32 bits.
_kernels: list[HostKernel] = []
_thread = threading.local()


def _contexts() -> list[int]:
    return vars(_thread).setdefault("contexts", [])


def _given(place: Any, value: int) -> int:
    place[0] = value
    return 0


def _push(context: int) -> int:
    return _contexts().append(context) or 0 if context == _CONTEXT else 201


def _load(module: Any, image: bytes, count: int, options: Any, values: Any) -> int:
    ptx, chosen = image.decode(), {options[k]: values[k] for k in range(count)}
    if not _contexts() or GPU.is_lost or GPU.capture:
        return 700 if GPU.is_lost else 900 if GPU.capture else 201
    if isinstance(ptx := FAULTS.get("load", str)(ptx), int):
        said = b"ptxas fatal : simulated\n\0"[: chosen[6]]
        ctypes.memmove(chosen[5], said, len(said))
        return ptx
    _kernels.append(HostKernel.of(ptx))
    GPU.loaded.append(ptx)
    return _given(module, _HANDLES + len(_kernels) - 1)


def _launch(handle: int, *rest: Any) -> int:
    (blocks, *others, shared), (stream, parameters, extra) = rest[:7], rest[7:]
    kernel, threads = _kernels[handle - _HANDLES], others.pop(2)
    if not _contexts() or GPU.is_lost:
        return 700 if GPU.is_lost else 201
    if error := FAULTS.get("launch", lambda _: 0)(kernel):
        return error
    if (
        others != [1] * 4
        or shared
        or extra
        or not (0 < blocks < 2**31 and 0 < threads <= kernel.most_threads)
    ):
        return 1
    table = np.frombuffer(ctypes.string_at(parameters[0], kernel.parameter_bytes), np.int64).copy()
    storages = [each for each in list(GPU.exposed.values()) if each.nbytes()]
    ranges = np.array([(each.data_ptr(), each.data_ptr() + each.nbytes()) for each in storages]).reshape(
        -1, 2
    )
    is_given = ((ranges[:, :1] <= table) & (table < ranges[:, 1:])).any(1)
    run = partial(_run, kernel, table, ranges[is_given], blocks, threads)
    if GPU.capture and GPU.capture.stream == stream:
        GPU.capture.steps.append(run)
        GPU.capture.launches["kernel"] += 1
        GPU.capture.borrowed += [weakref.ref(storages[k]) for k in np.flatnonzero(is_given)]
    else:
        GPU.launches["kernel"] += 1
    run()
    return 0


def _run(kernel: HostKernel, *arguments: Any) -> None:
    """As on a GPU, a stray address shows only at the next call."""
    GPU.is_lost = GPU.is_lost or not kernel.run(*arguments)


_OUT = POINTER(c_void_p)
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "cuInit": (lambda flags: int(flags != 0), c_uint),
    "cuGetErrorName": (lambda code, name: _given(name, ctypes.addressof(_NAMES[code])), c_int, _OUT),
    "cuDeviceGet": (lambda device, index: 101 if index else _given(device, 7), POINTER(c_int), c_int),
    "cuDevicePrimaryCtxRetain": (lambda out, n: _given(out, _CONTEXT) if n == 7 else 101, _OUT, c_int),
    "cuCtxPushCurrent_v2": (_push, c_void_p),
    "cuCtxPopCurrent_v2": (lambda context: _given(context, _contexts().pop()), _OUT),
    "cuModuleLoadDataEx": (_load, _OUT, c_char_p, c_uint, POINTER(c_int), _OUT),
    "cuModuleGetFunction": (
        lambda function, module, name: _given(function, module) if name == b"run" else 500,
        *(_OUT, c_void_p, c_char_p),
    ),
    "cuLaunchKernel": (_launch, c_void_p, *[c_uint] * 7, c_void_p, _OUT, _OUT),
}


def _guarded(function: Callable[..., int], *arguments: Any) -> int:
    """ctypes would turn an exception into a success."""
    try:
        return function(*arguments)
    except Exception as error:
        print(f"The simulated driver failed: {error!r}")
        return 999


_CALLBACKS = {
    name: CFUNCTYPE(c_int, *types)(partial(_guarded, function))
    for name, (function, *types) in _FUNCTIONS.items()
}


def load() -> SimpleNamespace:
    """Bare addresses, like those of a real library, whose types the caller must declare."""
    return SimpleNamespace(**{name: ctypes.cast(each, CFUNCTYPE(c_int)) for name, each in _CALLBACKS.items()})
