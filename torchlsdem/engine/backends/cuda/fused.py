"""The GPU's back end: one fused kernel for each loop, and a CUDA graph for each move or sweep."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from torchlsdem.engine.backends.batched import Plain
from torchlsdem.engine.backends.calls import LoopBackend, Seeds
from torchlsdem.engine.backends.cuda import first_use
from torchlsdem.engine.backends.cuda.driver import Driver, DriverError
from torchlsdem.engine.backends.cuda.graphs import Graphs
from torchlsdem.engine.backends.cuda.launches import Launch
from torchlsdem.engine.backends.cuda.ptx import load_llvm
from torchlsdem.engine.backends.operands import Routine
from torchlsdem.engine.compiler.loops import Loop
from torchlsdem.engine.compiler.program import Program
from torchlsdem.errors import summary_of


@cache
def driver_of(device: torch.device) -> Driver:
    return Driver(device.index or 0)


class Fused(LoopBackend):
    name = "cuda"

    def obstacle(self) -> str | None:
        if torch.version.hip:
            return "it needs a GPU of NVIDIA's"
        try:
            load_llvm()
        except Exception as error:  # A damaged installation can raise anything.
            return f"llvmlite cannot compile for a GPU ({summary_of(error)})"
        try:
            driver_of(self.device)
        except (OSError, AttributeError, DriverError) as error:
            return f"the GPU's driver cannot be used ({getattr(error, 'cause', error)})"
        return None

    @cached_property
    def graphs(self) -> Graphs:
        return Graphs(self.device)

    def replayed(self, function: Callable[..., Any], numbers: int) -> Callable[..., Any]:
        return self.graphs.replayed(function)

    def as_one(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return self.graphs.replayed(function)

    def forget_replays(self) -> None:
        self.graphs.era += 1

    def describe(self) -> dict[str, Any]:
        graphs = self.graphs
        return {"graphs": graphs.captured > 0 and not graphs.failure, "graph_failure": graphs.failure or None}

    def value_routine(self, program: Program, saves: bool, widest: int) -> Routine:
        """Most GPUs are 32 to 64 times slower in float64, so sums of float32 stay in float32."""
        return self._routine(program, program.value_loop(saves, compensates=True))

    def gradient_routine(
        self, program: Program, wanted: tuple[bool, ...], given: tuple[bool, ...], widest: int
    ) -> Routine:
        return self._routine(program, program.gradient_loop(wanted, given))

    def _routine(self, program: Program, loop: Loop) -> Routine:
        return Launch(loop, not program.before, driver_of(self.device), self.device)

    def check_values(self, plain: Plain, tensors: list[Tensor], found: list[Tensor]) -> None:
        with self.building(), first_use.full_precision():
            first_use.check_values(plain, tensors, found)

    def check_gradients(
        self, plain: Plain, tensors: list[Tensor], wanted: list[int], given: Seeds, found: list[Tensor]
    ) -> None:
        with self.building(), first_use.full_precision():
            first_use.check_gradients(plain, tensors, wanted, given, found)
