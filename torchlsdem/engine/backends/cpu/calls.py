"""Calling a program's loops on tensors, as an operation that autograd can differentiate.

Where a call's numbers lie, but for the tensors' addresses, is worked out once for each set of shapes and
strides. On small data a call would otherwise spend longer in Python than in its loop.
"""

from array import array
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.backends.cpu.routines import Routine, lanes_in_register
from torchlsdem.engine.compiler.graph import Phase, Unsupported, ancestors
from torchlsdem.engine.compiler.loops import Loop
from torchlsdem.engine.compiler.program import Program
from torchlsdem.engine.replay import record_loop
from torchlsdem.engine.trees import filled

SHORT_ROW = 600  # operations
LONG_ROW_WIDTH = 16  # more lanes than this would not fit in the registers

Size = tuple[int, int, int]  # chains, rows and lanes


def layout_of(tensors: Sequence[Tensor | None]) -> tuple[Any, ...]:
    return tuple([None if x is None else (x.shape, x.stride(), x.dtype, x.is_cpu) for x in tensors])


def checked_size(tensors: list[Tensor]) -> Size:
    """A loop trusts its table, so tensors that do not broadcast must not reach it."""
    if not all(x.is_cpu and (x.is_floating_point() or x.dtype == torch.bool) for x in tensors):
        raise Unsupported("arguments that are not real numbers or flags on the CPU")
    chains, rows, lanes = np.broadcast_shapes(*(tensor.shape[:3] for tensor in tensors))
    if not chains * rows * lanes:
        raise ValueError("A kernel needs at least one node.")
    return chains, rows, lanes


class Routines:
    """A program's loops as machine code, each compiled when it is first needed."""

    def __init__(
        self, program: Program, width: int, building: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self.program, self._building = program, building
        self._wide, self._narrow = width, min(width, LONG_ROW_WIDTH)
        self._compiled: dict[Any, Routine] = {}

    def values(self, saves: bool) -> Routine:
        if saves not in self._compiled:
            with self._building():
                loop = self.program.value_loop(saves)
                # A short row is a chain of operations that wait on each other, which more lanes fill.
                is_short = sum(node.phase == Phase.DURING for node in ancestors(loop.results())) < SHORT_ROW
                self._compiled[saves] = self._routine(loop, self._wide if is_short else self._narrow)
        return self._compiled[saves]

    def gradient(self, wanted: tuple[bool, ...], given: tuple[bool, ...]) -> Routine:
        if (wanted, given) not in self._compiled:
            with self._building():
                loop = self.program.gradient_loop(wanted, given)
                self._compiled[wanted, given] = self._routine(loop, self._narrow)
        return self._compiled[wanted, given]

    @staticmethod
    def _routine(loop: Loop, width: int) -> Routine:
        """A product of arrays is fastest where an entry fills just one register."""
        return Routine(loop, min(width, lanes_in_register()) if loop.has_arrays else width)


class Table:
    """A routine with the strides of its operands. They are added in the order of its loop's."""

    def __init__(self, routine: Routine, size: Size, reverse: bool) -> None:
        self.routine, self.size, self.width, self.reverse = routine, size, routine.width, reverse
        self._entries = routine.header(size[0], size[2] // self.width, size[1])
        self._addresses: list[tuple[int, int]] = []  # an entry, and the tensor whose address is added to it
        self._copied: list[tuple[int, Tensor]] = []  # tensors that are not laid out for a loop
        self._made: list[tuple[torch.Size, tuple[int, ...], torch.dtype]] = []
        self._count = 0

    def read(self, tensor: Tensor, wide: bool = True, skip: bool = False) -> None:
        """`skip` leaves out the first row of a tensor that has one more than the loop."""
        is_apart = wide and self.width > 1 and (tensor.stride(2) != 1 or tensor.shape[2] == 1)
        if is_apart or (self._is_array and not _has_even_entries(tensor)):
            shape = (*tensor.shape[:2], self.size[2] if wide else 1, *tensor.shape[3:])
            tensor = _outline(shape, tensor.dtype, self._is_array)
            self._copied.append((self._count, tensor))
        self._add(tensor, wide, skip)
        self._count += 1

    def write(
        self, shape: tuple[int, ...], dtype: torch.dtype, wide: bool = True, skips: Sequence[bool] = (False,)
    ) -> None:
        """A new tensor, which is an operand once for each of `skips`."""
        tensor = _outline((self.size[0], *shape), dtype, self._is_array)
        self._made.append((tensor.shape, tensor.stride(), dtype))
        for skip in skips:
            self._add(tensor, wide, skip)
        self._count += 1

    @property
    def _is_array(self) -> bool:
        """Whether the next operand is."""
        return self.routine.arrays[len(self._addresses)]

    def _add(self, tensor: Tensor, wide: bool, skip: bool) -> None:
        strides = [
            tensor.element_size() * stride * (n > 1)
            for n, stride in zip(tensor.shape, tensor.stride(), strict=True)
        ]
        by_chain, by_row, by_lane, *rest = strides
        rest = [next(stride for stride in rest[::-1] if stride)] if self._is_array else rest
        self._addresses.append((len(self._entries), self._count))
        first = by_row * (skip + self.reverse * (self.size[1] - 1))
        self._entries += (
            first,
            by_chain,
            -by_row if self.reverse else by_row,
            by_lane * (self.width if wide else 1),
            *rest,
        )

    def __call__(self, tensors: list[Tensor], threads: int) -> list[Tensor]:
        """From the tensors that it reads to those that it writes."""
        made = [torch.empty_strided(shape, strides, dtype=dtype) for shape, strides, dtype in self._made]
        tensors, entries = tensors + made, array("q", self._entries)
        for k, like in self._copied:
            tensors[k] = torch.empty_like(like, device="cpu").copy_(tensors[k])
        for entry, k in self._addresses:
            entries[entry] += tensors[k].data_ptr()
        self.routine(entries, threads)
        record_loop(partial(self.routine, entries, threads), tensors)
        return made


def _has_even_entries(tensor: Tensor) -> bool:
    """Whether one stride leads through all of a node's entries."""
    axes = [(n, stride) for n, stride in zip(tensor.shape[3:], tensor.stride()[3:], strict=True) if n > 1]
    return axes[-1][1] > 0 and all(outer == n * inner for (_, outer), (n, inner) in pairwise(axes))


def _outline(shape: tuple[int, ...], dtype: torch.dtype, is_array: bool) -> Tensor:
    """A tensor with adjacent lanes, and no memory. An array's many entries share their pages."""
    if is_array:
        return torch.empty((*shape[:2], *shape[3:], shape[2]), dtype=dtype, device="meta").movedim(-1, 2)
    return torch.empty((shape[0], *shape[3:], *shape[1:3]), dtype=dtype, device="meta").movedim(
        (-2, -1), (1, 2)
    )


class Call:
    """A program, for tensors of one layout.

    `instead` is told why a loop could not be made, and gives the program's results by plain torch.
    """

    def __init__(
        self, routines: Routines, size: Size, instead: Callable[[Exception, list[Tensor]], list[Tensor]]
    ) -> None:
        self.program, self.size, self.carries = routines.program, size, len(routines.program.before)
        self._routines, self._instead = routines, instead
        self._tables: dict[Any, Table] = {}

    def values(self, tensors: list[Tensor], threads: int, saves: bool = False) -> list[Tensor]:
        if (table := self._tables.get(saves)) is None:
            table = self._tables[saves] = self._value_table(tensors, saves)
        return table(tensors, threads)

    def _value_table(self, tensors: list[Tensor], saves: bool) -> Table:
        program, (_, rows, lanes) = self.program, self.size
        table = self._reading(self._routines.values(saves), tensors, program.reverse)
        for k, (_, dtype, is_total, shape) in enumerate(program.results + (program.saved if saves else [])):
            if k < self.carries:
                # The start goes in the first row, or in reverse the last, and the rest follow.
                table.write((rows + 1, lanes, *shape), dtype, skips=(program.reverse, not program.reverse))
            else:
                table.write((1 if is_total else rows, lanes, *shape), dtype)
        return table

    def _reading(self, routine: Routine, tensors: list[Tensor], reverse: bool) -> Table:
        table = Table(routine, self.size, reverse)
        for tensor, variation in zip(tensors, self.program.variations, strict=True):
            table.read(tensor, variation.by_lane)
        return table

    def __call__(self, tensors: list[Tensor], threads: int, values: bool) -> tuple[Any, Any]:
        if torch.is_grad_enabled() and (wanted := [k for k, x in enumerate(tensors) if x.requires_grad]):
            results = _Differentiable.apply(
                (self, tensors, threads, wanted), values, *[tensors[k] for k in wanted]
            )
        else:
            results = self.values(tensors, threads)
        return filled(self.program.nesting, results)  # type: ignore[no-any-return]

    def gradients(
        self,
        tensors: list[Tensor],
        threads: int,
        wanted: list[int],
        saved: Sequence[Tensor],
        given: Sequence[Tensor | None],
    ) -> Sequence[Tensor]:
        if (table := self._tables.get(key := (*wanted, layout_of(given)))) is None:
            try:
                table = self._tables[key] = self._gradient_table(tensors, wanted, saved, given)
            except Unsupported as error:
                return self._plain_gradients(error, tensors, wanted, given)
        found = table([*tensors, *saved, *[gradient for gradient in given if gradient is not None]], threads)
        for place, k in enumerate(wanted):
            if k < self.carries and (gradient := given[k]) is not None:  # The start is a row of the carries.
                found[place] += gradient[:, -1:] if self.program.reverse else gradient[:, :1]
        return found  # Autograd adds them up along any axis on which a tensor was broadcast.

    def _plain_gradients(
        self, error: Exception, tensors: list[Tensor], wanted: list[int], given: Sequence[Tensor | None]
    ) -> Sequence[Tensor]:
        """The values came from a loop, which left autograd no graph. So they are computed again."""
        tensors = [tensor.detach().requires_grad_(k in wanted) for k, tensor in enumerate(tensors)]
        sources = [tensors[k] for k in wanted]
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            pairs = zip(self._instead(error, tensors), given, strict=True)
        if not (seeded := [(x, seed) for x, seed in pairs if seed is not None and x.requires_grad]):
            return [torch.zeros_like(source) for source in sources]
        results, seeds = zip(*seeded, strict=True)
        return torch.autograd.grad(results, sources, seeds, materialize_grads=True)

    def _gradient_table(
        self,
        tensors: list[Tensor],
        wanted: list[int],
        saved: Sequence[Tensor],
        given: Sequence[Tensor | None],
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
            table.write(
                (rows if by_row else 1, lanes if by_lane else lanes // table.width, *shape), dtype, by_lane
            )
        return table


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, arguments: tuple[Any, ...], values: bool, *wanted: Tensor) -> tuple[Tensor, ...]:
        call, tensors, threads, _ = ctx.arguments = arguments
        program, (chains, _, lanes), count = call.program, call.size, len(call.program.results)
        if values or not program.has_only_totals:
            results = call.values(tensors, threads, saves=bool(program.saved))
        else:
            results = [torch.zeros(chains, 1, lanes, *r.shape, dtype=r.dtype) for r in program.results]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*results[: call.carries], *results[count:])
        return tuple(results[:count])

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        call, *arguments = ctx.arguments
        return None, None, *call.gradients(*arguments, ctx.saved_tensors, given)
