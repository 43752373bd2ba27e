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

from torchlsdem.engine.backends.backend import Backend, FaultyKernel, Results
from torchlsdem.engine.backends.batched import Batched, run_batched
from torchlsdem.engine.backends.cpu.vector import Vector
from torchlsdem.engine.backends.cuda.fused import Fused
from torchlsdem.engine.compiler.graph import CompilerFailure, Unsupported
from torchlsdem.engine.recurrence import Recurrence
from torchlsdem.engine.replay import spoil_recording
from torchlsdem.errors import is_out_of_memory, warn

BACKENDS: dict[str, type[Backend]] = {"cpu": Vector, "cuda": Fused}  # by the type of device


class Engine:
    def __init__(
        self, device: torch.device, compile: bool = True, threads: int = 1, quiet: bool = False
    ) -> None:
        kind = BACKENDS.get(device.type, Batched) if compile else Batched
        self.backend = kind(device, threads, self.building)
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
            self.backend, self.lacks = Batched(device, threads, self.building), [reason]
        # Once glibc has freed a block this large it keeps smaller ones for reuse. Otherwise it hands them
        # back to the system, and every new result pays for fresh pages.
        torch.empty(31 * 2**20, dtype=torch.uint8)

    @property
    def name(self) -> str:
        return Batched.name if self.lacks else self.backend.name

    def describe(self) -> dict[str, Any]:
        """For run.json. Of kernels with one name, one that runs as plain torch is the one that shows."""
        used = sorted((each for each in self._kernels.values() if each.is_used), key=lambda k: not k.is_loop)
        return {
            "engine": self.name,
            "compiled": self.name != Batched.name,
            "kernels": {each.name: self.backend.name if each.is_loop else Batched.name for each in used},
            "fallbacks": list(dict.fromkeys(self.lacks)),
            **self.backend.describe(),
        }

    def map(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The same function always gives the same kernel, which is compiled once.

        A call with `values=False` is for the gradient alone: its results may be 0 in place of their values.
        """
        if function not in self._kernels:
            self._kernels[function] = Kernel(self, Recurrence.of_map(function), _name_of(function))
        kernel = self._kernels[function]
        return lambda *arguments, values=True: kernel((), *arguments, values=values)[1]

    def scan(self, recurrence: Recurrence) -> "Kernel":
        if recurrence not in self._kernels:
            self._kernels[recurrence] = Kernel(self, recurrence, _name_of(recurrence.finish))
        return self._kernels[recurrence]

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
            verb = "use" if isinstance(error, FaultyKernel) else "compile"
            warn(
                f"The {self.backend.name} engine cannot {verb} {reason}, so what uses it runs as plain "
                "torch: just as exact, but slower. Set compile = false to skip the attempt."
            )
        self.lacks.append(reason)
        self.backend.forget_replays()


def _name_of(function: Callable[..., Any]) -> str:
    function = getattr(function, "function", function)
    name = getattr(function, "__qualname__", type(function).__name__)
    return name.partition(".<locals>")[0].removeprefix("_VariableFunctionsClass.")


class Kernel:
    def __init__(self, engine: Engine, recurrence: Recurrence, name: str) -> None:
        self.engine, self.recurrence, self.name, self.is_used = engine, recurrence, name, False
        self._run = engine.backend.runner(recurrence, self._fall_back)
        self.is_loop = engine.backend.has_loops  # If so, it visits the rows in turn at no extra cost.

    def __call__(self, start: Any, *arguments: Any, values: bool = True) -> Results:
        self.is_used = True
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
