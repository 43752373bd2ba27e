"""Reverse-mode differentiation of a graph, with torch's conventions where a derivative is not defined."""

from collections.abc import Iterable, Iterator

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
    adjoints: dict[Scalar, list[Scalar]] = {}
    for node, adjoint in seeds:
        adjoints.setdefault(node, []).append(adjoint)
    arrived = {}
    for node in reversed(nodes):
        if node not in adjoints or node.number not in active:
            continue
        parts = adjoints.pop(node)
        if not node.wide and phase == Phase.BEFORE and (wide := [part for part in parts if part.wide]):
            parts = [part for part in parts if not part.wide] + [_sum(wide).apply("across")]
        if node.op == "unknown" or node.phase < phase:
            arrived[node] = _sum(parts)
        else:
            for arg, adjoint in _rule(node, _sum(parts)):
                adjoints.setdefault(arg, []).append(adjoint)
    return arrived


def _sum(parts: list[Scalar]) -> Scalar:
    return sum(parts[1:], parts[0])


def _rule(node: Scalar, adjoint: Scalar) -> Iterator[tuple[Scalar, Scalar]]:
    match node.op, node.args:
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
