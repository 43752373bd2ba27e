"""`map` and `scan`: a torch function of one node, run over all nodes, with gradients.

    engine.map(function)(*arguments)               -> results
    engine.scan(recurrence)(start, *arguments)     -> carries, results

Arguments are tensors [chain, row, lane, ...], in any nesting of tuples and dictionaries. A function must be
pure: what may change between calls is an argument. On a CPU it becomes a vector loop (`program.py`).
Otherwise, or if its loop cannot be made, it runs as batched torch (`recurrence.py`).
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlsdem.engine.graph import Unsupported
from torchlsdem.engine.machine import CompilerFailure, obstacle
from torchlsdem.engine.program import Program, Variation
from torchlsdem.engine.recurrence import Recurrence, run_batched
from torchlsdem.engine.trees import filled, leaves, mapped
from torchlsdem.engine.vectorized import WIDTH, Call, checked_size, layout_of, padded_lanes
from torchlsdem.errors import is_out_of_memory, warn

TORCH, VECTOR, COMPILED = "torch", "vector", "torch.compile"


class Engine:
    def __init__(
        self, device: torch.device, compile: bool = True, threads: int = 1, quiet: bool = False
    ) -> None:
        self.kind = {"cpu": VECTOR, "cuda": COMPILED}.get(device.type, TORCH) if compile else TORCH
        self.threads, self.quiet = threads, quiet
        self.seconds = 0.0  # spent on compiling
        self.lacks: list[str] = []  # what has sent a function to plain torch
        self._kernels: dict[Any, Kernel] = {}
        self._compiler_failure: str | None = None  # the first
        if self.kind == VECTOR and (reason := obstacle()):
            self.kind, self.lacks = TORCH, [reason]
            if not quiet:
                warn(
                    f"The vector engine does not work here: {reason}. So the fit runs as plain torch: just "
                    "as exact, but slower. Set compile = false to skip the attempt."
                )
        # Once glibc has freed a block this large it keeps smaller ones for reuse. Otherwise it hands them
        # back to the system, and every new result pays for fresh pages.
        torch.empty(31 * 2**20, dtype=torch.uint8)

    @property
    def name(self) -> str:
        return TORCH if self.lacks else self.kind

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The same function always gives the same kernel, which is compiled once.

        A call with `values=False` is for the gradient alone: its results may be 0 in place of their values.
        """
        if function not in self._kernels:
            self._kernels[function] = Kernel(self, Recurrence.of_map(function))
        kernel = self._kernels[function]
        return lambda *arguments, values=True: kernel((), *arguments, values=values)[1]

    def scan(self, recurrence: Recurrence) -> "Kernel":
        if recurrence not in self._kernels:
            self._kernels[recurrence] = Kernel(self, recurrence)
        return self._kernels[recurrence]

    @contextmanager
    def building(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - began

    def fall_back(self, reason: str) -> None:
        if reason not in self.lacks and not self.quiet:
            warn(
                f"The {self.kind} engine cannot compile {reason}, so what uses it runs as plain torch: just "
                "as exact, but slower. Set compile = false to skip the attempt."
            )
        self.lacks.append(reason)

    def fall_back_after(self, error: Exception) -> None:
        reason = str(error).strip().partition("\n")[0]
        if isinstance(error, CompilerFailure):  # One cause may be worded anew for each loop.
            reason = self._compiler_failure = self._compiler_failure or reason
        self.fall_back(reason if isinstance(error, Unsupported) else f"this model ({reason})")


class Kernel:
    def __init__(self, engine: Engine, recurrence: Recurrence) -> None:
        self.engine, self.recurrence = engine, recurrence
        self._plain = partial(run_batched, recurrence)
        self._run: Callable[..., tuple[Any, Any]] | None = self._plain
        self._programs: dict[Any, Program] = {}  # by all that a loop assumes
        self._calls: dict[Any, Call] = {}  # by shapes and strides
        if engine.kind == VECTOR:
            self._run = None
        elif engine.kind == COMPILED:
            self._run, self._compiled = self._guarded, torch.compile(self._plain)

    def __call__(self, start: Any, *arguments: Any, values: bool = True) -> tuple[Any, Any]:
        return self._run(start, *arguments) if self._run else self._vectorized(start, arguments, values)

    def _vectorized(self, start: Any, arguments: tuple[Any, ...], values: bool) -> tuple[Any, Any]:
        tensors = leaves((start, arguments))
        if (call := self._calls.get(layout := layout_of(tensors))) is None:
            try:
                size = checked_size(tensors)
                width = min(size[2], WIDTH) if size[2] == padded_lanes(size[2]) else 1
                if (key := (width, *map(Variation.of, tensors))) not in self._programs:
                    with self.engine.building():
                        self._programs[key] = Program(
                            self.recurrence, start, arguments, width, self.engine.building
                        )
            except Exception as error:  # Users' code can fail in any way on a traced tensor.
                return self._give_up(error, start, *arguments)
            nesting = mapped(lambda _: torch.empty(0), (start, arguments))
            call = self._calls[layout] = Call(self._programs[key], size, partial(self._instead, nesting))
        try:
            return call(tensors, self.engine.threads, values)
        except Unsupported as error:  # Each loop is compiled when it is first needed.
            return self._give_up(error, start, *arguments)

    def _instead(self, nesting: Any, error: Exception, tensors: list[Tensor]) -> list[Tensor]:
        start, arguments = filled(nesting, tensors)
        return leaves(self._give_up(error, start, *arguments))

    def _guarded(self, start: Any, *arguments: Any) -> tuple[Any, Any]:
        try:
            return self._compiled(start, *arguments)
        except Exception as error:  # The back end raises many kinds.
            return self._give_up(error, start, *arguments)

    def _give_up(self, error: Exception, start: Any, *arguments: Any) -> tuple[Any, Any]:
        if is_out_of_memory(error):  # Plain torch needs more still.
            raise error
        results = self._plain(start, *arguments)  # If the function itself is at fault, this says how.
        self._run = self._plain
        self.engine.fall_back_after(error)
        return results
