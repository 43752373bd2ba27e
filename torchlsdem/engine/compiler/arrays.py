"""Whole vectors and matrices in a graph, so that neither it nor its code grows with their size.

An *array* is a node with a `size`. Arithmetic treats all of its entries alike, and a few operations take it
as matrices. Each entry of each node has a *number*, and a tensor of numbers is a view: transposing, slicing
or joining only rearranges them. A `gather` node gives such a view a name, and is never computed. Whatever
reads it looks its entries up where they are.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlsdem.engine.compiler.graph import SINGLE, Graph, Scalar

ENTRY = 1 << 32  # A scalar has its node's number, and entry k of an array that plus (k + 1) ENTRY.
MOST_STACKED = 64  # scalars that are stored as they come, repeats and constants included
MOST_CONSTANTS = 1024  # distinct values that get a node each. More, such as a frozen layer's, are one table
MOST_ADDED = 4  # terms that are summed one by one, and not as a product with ones
WHOLE = ("stack", "product", "cholesky", "cholesky adjoint", "solve")  # what does not go entry by entry


def numbers_of(node: Scalar, count: int = 1) -> np.ndarray:
    """Those of an array's entries, or a scalar's `count` times."""
    return node.number + ENTRY * np.arange(1, node.size + 1) if node.size else np.full(count, node.number)


def constants(graph: Graph, values: np.ndarray, kind: str) -> np.ndarray:
    """The numbers of these values."""
    bits, inverse = np.unique(np.array(values, np.float64).ravel().view(np.int64), return_inverse=True)
    if graph.has_arrays and len(bits) > MOST_CONSTANTS:
        rounded = np.array(values, np.float32 if kind == SINGLE else np.float64).astype(np.float64)
        table = graph.operation("table", (), kind, rounded.size, rounded.tobytes())
        return numbers_of(table).reshape(rounded.shape)
    found = [graph.constant(value, kind).number for value in bits.view(np.float64).tolist()]
    return np.array(found, np.int64)[inverse].reshape(np.shape(values))


def entry(graph: Graph, number: int) -> Scalar:
    place, owner = divmod(number, ENTRY)
    node = graph.nodes[owner]
    if not place:
        return node
    if node.op == "gather":
        return entry(graph, int(np.frombuffer(node.detail, np.int64)[place - 1]))
    if node.op == "table":
        return graph.constant(np.frombuffer(node.detail)[place - 1], node.kind)
    return node.args[place - 1] if node.op == "stack" else node.whole("entry", 0, place - 1)


def gathered(graph: Graph, numbers: np.ndarray, kind: str) -> Scalar:
    """The array that has these entries."""
    numbers = np.array(numbers, np.int64).ravel()
    owners, inverse = np.unique(numbers % ENTRY, return_inverse=True)
    nodes = [graph.nodes[owner].to(kind) for owner in owners.tolist()]
    owners = np.array([node.number for node in nodes])[inverse]
    numbers += owners - numbers % ENTRY
    if all(node.value is not None for node in nodes):
        values = np.array([node.value for node in nodes])[inverse]
        return graph.operation("table", (), kind, len(numbers), values.tobytes())
    if len(numbers) <= MOST_STACKED and numbers.max() < ENTRY:
        return graph.operation("stack", tuple(nodes[k] for k in inverse), kind, len(numbers))
    # What is known earlier, or for all lanes, gets an array of its own, and so its adjoint an own sum.
    groups, is_wide = defaultdict(list), any(node.wide for node in nodes)
    for node in nodes:
        groups[node.phase, node.wide, bool(node.size), node.value is None].append(node.number)
    for (_, wide, is_array, is_unknown), members in groups.items():
        if is_array and len(groups) == 1:
            break
        is_member = np.isin(owners, members)
        distinct, inverse = np.unique(numbers[is_member], return_inverse=True)
        if is_array or not is_unknown:
            part = gathered(graph, distinct, kind)
        else:
            part = graph.operation("stack", tuple(graph.nodes[k] for k in distinct), kind, len(distinct))
        numbers[is_member] = numbers_of(part.apply("widen") if is_wide and not wide else part)[inverse]
    sources = tuple(graph.nodes[owner] for owner in np.unique(numbers % ENTRY).tolist())
    if np.array_equal(numbers, numbers_of(sources[0])):
        return sources[0]
    return graph.operation("gather", sources, kind, len(numbers), numbers.tobytes())


def sized(node: Scalar, size: int) -> Scalar:
    """The node, repeated if it is a scalar and an array is wanted."""
    return node if node.size == size else gathered(node.graph, numbers_of(node, size), node.kind)


def stored(node: Scalar) -> np.ndarray:
    """The numbers of an array's entries in the arrays that hold them."""
    if node.op != "gather":
        return numbers_of(node)
    places, owners = np.divmod(numbers := np.frombuffer(node.detail, np.int64).copy(), ENTRY)
    for source in node.args:
        if source.op == "gather":
            numbers[owners == source.number] = stored(source)[places[owners == source.number] - 1]
    return numbers


def strides_of(places: np.ndarray) -> tuple[int, ...] | None:
    """None unless the places are evenly spaced along each axis."""
    steps = [np.diff(places, axis=axis) for axis in range(places.ndim)]
    if any((step != step.flat[0]).any() for step in steps if step.size):
        return None
    return tuple(int(step.flat[0]) if step.size else 0 for step in steps)


def _matrices(graph: Graph, numbers: np.ndarray, kind: str) -> Scalar:
    """An array with strides, which is a copy if the view has none."""
    node = gathered(graph, numbers, kind)
    places, owners = np.divmod(stored(node).reshape(numbers.shape), ENTRY)
    return node if np.ptp(owners) == 0 and strides_of(places) is not None else node.apply("copy")


def _operation(graph: Graph, op: str, kind: str, shape: tuple[int, ...], *operands: np.ndarray) -> np.ndarray:
    """All are [batch, row, column]. The node's `detail` is its operands' shapes."""
    first, *rest = (_matrices(graph, numbers, kind) for numbers in operands)
    node = first.whole(op, int(np.prod(shape)), tuple(numbers.shape for numbers in operands), *rest)
    return numbers_of(node).reshape(shape)


def product(graph: Graph, a: np.ndarray, b: np.ndarray, kind: str) -> np.ndarray:
    (batch, rows, _), columns = a.shape, b.shape[2]
    if batch > 1 and (a == a[0]).all():  # One wide product loads less than many narrow ones.
        wide = product(graph, a[:1], b.swapaxes(0, 1).reshape(1, -1, batch * columns), kind)
        return wide.reshape(rows, batch, columns).swapaxes(0, 1)
    return _operation(graph, "product", kind, (batch, rows, columns), a, b)


def cholesky(graph: Graph, a: np.ndarray, kind: str) -> np.ndarray:
    """It reads the lower triangle. Like torch's, its gradient treats the matrix as symmetric."""
    return _operation(graph, "cholesky", kind, a.shape, a)


def cholesky_adjoint(graph: Graph, root: np.ndarray, adjoint: np.ndarray, kind: str) -> np.ndarray:
    return _operation(graph, "cholesky adjoint", kind, root.shape, root, adjoint)


def solve(graph: Graph, a: np.ndarray, b: np.ndarray, kind: str, upper: bool = False) -> np.ndarray:
    """a⁻¹ b for a triangular a, of which the other triangle is not read."""
    if upper:  # Backwards, it is lower.
        return solve(graph, a[:, ::-1, ::-1], b[:, ::-1], kind)[:, ::-1]
    return _operation(graph, "solve", kind, b.shape, a, b)


def summed(graph: Graph, numbers: np.ndarray, kind: str) -> np.ndarray:
    """Along the last of two axes."""
    if numbers.shape[1] <= MOST_ADDED:
        first, *rest = (gathered(graph, column, kind) for column in numbers.T)
        return numbers_of(sum(rest, first))
    ones = constants(graph, np.ones((1, numbers.shape[1], 1)), kind)
    return product(graph, numbers[None], ones, kind).ravel()


class Piece(NamedTuple):
    """Entries that are to be added to some places of an array."""

    numbers: np.ndarray
    places: np.ndarray
    wide: bool


def scattered(graph: Graph, pieces: Sequence[Piece], size: int, kind: str) -> Scalar:
    """The array that is the sum of the pieces. Where they do not overlap, it is only a view."""
    zero = graph.constant(0, kind).number
    reduced = []
    for numbers, places, _ in pieces:
        if np.bincount(places).max() > MOST_ADDED:
            places, inverse = np.unique(places, return_inverse=True)
            numbers = summed(graph, _by_place(numbers, inverse, len(places), zero), kind)
        reduced.append((numbers, places))
    numbers, places = (np.concatenate(parts) for parts in zip(*reduced, strict=True))
    first, *rest = (gathered(graph, layer, kind) for layer in _by_place(numbers, places, size, zero).T)
    return sum(rest, first)


def _by_place(numbers: np.ndarray, places: np.ndarray, size: int, padding: int) -> np.ndarray:
    """[place, rank]: all that goes to each place."""
    order, counts = np.argsort(places, kind="stable"), np.bincount(places, minlength=size)
    table = np.full((size, counts.max()), padding)
    table[places[order], np.arange(len(places)) - (counts.cumsum() - counts)[places[order]]] = numbers[order]
    return table
