"""The CPU's back end: a program for each kind of arguments, and a call of it for each layout in memory."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlsdem.engine.backends.backend import Backend, FallBack, Results, Runner
from torchlsdem.engine.backends.cpu import routines
from torchlsdem.engine.backends.cpu.calls import Call, Routines, checked_size, layout_of
from torchlsdem.engine.compiler.graph import Unsupported
from torchlsdem.engine.compiler.program import Program, Variation
from torchlsdem.engine.padding import WIDTH, padded_lanes
from torchlsdem.engine.recurrence import Recurrence
from torchlsdem.engine.trees import filled, leaves, mapped


class Vector(Backend):
    name, has_loops, is_replayable = "vector", True, True

    def obstacle(self) -> str | None:
        return routines.obstacle()

    def runner(self, recurrence: Recurrence, fall_back: FallBack) -> Runner:
        return VectorRunner(self, recurrence, fall_back)


class VectorRunner:
    def __init__(self, backend: Vector, recurrence: Recurrence, fall_back: FallBack) -> None:
        self.backend, self.recurrence, self._fall_back = backend, recurrence, fall_back
        self._routines: dict[Any, Routines] = {}  # by all that a loop assumes
        self._calls: dict[Any, Call] = {}  # by shapes and strides

    def __call__(self, start: Any, arguments: tuple[Any, ...], values: bool) -> Results:
        tensors, building = leaves((start, arguments)), self.backend.building
        if (call := self._calls.get(layout := layout_of(tensors))) is None:
            try:
                size = checked_size(tensors)
                width = min(size[2], WIDTH) if size[2] == padded_lanes(size[2]) else 1
                if (key := (width, *map(Variation.of, tensors))) not in self._routines:
                    with building():
                        self._routines[key] = Routines(
                            Program(self.recurrence, start, arguments), width, building
                        )
            except Exception as error:  # Users' code can fail in any way on a traced tensor.
                return self._fall_back(error, start, arguments)
            nesting = mapped(lambda _: torch.empty(0), (start, arguments))
            call = self._calls[layout] = Call(self._routines[key], size, partial(self._instead, nesting))
        try:
            return call(tensors, self.backend.threads, values)
        except Unsupported as error:  # Each loop is compiled when it is first needed.
            return self._fall_back(error, start, arguments)

    def _instead(self, nesting: Any, error: Exception, tensors: list[Tensor]) -> list[Tensor]:
        return leaves(self._fall_back(error, *filled(nesting, tensors)))
