"""Reverse-mode differentiation of a graph, with torch's conventions where a derivative is not defined."""

from collections.abc import Iterable, Iterator

import numpy as np

from torchlsdem.engine.compiler import arrays
from torchlsdem.engine.compiler.arrays import ENTRY, Piece, numbers_of
from torchlsdem.engine.compiler.elementary import sign
from torchlsdem.engine.compiler.graph import FLAG, Graph, Phase, Scalar, where


def dependents(graph: Graph, sources: Iterable[Scalar]) -> set[int]:
    """The numbers of the nodes through which a gradient can reach these sources."""
    found = {source.number for source in sources}
    for node in graph.nodes:
        args = node.args[1::2] if node.op == "slopes" else node.args
        if node.kind != FLAG and any(arg.number in found for arg in args):
            found.add(node.number)
    return found


def pull_back(
    seeds: Iterable[tuple[Scalar, Scalar]], nodes: list[Scalar], active: set[int], phase: Phase
) -> dict[Scalar, Scalar]:
    """Passes the adjoints in `seeds` back through the `nodes` of one phase.

    It returns those that arrive at unknowns and at nodes of an earlier phase. What does not change along a
    lane is so differentiated once, after the loop, and what is the same in all lanes once for all of them.
    """
    adjoints: dict[Scalar, list[Scalar | Piece]] = {}
    for node, adjoint in seeds:
        adjoints.setdefault(node, []).append(adjoint)
    arrived = {}
    for node in reversed(nodes):
        if node not in adjoints or node.number not in active:
            continue
        parts = _whole_parts(node, adjoints.pop(node))
        if not node.wide and phase == Phase.BEFORE and (wide := [part for part in parts if part.wide]):
            parts = [part for part in parts if not part.wide] + [_sum(wide).apply("across")]
        if node.op == "unknown" or node.phase < phase:
            arrived[node] = _sum(parts)
        else:
            rule = _array_rule if node.size or node.op == "entry" else _rule
            for arg, part in rule(node, _sum(parts), active):
                adjoints.setdefault(arg, []).append(part)
    return arrived


def _whole_parts(node: Scalar, parts: list[Scalar | Piece]) -> list[Scalar]:
    """With the pieces put together: those that are for all lanes apart from the others."""
    whole = [part for part in parts if isinstance(part, Scalar)]
    for wide in (False, True) if len(whole) < len(parts) else ():
        if pieces := [part for part in parts if isinstance(part, Piece) and part.wide == wide]:
            whole.append(arrays.scattered(node.graph, pieces, node.size, node.kind))
    return whole


def _sum(parts: list[Scalar]) -> Scalar:
    return sum(parts[1:], parts[0])


def _array_rule(node: Scalar, adjoint: Scalar, active: set[int]) -> Iterator[tuple[Scalar, Scalar | Piece]]:
    graph, kind, numbers = node.graph, node.kind, numbers_of(adjoint)
    wanted = [(k, arg) for k, arg in enumerate(node.args) if arg.number in active]
    if node.op == "entry":
        yield node.args[0], Piece(numbers, np.array([node.detail]), adjoint.wide)
    elif node.op == "stack":
        yield from ((arg, arrays.entry(graph, int(numbers[k]))) for k, arg in wanted)
    elif node.op == "gather":
        places, owners = np.divmod(np.frombuffer(node.detail, np.int64), ENTRY)
        for _, arg in wanted:
            yield arg, Piece(numbers[owners == arg.number], places[owners == arg.number] - 1, adjoint.wide)
    elif node.op in arrays.WHOLE:
        yield from ((arg, arrays.gathered(graph, _matrix_rule(node, numbers, k), kind)) for k, arg in wanted)
    else:
        for arg, part in _rule(node, adjoint, active):
            if arg.number in active and arg.size:
                yield arg, arrays.sized(part, arg.size)
            elif arg.number in active:
                total = arrays.summed(graph, numbers_of(part, node.size)[None], arg.kind)
                yield arg, arrays.entry(graph, int(total[0]))


def _matrix_rule(node: Scalar, adjoint: np.ndarray, operand: int) -> np.ndarray:
    """The numbers of one operand's adjoint, from those of the result's."""
    graph, kind = node.graph, node.kind
    a, *rest = (numbers_of(arg).reshape(shape) for arg, shape in zip(node.args, node.detail, strict=True))
    result, adjoint = (each.reshape(*a.shape[:2], -1) for each in (numbers_of(node), adjoint))
    if node.op == "cholesky":
        return arrays.cholesky_adjoint(graph, result, adjoint, kind)
    if node.op == "product":
        left, right = (a.mT, adjoint) if operand else (adjoint, rest[0].mT)
        return arrays.product(graph, left, right, kind)
    solved = arrays.solve(graph, a.mT, adjoint, kind, upper=True)
    if operand:
        return solved
    outer = -arrays.gathered(graph, arrays.product(graph, solved, result.mT, kind), kind)
    return np.where(np.tri(a.shape[1]), numbers_of(outer).reshape(a.shape), graph.constant(0, kind).number)


def _rule(node: Scalar, adjoint: Scalar, _: set[int]) -> Iterator[tuple[Scalar, Scalar]]:
    match node.op, node.args:
        case "copy" | "widen", (a,):
            yield a, adjoint
        case "add", (a, b):
            yield from ((a, adjoint), (b, adjoint))
        case "sub", (a, b):
            yield from ((a, adjoint), (b, -adjoint))
        case "mul", (a, b):
            yield from ((a, adjoint * b), (b, adjoint * a))
        case "div", (a, b):
            scaled = adjoint * (1 / b)
            yield from ((a, scaled), (b, -(scaled * node)))
        case "neg", (a,):
            yield a, -adjoint
        case "sqrt", (a,):
            yield a, 0.5 * adjoint * (1 / node)
        case "abs", (a,):
            yield a, adjoint * sign(a)
        case "cast", (a,):
            yield a, adjoint.to(a.kind)
        case "select", (condition, a, b):
            yield from ((a, where(condition, adjoint, 0)), (b, where(condition, 0, adjoint)))
        case "slopes", (_, *pairs):
            yield from ((a, adjoint * slope) for a, slope in zip(pairs[::2], pairs[1::2], strict=True))
        case "floor" | "rint", _:
            return
        case _:
            raise NotImplementedError(f"{node.op} has no derivative")
