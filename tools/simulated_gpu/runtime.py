"""As much of `torch.cuda` as the package uses. All work is done at once, so streams have no order to keep."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any

import torch

from simulated_gpu.state import GPU, Capture

_handles = itertools.count(1)


class Generator(torch._C.Generator):
    """On the GPU it is the CPU's, under another name."""

    is_captured = False

    def __new__(cls, device: Any = "cpu") -> Any:
        return super().__new__(cls) if torch.device(device).type == "cuda" else torch._C.Generator(device)

    def __init__(self, device: Any = "cpu") -> None:
        GPU.generators[self._cdata] = self

    @property
    def device(self) -> torch.device:
        return torch.device("cuda", 0)

    def graphsafe_set_state(self, other: "Generator") -> None:
        self.set_state(other.get_state())
        self.is_captured = other.is_captured


class Stream:
    def __init__(self, device: Any = None, handle: int | None = None) -> None:
        self.cuda_stream = next(_handles) if handle is None else handle

    def wait_stream(self, other: "Stream") -> None:
        GPU.check()


@contextmanager
def stream(chosen: Stream) -> Iterator[None]:
    usual, GPU.stream = GPU.stream, chosen.cuda_stream
    try:
        yield
    finally:
        GPU.stream = usual


class CUDAGraph:
    capture: Capture

    def __init__(self) -> None:
        self.generators: list[Generator] = []

    def register_generator_state(self, generator: Generator) -> None:
        self.generators.append(generator)

    def pool(self) -> tuple[int, int]:
        return 1, 0

    def replay(self) -> None:
        GPU.wait()
        if any(storage() is None for storage in self.capture.borrowed):
            raise MemoryError("A graph uses memory that has been freed.")
        GPU.graphs += 1
        GPU.launches += self.capture.launches
        for step in self.capture.steps:
            step()


@contextmanager
def graph(
    cuda_graph: CUDAGraph, pool: Any = None, stream: Any = None, capture_error_mode: str = "global"
) -> Iterator[None]:
    """A real capture computes nothing. This one does, and then wipes its results."""
    GPU.wait()
    states = [generator.get_state() for generator in cuda_graph.generators]
    for generator in cuda_graph.generators:
        generator.is_captured = True
    GPU.capture = cuda_graph.capture = capture = Capture(stream.cuda_stream, cuda_graph.generators)
    usual, GPU.stream = GPU.stream, stream.cuda_stream
    try:
        yield
    finally:
        GPU.capture = None
        if capture.is_spoiled:  # Like torch, it then puts back neither the stream nor the generators.
            raise torch.AcceleratorError(
                "CUDA error: operation failed due to a previous error during capture"
            )
        GPU.stream = usual
        for generator, state in zip(cuda_graph.generators, states, strict=True):
            generator.set_state(state).is_captured = False
        for storage in capture.own.values():
            storage.fill_(255)


def properties(device: Any = None) -> SimpleNamespace:
    """Those of a T4, which Colab lends."""
    sizes = {"multi_processor_count": 40, "max_threads_per_multi_processor": 1024}
    return SimpleNamespace(name="simulated GPU", total_memory=GPU.total_memory, **sizes)


def install() -> None:
    torch.Generator = Generator
    vars(torch.cuda).update(
        {each.__name__: each for each in (Stream, stream, CUDAGraph, graph)},
        _lazy_init=lambda: None,
        _is_in_bad_fork=lambda: False,
        default_generators=(Generator("cuda"),),
        is_available=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        set_device=lambda device: None,
        device=lambda device: nullcontext(),
        current_stream=lambda device=None: Stream(handle=GPU.stream),
        is_current_stream_capturing=lambda: bool(GPU.capturing),
        synchronize=lambda device=None: GPU.wait(),
        empty_cache=lambda: None,
        get_device_properties=properties,
        get_device_name=lambda device=None: properties().name,
        mem_get_info=lambda device=None: (GPU.total_memory, GPU.total_memory),
        **dict.fromkeys(("memory_reserved", "max_memory_reserved", "reset_peak_memory_stats"), lambda _: 0),
    )
