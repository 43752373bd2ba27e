"""A function as a CUDA graph, which runs all of its kernels and torch's operations from a single call.

The second call is rehearsed on a side stream, then captured there, and then replayed from the generator's
same state. The graph is kept only if that gives what the rehearsal did. Otherwise the function goes on being
called as it is.

An engine's graphs share one pool of memory. That is safe because they run in turn on one stream, and each
one's results are copied out before the next runs.
"""

import gc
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


class Graphs:
    """Those of one engine. `failure` says why any function goes without. Once broken, it captures no more."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.stream = device, torch.cuda.Stream(device)
        self.captured, self.failure, self.is_broken = 0, "", False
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
    def aside(self) -> Iterator[None]:
        """On the side stream, after all that is under way and before all that follows."""
        usual = torch.cuda.current_stream(self.device)
        self.stream.wait_stream(usual)
        with torch.cuda.stream(self.stream):
            yield
        usual.wait_stream(self.stream)

    def capture(self, call: Callable[[], Any], generators: list[torch.Generator]) -> tuple[Any, Any]:
        """The graph, and the results that each replay overwrites."""
        graph, other = torch.cuda.CUDAGraph(), next(iter(self._alive), None)  # A pool dies with its graphs.
        for generator in generators:
            graph.register_generator_state(generator)
        pool = None if other is None else other.pool()
        with self.aside(), _no_collection(), torch.cuda.graph(graph, pool, self.stream, "thread_local"):
            results = call()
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
        self._graphs, self._graph, self._results = graphs, None, None
        self._generators = [each.generator for each in arguments if isinstance(each, Randomness)]

    def run(self) -> Any:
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
        with graphs.aside(), _HostUse(graphs.device) as host:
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
            # A failed capture leaves a generator's state thinking that it is still being captured.
            generator.graphsafe_set_state(torch.Generator(generator.device).set_state(state))
        graphs.is_broken = True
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
