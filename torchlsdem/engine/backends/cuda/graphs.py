"""A function as a CUDA graph, which runs all of its kernels and torch's operations from a single call.

The second call is a rehearsal. It is then captured on a side stream, and replayed from the generator's same
state. The graph is kept only if that gives what the rehearsal did. Otherwise the function goes on being
called as it is.

An engine's graphs share one pool of memory. That is safe because they run in turn on one stream, and each
one's results are copied out before the next runs. Nothing but captures may use the side stream: cuBLAS keeps
a workspace for each stream, which torch frees with any one graph, so it must lie in that pool.
"""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from torchlsdem.engine.dispatch import ThreadMode
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.replay import READS_VALUES, Repeated, Replayed
from torchlsdem.engine.trees import leaves
from torchlsdem.errors import summary_of, warn

# torch adds some terms in no fixed order, and a rare decision then falls the other way.
CLOSE, MOST_DIFFERING = 1e-3, 0.02
_capturing = threading.Lock()  # torch allows a process one capture at a time.


class Graphs:
    """Those of one engine. `failure` says why any function goes without. Once broken, it captures no more."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.stream = device, torch.cuda.Stream(device)
        self.captured, self.failure, self.is_broken = 0, "", False
        self.era = 0  # A graph of an earlier one is never replayed.
        self._alive: WeakSet[torch.cuda.CUDAGraph] = WeakSet()
        self._is_inside = False

    def replayed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Called by another such function, it becomes a part of that one's graph."""
        replayed = Replayed(function, lambda *given: Graph(self, *given))
        return lambda *arguments: function(*arguments) if self._is_inside else replayed(*arguments)

    @contextmanager
    def inside(self) -> Iterator[None]:
        """Gradients are taken on this thread too, so that a capture's rules hold for them."""
        self._is_inside = True
        try:
            with torch.cuda.device(self.device), torch.autograd.set_multithreading_enabled(False):
                yield
        finally:
            self._is_inside = False

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """torch itself would stay on the side stream after a capture that fails."""
        try:
            with _capturing, _no_collection(), torch.cuda.stream(self.stream):
                yield
        finally:
            torch.cuda.current_stream(self.device).wait_stream(self.stream)

    def capture(self, call: Callable[[], Any], generators: list[torch.Generator]) -> tuple[Any, Any]:
        """The graph, and the results that each replay overwrites."""
        graph, other = torch.cuda.CUDAGraph(), next(iter(self._alive), None)  # A pool dies with its graphs.
        for generator in generators:
            graph.register_generator_state(generator)
        pool = None if other is None else other.pool()
        try:
            with self._aside(), torch.cuda.graph(graph, pool, self.stream, "thread_local"):
                results = call()
        except RuntimeError:  # The generators' states still think that they are being captured.
            for generator in (*generators, torch.cuda.default_generators[self.device.index]):
                generator.graphsafe_set_state(torch.Generator(self.device).set_state(generator.get_state()))
            raise
        self._alive.add(graph)
        return graph, results

    def give_up(self, reason: str) -> None:
        if not self.failure:
            warn(
                f"A move cannot run as a CUDA graph: {reason}. So its kernels are launched one by one: just "
                "as exact, but slower."
            )
        self.failure = self.failure or reason


@contextmanager
def _no_collection() -> Iterator[None]:
    """An old graph that is destroyed during a capture would spoil it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Graph(Repeated):
    kept = 2

    def __init__(self, graphs: Graphs, function: Callable[..., Any], arguments: Any) -> None:
        super().__init__(function, arguments)
        self._graphs, self._era = graphs, graphs.era
        self._graph: Any = None
        self._results: Any = None
        self._generators = [each.generator for each in arguments if isinstance(each, Randomness)]

    def run(self) -> Any:
        if self._era != self._graphs.era:
            self._era, self._graph, self._results, self.calls = self._graphs.era, None, None, 1
        with self._graphs.inside():
            if self._graph is not None:
                self._graph.replay()
                return self._results
            return self._rehearsed() if self.calls == 2 and not self._graphs.is_broken else self._call()

    def _call(self) -> Any:
        return self.function(*self.arguments)

    def _states(self) -> list[Tensor]:
        return [generator.get_state() for generator in self._generators]

    def _rehearsed(self) -> Any:
        graphs, before = self._graphs, self._states()
        with _HostUse(graphs.device) as host:
            expected = self._call()
        if host.operation:
            graphs.give_up(f"it waits for the CPU in {host.operation}")
            return expected
        after = self._states()
        try:
            graph, results = graphs.capture(self._call, self._generators)
            for generator, state in zip(self._generators, before, strict=True):
                generator.set_state(state)
            graph.replay()
            is_same = all(map(torch.equal, after, self._states())) and _agree(results, expected)
            reason = "" if is_same else "its replay gave other numbers"
        except RuntimeError as error:
            reason = summary_of(error)
        if not reason:
            self._graph, self._results, graphs.captured = graph, results, graphs.captured + 1
            return expected
        for generator, state in zip(self._generators, after, strict=True):
            generator.set_state(state)
        # The other graphs would draw from a state that the generator has left behind.
        graphs.is_broken, graphs.era = True, graphs.era + 1
        graphs.give_up(reason)
        return expected


class _HostUse(ThreadMode):
    """Notes an `operation` that reads from the GPU or copies to it, which a capture does not allow."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.device, self.operation = device, ""

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        tensors = leaves((args, kwargs, result))
        # Elsewhere a lone number on the CPU is passed by value.
        devices = {x.device for x in tensors if x.ndim or not x.is_cpu or name in ("copy_", "_to_copy")}
        is_from_python = name == "lift_fresh" and self.device in devices
        waits = bool(READS_VALUES & set(operation.tags)) or name == "_linalg_check_errors"
        if len(devices) > 1 or is_from_python or waits:
            self.operation = self.operation or name
        return result


def _agree(found: Any, expected: Any) -> bool:
    differing = total = 0
    for ours, theirs in zip(leaves(found), leaves(expected), strict=True):
        differing += int((~torch.isclose(ours, theirs, CLOSE, CLOSE**2, equal_nan=True)).sum())
        total += ours.numel()
    return differing <= MOST_DIFFERING * total
