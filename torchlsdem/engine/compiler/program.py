"""A recurrence as two loops over a graph: one for its values, and one, in reverse, for its gradient.

The gradient's loop recomputes each row from the carries, but for a few costly values that are saved.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.compiler.arrays import sized
from torchlsdem.engine.compiler.derivatives import dependents, pull_back
from torchlsdem.engine.compiler.graph import DOUBLE, SINGLE, Graph, Phase, Scalar, ancestors, where
from torchlsdem.engine.compiler.loops import Carried, Loop, Operand
from torchlsdem.engine.compiler.tracing import Tracer
from torchlsdem.engine.recurrence import Recurrence, with_totals
from torchlsdem.engine.trees import filled, leaves

MOST_SAVED = 6  # numbers for each node


class Variation(NamedTuple):
    """All that a loop assumes of an argument."""

    by_row: bool
    by_lane: bool
    shape: tuple[int, ...]
    dtype: torch.dtype

    @classmethod
    def of(cls, tensor: Tensor) -> "Variation":
        _, rows, lanes, *shape = tensor.shape
        return cls(rows > 1, rows > 1 or lanes > 1, tuple(shape), tensor.dtype)


class Result(NamedTuple):
    scalars: np.ndarray
    dtype: torch.dtype
    is_total: bool = False
    shape: tuple[int, ...] = ()


class Program:
    """A recurrence traced for one kind of arguments. It serves any number of chains, rows and lanes."""

    def __init__(self, recurrence: Recurrence, start: Any, arguments: tuple[Any, ...]) -> None:
        self.reverse = recurrence.reverse
        starts, given = leaves(start), leaves(arguments)
        self.graph = graph = Graph(device=(starts + given)[0].device)
        tracer = Tracer(graph)
        self.variations = [Variation.of(tensor)._replace(by_lane=True) for tensor in starts]
        self.variations += map(Variation.of, given)
        traced = [
            tracer.unknown(tensor, Phase(variation.by_row), variation.by_lane)
            for tensor, variation in zip(starts + given, self.variations, strict=True)
        ]
        before = [tracer.unknown(tensor, Phase.DURING, True) for tensor in starts]
        self.inputs = [
            tracer.operand(x, x.dtype, v.by_lane) for x, v in zip(traced, self.variations, strict=True)
        ]
        self.before = [tracer.operand(x, x.dtype) for x in before]
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            carry, row = filled(start, before), filled(arguments, traced[len(starts) :])
            element = recurrence.prepare(*row)
            after = recurrence.advance(carry, element)
            results = recurrence.finish(carry, after, element, *row)

        def note(tensor: Tensor, dtype: torch.dtype | None = None, is_total: bool = False) -> Tensor:
            dtype = torch.float64 if is_total else dtype or tensor.dtype
            self.results.append(
                Result(tracer.operand(tensor, dtype), dtype, is_total, tuple(tensor.shape[3:]))
            )
            return torch.empty(0)

        self.results: list[Result] = []  # the carries come first
        carries = filled(start, [note(x, like.dtype) for x, like in zip(leaves(after), starts, strict=True)])
        self.nesting = carries, with_totals(results, lambda terms: note(terms, is_total=True), note)
        self.nodes, graph.limit = list(graph.nodes), 10 * graph.limit

    def value_loop(self, saves: bool, compensates: bool = False) -> Loop:
        """With `saves`, it also writes what is `saved` for the gradient. One that `compensates` adds up
        float32 terms in float32, together with each sum's rounding error."""
        loop = self._value_loop(compensates)
        loop.operands += [Operand(result.scalars, Phase.DURING, True) for result in self.saved if saves]
        return loop

    def gradient_loop(self, wanted: tuple[bool, ...], given: tuple[bool, ...]) -> Loop:
        return self._gradient_loop(wanted, given, self.saved)

    @property
    def has_only_totals(self) -> bool:
        """Its gradient then needs nothing from the loop for its values."""
        return all(result.is_total for result in self.results)

    @cached_property
    def saved(self) -> list[Result]:
        """The exponentials and their like that the gradient needs, unless there are many."""
        costly = {node for node in self.graph.costly if node.phase == Phase.DURING}
        if self.has_only_totals or len(costly) > 3 * MOST_SAVED:
            return []
        everything = tuple(variation.dtype.is_floating_point for variation in self.variations)
        loop = self._gradient_loop(everything, tuple(r.dtype.is_floating_point for r in self.results), [])
        needed = [node for node in ancestors(loop.results(), costly) if node in costly]
        dtypes = {SINGLE: torch.float32, DOUBLE: torch.float64}
        return [Result(np.array(node), dtypes[node.kind]) for node in needed] * (len(needed) <= MOST_SAVED)

    def _reading(self) -> list[Operand]:
        return [
            Operand(scalars, Phase(variation.by_row), wide=variation.by_lane)
            for scalars, variation in zip(self.inputs, self.variations, strict=True)
        ]

    def _unknowns(self, like: np.ndarray, phase: Phase) -> np.ndarray:
        return _each(lambda scalar: self.graph.unknown(scalar.kind, phase, size=scalar.size), like)

    def _sum_along(self, loop: Loop, term: Scalar) -> Scalar:
        phases = Phase.DURING, Phase.AFTER
        current, last = (self.graph.unknown(term.kind, phase, size=term.size) for phase in phases)
        loop.carried.append(Carried(current, term.like(0), current + term, last))
        return last

    def _total(self, loop: Loop, term: Scalar, compensates: bool) -> Scalar:
        if not (compensates and term.op == "cast"):
            return self._sum_along(loop, term)
        (term,) = term.args
        total, (*_, carried) = self._sum_along(loop, term), loop.carried
        taken = carried.following - carried.current  # Knuth's two-sum
        error = self._sum_along(loop, (carried.current - (carried.following - taken)) + (term - taken))
        return total.to(DOUBLE) + where(abs(total) < math.inf, error, 0).to(DOUBLE)

    def _value_loop(self, compensates: bool) -> Loop:
        loop = Loop(self._reading())
        for k, (scalars, _, is_total, _) in enumerate(self.results):
            if k < len(self.before):
                loop.carried += map(Carried, self.before[k].flat, self.inputs[k].flat, scalars.flat)
                loop.operands.append(Operand(self.inputs[k], Phase.AFTER, True))
            if is_total:
                scalars = _each(lambda term: self._total(loop, term.to(DOUBLE), compensates), scalars)
            loop.operands.append(Operand(scalars, Phase.AFTER if is_total else Phase.DURING, True))
        return loop

    def _gradient_loop(self, wanted: tuple[bool, ...], given: tuple[bool, ...], saved: list[Result]) -> Loop:
        """For the inputs that are `wanted`, from the gradients of the results that are `given`."""
        loop, count = Loop(self._reading()), len(self.before)
        seeds: list[tuple[Scalar, Scalar]] = []
        loop.operands += [
            Operand(scalars, Phase.DURING) for scalars in self.before + [r.scalars for r in saved]
        ]
        later = [self._unknowns(scalars, Phase.DURING) for scalars in self.before]  # the carries' adjoints
        for k, (scalars, _, is_total, _) in enumerate(self.results):
            if given[k]:
                phase = Phase.BEFORE if is_total else Phase.DURING
                loop.operands.append(Operand(self._unknowns(scalars, phase), phase))
                seeds += zip(scalars.flat, loop.operands[-1].scalars.flat, strict=True)
            if k < count:
                seeds += zip(scalars.flat, later[k].flat, strict=True)
        sources = [scalars for scalars, is_wanted in zip(self.inputs, wanted, strict=True) if is_wanted]
        active = dependents(self.graph, [s for scalars in sources + self.before for s in scalars.flat])
        adjoints = pull_back(seeds, self.nodes, active, Phase.DURING)

        seeds = [(x, self._sum_along(loop, a)) for x, a in adjoints.items() if x.phase == Phase.BEFORE]
        for start, before, adjoint in zip(self.inputs, self.before, later, strict=False):
            last = self._unknowns(before, Phase.AFTER)
            for x, current, final in zip(before.flat, adjoint.flat, last.flat, strict=True):
                loop.carried.append(Carried(current, x.like(0), adjoints.get(x, x.like(0)), final))
            seeds += zip(start.flat, last.flat, strict=True)
        adjoints = {x: adjoint for x, adjoint in adjoints.items() if x.phase == Phase.DURING}
        adjoints |= pull_back(seeds, self.nodes, active, Phase.BEFORE)
        for scalars, variation, is_wanted in zip(self.inputs, self.variations, wanted, strict=True):
            if is_wanted:
                found = _each(lambda x: sized(adjoints.get(x, x.like(0)), x.size), scalars)
                phase = Phase.DURING if variation.by_row else Phase.AFTER
                loop.operands.append(Operand(found, phase, True, variation.by_lane))
        return loop


def _each(function: Callable[[Scalar], Scalar], scalars: np.ndarray) -> np.ndarray:
    return np.array([function(scalar) for scalar in scalars.flat], dtype=object).reshape(scalars.shape)
