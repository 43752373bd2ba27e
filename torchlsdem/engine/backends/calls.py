"""Calling a program's loops on tensors, as an operation that autograd can differentiate.

Where a call's numbers lie, but for the tensors' addresses, is worked out once for each set of shapes and
strides. On small data a call would otherwise spend longer in Python than in its loop.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.backends.backend import Backend, FallBack, Results, Runner
from torchlsdem.engine.backends.batched import Plain, plain_gradients, run_batched
from torchlsdem.engine.backends.operands import Routine, Size, Table
from torchlsdem.engine.compiler.graph import Unsupported
from torchlsdem.engine.compiler.program import Program, Variation
from torchlsdem.engine.recurrence import Recurrence
from torchlsdem.engine.trees import filled, leaves, mapped

Seeds = Sequence[Tensor | None]  # the gradient of each result, if it has one


class LoopBackend(Backend):
    """One that compiles loops. Any of its methods may raise `Unsupported`, and so may its routines."""

    has_loops = True

    def runner(self, recurrence: Recurrence, fall_back: FallBack) -> Runner:
        return LoopRunner(self, recurrence, fall_back)

    def widest(self, lanes: int) -> int:
        """The most of so many lanes that a routine may take at a time."""
        return 1

    @abstractmethod
    def value_routine(self, program: Program, saves: bool, widest: int) -> Routine: ...

    @abstractmethod
    def gradient_routine(
        self, program: Program, wanted: tuple[bool, ...], given: tuple[bool, ...], widest: int
    ) -> Routine: ...

    def check_values(self, plain: Plain, tensors: list[Tensor], found: list[Tensor]) -> None:
        """Given a loop's first results for tensors of this layout."""

    def check_gradients(
        self, plain: Plain, tensors: list[Tensor], wanted: list[int], given: Seeds, found: list[Tensor]
    ) -> None:
        """The same for a loop's first gradients, which are not yet summed over what was broadcast."""


def layout_of(tensors: Seeds) -> tuple[Any, ...]:
    return tuple([None if x is None else (x.shape, x.stride(), x.dtype, x.device) for x in tensors])


def checked_size(tensors: list[Tensor], device: torch.device) -> Size:
    """A loop trusts its table, so tensors that do not broadcast must not reach it."""
    if not all(x.device == device and (x.is_floating_point() or x.dtype == torch.bool) for x in tensors):
        raise Unsupported(f"arguments that are not real numbers or flags on the device {device}")
    chains, rows, lanes = np.broadcast_shapes(*(tensor.shape[:3] for tensor in tensors))
    if not chains * rows * lanes:
        raise ValueError("A kernel needs at least one node.")
    return chains, rows, lanes


class LoopRunner:
    """A program for each kind of arguments, and a call of it for each layout in memory."""

    def __init__(self, backend: LoopBackend, recurrence: Recurrence, fall_back: FallBack) -> None:
        self.backend, self.recurrence, self._fall_back = backend, recurrence, fall_back
        self._routines: dict[Any, Routines] = {}  # by all that a loop assumes
        self._calls: dict[Any, Call] = {}  # by shapes and strides

    def __call__(self, start: Any, arguments: tuple[Any, ...], values: bool) -> Results:
        tensors, backend = leaves((start, arguments)), self.backend
        if (call := self._calls.get(layout := layout_of(tensors))) is None:
            try:
                size = checked_size(tensors, backend.device)
                widest = backend.widest(size[2])
                if (key := (widest, *map(Variation.of, tensors))) not in self._routines:
                    with backend.building():
                        program = Program(self.recurrence, start, arguments)
                        self._routines[key] = Routines(backend, program, widest)
            except Exception as error:  # Users' code can fail in any way on a traced tensor.
                return self._fall_back(error, start, arguments)
            nesting = mapped(lambda _: torch.empty(0), (start, arguments))
            call = self._calls[layout] = Call(
                self._routines[key], size, partial(self._plain, nesting), partial(self._instead, nesting)
            )
        try:
            return call(tensors, values)
        except Unsupported as error:  # Each loop is compiled when it is first needed.
            return self._fall_back(error, start, arguments)

    def _plain(self, nesting: Any, tensors: list[Tensor]) -> list[Tensor]:
        start, arguments = filled(nesting, tensors)
        return leaves(run_batched(self.recurrence, start, *arguments))

    def _instead(self, nesting: Any, error: Exception, tensors: list[Tensor]) -> list[Tensor]:
        return leaves(self._fall_back(error, *filled(nesting, tensors)))


class Routines:
    """A program's loops as code, each compiled when it is first needed."""

    def __init__(self, backend: LoopBackend, program: Program, widest: int) -> None:
        self.backend, self.program, self._widest = backend, program, widest
        self._compiled: dict[Any, Routine] = {}

    def values(self, saves: bool) -> Routine:
        return self._once(self.backend.value_routine, saves)

    def gradient(self, wanted: tuple[bool, ...], given: tuple[bool, ...]) -> Routine:
        return self._once(self.backend.gradient_routine, wanted, given)

    def _once(self, compile: Callable[..., Routine], *key: Any) -> Routine:
        if key not in self._compiled:
            with self.backend.building():
                self._compiled[key] = compile(self.program, *key, self._widest)
        return self._compiled[key]


class Call:
    """A program, for tensors of one layout.

    `instead` is told why a loop cannot be used, and gives the program's results as `plain` does.
    """

    def __init__(
        self,
        routines: Routines,
        size: Size,
        plain: Plain,
        instead: Callable[[Exception, list[Tensor]], list[Tensor]],
    ) -> None:
        self.program, self.size, self.carries = routines.program, size, len(routines.program.before)
        self._routines, self._plain, self._instead = routines, plain, instead
        self._tables: dict[Any, Table] = {}  # those that have passed the back end's check

    def values(self, tensors: list[Tensor], saves: bool = False) -> list[Tensor]:
        table = self._tables.get(saves) or self._value_table(tensors, saves)
        found, results = table(tensors), self.program.results
        if table.runs > 1:
            for k in (k for k, result in enumerate(results) if result.is_total):
                found[k] = found[k].sum(1, keepdim=True)
        if saves not in self._tables:
            self._routines.backend.check_values(self._plain, tensors, found[: len(results)])
            self._tables[saves] = table
        return found

    @cached_property
    def zero(self) -> Tensor:
        return torch.zeros((), dtype=torch.float64, device=self._routines.backend.device)

    def _value_table(self, tensors: list[Tensor], saves: bool) -> Table:
        program, (_, rows, lanes) = self.program, self.size
        table = self._reading(self._routines.values(saves), tensors, program.reverse)
        for k, (_, dtype, is_total, shape) in enumerate(program.results + (program.saved if saves else [])):
            if k < self.carries:
                # The start goes in the first row, or in reverse the last, and the rest follow.
                table.write((rows + 1, lanes, *shape), dtype, skips=(program.reverse, not program.reverse))
            else:
                table.write((table.runs if is_total else rows, lanes, *shape), dtype)
        return table

    def _reading(self, routine: Routine, tensors: list[Tensor], reverse: bool) -> Table:
        table = Table(routine, self.size, reverse)
        for tensor, variation in zip(tensors, self.program.variations, strict=True):
            table.read(tensor, variation.by_lane)
        return table

    def __call__(self, tensors: list[Tensor], values: bool) -> tuple[Any, Any]:
        if torch.is_grad_enabled() and (wanted := [k for k, x in enumerate(tensors) if x.requires_grad]):
            results = _Differentiable.apply((self, tensors, wanted), values, *[tensors[k] for k in wanted])
        else:
            results = self.values(tensors)
        return filled(self.program.nesting, results)  # type: ignore[no-any-return]

    def gradients(
        self, tensors: list[Tensor], wanted: list[int], saved: Sequence[Tensor], given: Seeds
    ) -> Sequence[Tensor]:
        """Autograd adds them up along any axis on which a tensor was broadcast."""
        key = (*wanted, layout_of(given))
        try:
            table = self._tables.get(key) or self._gradient_table(tensors, wanted, saved, given)
            found = table([*tensors, *saved, *[gradient for gradient in given if gradient is not None]])
            for place, k in enumerate(wanted):
                if k < self.carries and (gradient := given[k]) is not None:  # The start is a row of them.
                    found[place] += gradient[:, -1:] if self.program.reverse else gradient[:, :1]
            if key not in self._tables:
                self._routines.backend.check_gradients(self._plain, tensors, wanted, given, found)
                self._tables[key] = table
        except Unsupported as error:  # A loop's values left autograd no graph, so they are computed again.
            return plain_gradients(partial(self._instead, error), tensors, wanted, given)
        return found

    def _gradient_table(
        self, tensors: list[Tensor], wanted: list[int], saved: Sequence[Tensor], given: Seeds
    ) -> Table:
        program, reverse, (_, rows, lanes) = self.program, self.program.reverse, self.size
        routine = self._routines.gradient(
            tuple(k in wanted for k in range(len(tensors))), tuple(g is not None for g in given)
        )
        table = self._reading(routine, tensors, not reverse)
        for k, tensor in enumerate(saved):
            table.read(tensor, skip=k < self.carries and reverse)
        for k, gradient in enumerate(given):
            if gradient is not None:
                table.read(gradient, skip=k < self.carries and not reverse)
        for by_row, by_lane, shape, dtype in (program.variations[k] for k in wanted):
            extent = rows if by_row else table.runs, lanes if by_lane else lanes // table.width
            table.write((*extent, *shape), dtype, by_lane)
        return table


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, arguments: tuple[Any, ...], values: bool, *wanted: Tensor) -> tuple[Tensor, ...]:
        call, tensors, _ = ctx.arguments = arguments
        program, (chains, _, lanes), count = call.program, call.size, len(call.program.results)
        if values or not program.has_only_totals:
            results = call.values(tensors, saves=bool(program.saved))
        else:
            results = [call.zero.expand(chains, 1, lanes, *result.shape) for result in program.results]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*results[: call.carries], *results[count:])
        return tuple(results[:count])

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        call, *arguments = ctx.arguments
        return None, None, *call.gradients(*arguments, ctx.saved_tensors, given)
