"""Arithmetic on scalars, recorded as a graph in which equal expressions are one node.

Only rewrites that keep NaN and infinity are made: x · 1 is x, but x · 0 stays a product.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Container, Iterable
from enum import IntEnum
from typing import Any

import numpy as np

SINGLE, DOUBLE, FLAG = "float", "double", "i1"  # as LLVM spells them
BYTES = {SINGLE: 4, DOUBLE: 8, FLAG: 1}
MOST_NODES = 60_000  # a larger function, such as a wide network, belongs with torch's matrix products


class Unsupported(Exception):
    """The function does something that a vector loop cannot. The message names it."""


class CompilerFailure(Unsupported):
    """A loop was written, but could not be made into machine code. The message says why."""


class Phase(IntEnum):
    """When a value is known, in a loop along the rows of a lane."""

    BEFORE = 0
    DURING = 1
    AFTER = 2


FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "rint": np.rint,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
_IDENTITIES = {"add": 0.0, "sub": 0.0, "mul": 1.0, "div": 1.0, "and": 1.0, "or": 0.0}
_COMMUTATIVE = ("add", "mul", "eq", "and", "or")


class Scalar:
    """One number for each lane if `wide`, else one for all lanes. Only a constant has a `value`.

    With a `size` it stands for each of so many entries in turn (`arrays.py`).
    """

    __slots__ = ("args", "detail", "graph", "kind", "number", "op", "phase", "size", "value", "wide")

    def __init__(self, graph: Graph, op: str, args: tuple[Scalar, ...], kind: str) -> None:
        self.graph, self.op, self.args, self.kind = graph, op, args, kind
        self.number = len(graph.nodes)
        self.value: float | None = None
        self.phase: Phase = max([arg.phase for arg in args], default=Phase.BEFORE)
        self.wide: bool = any([arg.wide for arg in args])  # noqa: C419  (a list is faster, and this is hot)
        self.size: int = max([arg.size for arg in args], default=0)
        self.detail: Any = None  # what else an operation on arrays needs
        if self.number > graph.limit:
            raise Unsupported("so many operations for one node")
        graph.nodes.append(self)

    @property
    def needs(self) -> tuple[Scalar, ...]:
        """The arguments on which its value depends. Any others are for its derivative."""
        return self.args[:1] if self.op == "slopes" else self.args

    def like(self, other: Scalar | float) -> Scalar:
        return other if isinstance(other, Scalar) else self.graph.constant(other, self.kind)

    def apply(self, op: str, *others: Scalar | float, kind: str | None = None) -> Scalar:
        return self.graph.operation(op, (self, *map(self.like, others)), kind or self.kind)

    def whole(self, op: str, size: int, detail: Any, *others: Scalar) -> Scalar:
        """An operation that does not go entry by entry."""
        return self.graph.operation(op, (self, *others), self.kind, size, detail)

    def __add__(self, other: Scalar | float) -> Scalar:
        return self.apply("add", other)

    def __sub__(self, other: Scalar | float) -> Scalar:
        return self.apply("sub", other)

    def __mul__(self, other: Scalar | float) -> Scalar:
        return self.apply("mul", other)

    def __truediv__(self, other: Scalar | float) -> Scalar:
        return self.apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Scalar:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Scalar:
        return self.like(other) / self

    def __neg__(self) -> Scalar:
        return self.apply("neg")

    def __abs__(self) -> Scalar:
        return self.apply("abs")

    def __lt__(self, other: Scalar | float) -> Scalar:
        return self.apply("lt", other, kind=FLAG)

    def __le__(self, other: Scalar | float) -> Scalar:
        return self.apply("le", other, kind=FLAG)

    def __gt__(self, other: Scalar | float) -> Scalar:
        return self.like(other) < self

    def __ge__(self, other: Scalar | float) -> Scalar:
        return self.like(other) <= self

    def __and__(self, other: Scalar) -> Scalar:
        return self.apply("and", other)

    def __or__(self, other: Scalar) -> Scalar:
        return self.apply("or", other)

    def __invert__(self) -> Scalar:
        return self.apply("not")

    def equals(self, other: Scalar | float) -> Scalar:
        return self.apply("eq", other, kind=FLAG)

    def sqrt(self) -> Scalar:
        return self.apply("sqrt")

    def to(self, kind: str) -> Scalar:
        if kind == self.kind:
            return self
        if self.value is not None:
            return self.graph.constant(self.value, kind)
        if kind == FLAG:
            return ~self.equals(0)
        if self.kind == FLAG:
            return where(self, self.graph.constant(1, kind), 0)
        return self.apply("cast", kind=kind)

    def as_costly(self) -> Scalar:
        if not self.size:
            self.graph.costly.add(self)
        return self

    def with_slopes(self, *pairs: tuple[Scalar, Scalar]) -> Scalar:
        """This value, with the derivatives given as (argument, slope) in place of its own."""
        args = [part for pair in pairs if pair[0].value is None for part in pair]
        return self if self.value is not None and not args else self.apply("slopes", *args)


def where(condition: Scalar, yes: Scalar | float, no: Scalar | float) -> Scalar:
    """At least one branch must be a Scalar, to give the result its kind."""
    typed = yes if isinstance(yes, Scalar) else no
    assert isinstance(typed, Scalar)
    yes, no = typed.like(yes), typed.like(no)
    if condition.value is not None or yes is no:
        return yes if condition.value else no
    return condition.graph.operation("select", (condition, yes, no), typed.kind)


class Graph:
    """Nodes are numbered so that each comes after its arguments. Number 0 is the constant zero."""

    def __init__(self, has_arrays: bool = True, device: Any = "cpu") -> None:
        self.nodes: list[Scalar] = []
        self.device = device  # of the tensors that are traced into it
        self.limit, self.has_arrays = MOST_NODES, has_arrays
        self.costly: set[Scalar] = set()  # values that are worth saving for the gradient
        self._known: dict[tuple, Scalar] = {}
        self.constant(0.0, DOUBLE)

    def constant(self, value: float, kind: str) -> Scalar:
        with np.errstate(over="ignore"):
            value = float(bool(value) if kind == FLAG else np.float32(value) if kind == SINGLE else value)
        if (node := self._known.get(key := (repr(value), kind))) is None:
            node = self._known[key] = Scalar(self, "constant", (), kind)
            node.value = value
        return node

    def unknown(self, kind: str, phase: Phase, wide: bool = True, size: int = 0) -> Scalar:
        """A value that the loop supplies."""
        node = Scalar(self, "unknown", (), kind)
        node.phase, node.wide, node.size = phase, wide, size
        return node

    def operation(
        self, op: str, args: tuple[Scalar, ...], kind: str, size: int | None = None, detail: Any = None
    ) -> Scalar:
        if op in FOLDS and all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(FOLDS[op](*(np.float64(arg.value) for arg in args)), kind)
        if op in _COMMUTATIVE:  # A constant goes last.
            args = tuple(sorted(args, key=lambda arg: (arg.value is not None, arg.number)))
        if op in _IDENTITIES and args[1].value == _IDENTITIES[op]:
            return args[0]
        if (node := self._known.get(key := (op, kind, detail, *[arg.number for arg in args]))) is None:
            node = self._known[key] = Scalar(self, op, args, kind)
            node.wide = (node.wide and op != "across") or op == "widen"
            node.size, node.detail = node.size if size is None else size, detail
        return node


def ancestors(results: Iterable[Scalar], known: Container[Scalar] = ()) -> list[Scalar]:
    """All that the values of these results need, in an order in which it can be computed. It stops
    at what is `known`."""
    found: dict[int, Scalar] = {}
    waiting = list(results)
    while waiting:
        node = waiting.pop()
        if node.number not in found:
            found[node.number] = node
            waiting.extend(() if node in known else node.needs)
    return [found[number] for number in sorted(found)]


def degree(results: Iterable[Scalar], variables: Iterable[Scalar]) -> int:
    """0 if the results are free of the variables, 1 if they are affine in them, and otherwise 2."""
    results, degrees = list(results), {variable.number: 1 for variable in variables}
    for node in ancestors(results):
        each = [degrees[arg.number] for arg in node.needs]
        if node.op == "mul":
            found = sum(each)
        elif (
            node.op in ("add", "sub", "neg", "cast", "slopes")
            or node.op in ("div", "select")
            and not each[node.op == "div"]
        ):
            found = max(each)
        else:
            found = 2 * any(each)
        degrees.setdefault(node.number, min(found, 2))
    return max((degrees[result.number] for result in results), default=0)
