"""The few calls to NVIDIA's driver that load and launch a kernel, through ctypes.

All run in the GPU's primary context, which is the one that torch uses. It is made current for each call and
then put back, since a thread of autograd's may have none, and the caller's may have another GPU's.
"""

import ctypes
import sys
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_void_p
from typing import Any

import torch

from torchlsdem.engine.backends.backend import FaultyKernel

# As cuda.h declares them. Each returns a CUresult, which is 0 for success.
PROTOTYPES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuModuleLoadDataEx": [POINTER(c_void_p), c_char_p, c_uint, POINTER(c_int), POINTER(c_void_p)],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
}
_JIT_ERROR_LOG_BUFFER, _JIT_ERROR_LOG_BUFFER_SIZE_BYTES = 5, 6
_OUT_OF_MEMORY, _LOG_BYTES = 2, 4096


class DriverError(FaultyKernel):
    def __init__(self, cause: str) -> None:
        super().__init__(f"a kernel on which the GPU's driver failed ({cause})")
        self.cause = cause


def load_library() -> Any:
    if sys.platform == "win32":
        return ctypes.WinDLL("nvcuda.dll")
    return ctypes.CDLL("libcuda.so.1")


class Driver:
    """For the GPU that torch numbers so. Its context and kernels are kept until the process ends."""

    def __init__(self, index: int) -> None:
        library = load_library()
        self._functions = {name: getattr(library, name) for name in PROTOTYPES}
        for name, function in self._functions.items():
            function.argtypes, function.restype = PROTOTYPES[name], c_int
        device, self._context = c_int(), c_void_p()
        self._call("cuInit", 0)
        self._call("cuDeviceGet", byref(device), index)
        self._call("cuDevicePrimaryCtxRetain", byref(self._context), device)
        self._kernels: dict[str, c_void_p] = {}

    def _call(self, name: str, *arguments: Any) -> None:
        if (result := self._functions[name](*arguments)) == _OUT_OF_MEMORY:
            torch.cuda.empty_cache()  # The driver allocates code and local memory beside what torch holds.
            if (result := self._functions[name](*arguments)) == _OUT_OF_MEMORY:
                raise torch.OutOfMemoryError(f"CUDA out of memory, in the driver's {name}.")
        if result:
            text = c_char_p()
            self._functions["cuGetErrorName"](result, byref(text))
            raise DriverError(f"{name}: {text.value.decode() if text.value else result}")

    @contextmanager
    def _current(self) -> Iterator[None]:
        self._call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._functions["cuCtxPopCurrent_v2"](byref(c_void_p()))

    def load(self, ptx: str) -> c_void_p:
        """The kernel `run`. The driver compiles it, or finds it in a cache of its own."""
        if ptx not in self._kernels:
            module, kernel, log = c_void_p(), c_void_p(), ctypes.create_string_buffer(_LOG_BYTES)
            options = (c_int * 2)(_JIT_ERROR_LOG_BUFFER, _JIT_ERROR_LOG_BUFFER_SIZE_BYTES)
            values = (c_void_p * 2)(ctypes.addressof(log), _LOG_BYTES)
            with self._current():
                try:
                    self._call("cuModuleLoadDataEx", byref(module), ptx.encode(), 2, options, values)
                except DriverError as error:
                    said = log.value.decode(errors="replace").partition("\n")[0]
                    raise DriverError(f"{error.cause} {said}".strip()) from None
                self._call("cuModuleGetFunction", byref(kernel), module, b"run")
            self._kernels[ptx] = kernel
        return self._kernels[ptx]

    def launch(self, kernel: c_void_p, blocks: int, threads: int, stream: int, parameter: array) -> None:
        """It does not wait. The driver has copied the parameter by the time that it returns."""
        parameters = (c_void_p * 1)(parameter.buffer_info()[0])
        with self._current():
            self._call("cuLaunchKernel", kernel, blocks, 1, 1, threads, 1, 1, 0, stream, parameters, None)
