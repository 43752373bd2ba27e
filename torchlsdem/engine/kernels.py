"""`map` and `scan`: a torch function of one node, run over all nodes, with gradients.

    engine.map(function)(*arguments)               -> results
    engine.scan(recurrence)(start, *arguments)     -> carries, results

Arguments are tensors [chain, row, lane, ...], in any nesting of tuples and dictionaries. A function must be
pure: what may change between calls is an argument. Each kernel starts on its device's back end. One that
cannot run there falls back, alone, to batched torch.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchlsdem.engine.backends.backend import Backend, Results
from torchlsdem.engine.backends.batched import Batched, run_batched
from torchlsdem.engine.backends.cpu.vector import Vector
from torchlsdem.engine.backends.inductor import Inductor
from torchlsdem.engine.compiler.graph import CompilerFailure, Unsupported
from torchlsdem.engine.recurrence import Recurrence
from torchlsdem.engine.replay import Replayed, spoil_recording
from torchlsdem.errors import is_out_of_memory, warn

BACKENDS: dict[str, type[Backend]] = {"cpu": Vector, "cuda": Inductor}  # by the type of device


class Engine:
    def __init__(
        self, device: torch.device, compile: bool = True, threads: int = 1, quiet: bool = False
    ) -> None:
        self.backend = (BACKENDS.get(device.type, Batched) if compile else Batched)(threads, self.building)
        self.threads, self.quiet = threads, quiet
        self.seconds = 0.0  # spent on compiling
        self._watchers: list[Callable[[], None]] = []
        self.lacks: list[str] = []  # what has sent a function to plain torch
        self._kernels: dict[Any, Kernel] = {}
        self._compiler_failure: str | None = None  # the first
        if reason := self.backend.obstacle():
            if not quiet:
                warn(
                    f"The {self.name} engine does not work here: {reason}. So the fit runs as plain torch: "
                    "just as exact, but slower. Set compile = false to skip the attempt."
                )
            self.backend, self.lacks = Batched(threads, self.building), [reason]
        # Once glibc has freed a block this large it keeps smaller ones for reuse. Otherwise it hands them
        # back to the system, and every new result pays for fresh pages.
        torch.empty(31 * 2**20, dtype=torch.uint8)

    @property
    def name(self) -> str:
        return Batched.name if self.lacks else self.backend.name

    def describe(self) -> dict[str, Any]:
        """For run.json."""
        return {"engine": self.name, "compiled": self.name != Batched.name}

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

    def replayed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, without its Python after the first calls, where the back end allows that."""
        return Replayed(function) if self.backend.is_replayable else function

    @contextmanager
    def watched(self, watcher: Callable[[], None]) -> Iterator[None]:
        """Calls this before each function is traced, and each loop compiled. What it raises ends the wait,
        and must not be an `Exception`, which would be taken for the function's own."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    @contextmanager
    def building(self) -> Iterator[None]:
        for watcher in self._watchers:
            watcher()
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - began

    def note_fallback(self, error: Exception) -> None:
        reason = str(error).strip().partition("\n")[0]
        if isinstance(error, CompilerFailure):  # One cause may be worded anew for each loop.
            reason = self._compiler_failure = self._compiler_failure or reason
        reason = reason if isinstance(error, Unsupported) else f"this model ({reason})"
        if reason not in self.lacks and not self.quiet:
            warn(
                f"The {self.backend.name} engine cannot compile {reason}, so what uses it runs as plain "
                "torch: just as exact, but slower. Set compile = false to skip the attempt."
            )
        self.lacks.append(reason)


class Kernel:
    def __init__(self, engine: Engine, recurrence: Recurrence) -> None:
        self.engine, self.recurrence = engine, recurrence
        self._run = engine.backend.runner(recurrence, self._fall_back)
        self.is_loop = engine.backend.has_loops  # If so, it visits the rows in turn at no extra cost.

    def __call__(self, start: Any, *arguments: Any, values: bool = True) -> Results:
        return self._run(start, arguments, values)

    def _fall_back(self, error: Exception, start: Any, arguments: tuple[Any, ...]) -> Results:
        if is_out_of_memory(error):  # Plain torch needs more still.
            raise error
        results = self._plain(start, arguments, True)  # If the function itself is at fault, this says how.
        self._run, self.is_loop = self._plain, False
        self.engine.note_fallback(error)
        return results

    def _plain(self, start: Any, arguments: tuple[Any, ...], _: bool) -> Results:
        spoil_recording()  # What could not be compiled may do more than a recording would see.
        return run_batched(self.recurrence, start, *arguments)
