"""The CPU's back end: how many lanes a loop takes at a time, and which moves are replayed."""

import math
from collections.abc import Callable
from typing import Any

from torchlsdem.engine.backends.calls import LoopBackend
from torchlsdem.engine.backends.cpu import routines
from torchlsdem.engine.backends.operands import Routine
from torchlsdem.engine.compiler.graph import Phase, ancestors
from torchlsdem.engine.compiler.loops import Loop
from torchlsdem.engine.compiler.program import Program
from torchlsdem.engine.padding import WIDTH, padded_lanes
from torchlsdem.engine.replay import Replayed

SHORT_ROW = 600  # operations
LONG_ROW_WIDTH = 16  # more lanes than this would not fit in the registers
MOST_REPLAYED = 400_000  # numbers. On more, a recording would only take memory


class Vector(LoopBackend):
    name = "vector"

    def obstacle(self) -> str | None:
        return routines.obstacle()

    def replayed(self, function: Callable[..., Any], numbers: int) -> Callable[..., Any]:
        return Replayed(function) if numbers < MOST_REPLAYED else function

    def widest(self, lanes: int) -> int:
        return math.gcd(lanes, WIDTH) if lanes == padded_lanes(lanes, sparing=True) else 1

    def value_routine(self, program: Program, saves: bool, widest: int) -> Routine:
        loop = program.value_loop(saves)
        # A short row is a chain of operations that wait on each other, which more lanes fill.
        is_short = sum(node.phase == Phase.DURING for node in ancestors(loop.results())) < SHORT_ROW
        return self._routine(loop, widest if is_short else min(widest, LONG_ROW_WIDTH))

    def gradient_routine(
        self, program: Program, wanted: tuple[bool, ...], given: tuple[bool, ...], widest: int
    ) -> Routine:
        return self._routine(program.gradient_loop(wanted, given), min(widest, LONG_ROW_WIDTH))

    def _routine(self, loop: Loop, width: int) -> Routine:
        """A product of arrays is fastest where an entry fills just one register."""
        width = min(width, routines.lanes_in_register()) if loop.has_arrays else width
        return routines.VectorRoutine(loop, width, self.threads)
