"""Edits to a traced graph that make it quicker to compile and to run. They change no value."""

from typing import Any

import torch
from torch._ops import OpOverload
from torch.fx import Graph, Node

aten = torch.ops.aten
GATHERS = (aten.index_select.default, aten.index.Tensor, aten.gather.default)
# These only reshape, provided that they keep the number of elements.
RESHAPES: tuple[Any, ...] = (
    aten.view,
    aten._unsafe_view,
    aten.squeeze,
    aten.unsqueeze,
    aten.expand,
    aten.slice,
    aten.select,
)
RESHAPES += (aten.detach, aten.alias, aten.transpose, aten.sum, aten.slice_backward, aten.select_backward)
WORTH_STORING = 8  # operations behind a small value that has several readers


def merge_reshapes(graph: Graph) -> None:
    """Turns each run of squeezes, unsqueezes and the like into one reshape, or none.

    With one state, most of a graph is such operations, and each costs the compiler as much as a real one.
    """
    origin: dict[Node, Node] = {}
    for node in list(graph.nodes):
        if not _only_reshapes(node):
            continue
        source = origin.get(node.all_input_nodes[0], node.all_input_nodes[0])
        # A sum is a copy: were it made a view, writing to it would write to its source.
        if any(map(_mutates, [source, *_readers(source), *_readers(node)])):
            continue
        if (shape := node.meta["val"].shape) == source.meta["val"].shape:
            node.replace_all_uses_with(source)
        else:
            origin[node] = source
            node.target, node.args, node.kwargs = aten.reshape.default, (source, list(shape)), {}
    graph.eliminate_dead_code()


def _only_reshapes(node: Node) -> bool:
    if getattr(node.target, "overloadpacket", None) not in RESHAPES or not _size(node):
        return False
    source = node.all_input_nodes[0]
    if _size(source) != _size(node) or node.meta["val"].dtype != source.meta["val"].dtype:
        return False
    # A transpose keeps the order of the elements if it moves only axes of length 1.
    shape: Any = source.meta["val"].shape
    if node.target is aten.transpose.int:
        axes: Any = node.args[1:]
        first, last = sorted(axis % len(shape) for axis in axes)
        return sum(length > 1 for length in shape[first : last + 1]) <= 1
    return True


def mark_stores(graph: Graph) -> None:
    """Says which values to compute once and store.

    Left alone, Inductor repeats a gather for each of its readers, and a broadcast value for each element
    that it is broadcast to, while it stores values of a whole path's size that are cheaper to recompute.
    """
    from torch._inductor.inductor_prims import force_stride_order  # Slow to import, so only when compiling.

    largest = max(map(_size, graph.nodes))
    work: dict[Node, int] = {}
    for node in list(graph.nodes):
        if not isinstance(node.target, OpOverload) or not _size(node):
            continue
        value, is_pointwise = node.meta["val"], torch.Tag.pointwise in node.target.tags
        behind: int = sum(work.get(source, 0) for source in node.all_input_nodes)
        work[node] = behind if node.target.is_view else (behind + 1) * is_pointwise
        readers = _readers(node)
        if node.target.is_view or any(_mutates(other) for other in [node, *readers]):
            continue
        is_broadcast = any(_size(reader) > _size(node) for reader in readers)
        is_shared = len(readers) > 1 and work[node] >= WORTH_STORING and 2 * _size(node) < largest
        is_gathered = any(reader.target in GATHERS for reader in readers)
        if node.target in GATHERS or (
            is_pointwise and value.is_floating_point() and (is_broadcast or is_shared or is_gathered)
        ):
            with graph.inserting_after(node):
                strides = torch.empty(value.shape, device="meta").stride()
                stored = graph.call_function(force_stride_order, (node, strides))
            stored.meta = node.meta
            node.replace_all_uses_with(stored)
            stored.replace_input_with(stored, node)


def _size(node: Node) -> int:
    value: Any = node.meta.get("val")
    return value.numel() if isinstance(value, torch.Tensor) else 0


def _readers(node: Node) -> list[Node]:
    """The operations that use a value, directly or through views of it."""
    readers = []
    for user in node.users:
        readers += _readers(user) if isinstance(user.target, OpOverload) and user.target.is_view else [user]
    return readers


def _mutates(node: Node) -> bool:
    return isinstance(node.target, OpOverload) and node.target._schema.is_mutable
