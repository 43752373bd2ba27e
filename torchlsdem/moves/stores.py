"""Which values a compiled graph should compute once and store.

Left alone, Inductor repeats a gather for each of its readers and a broadcast value for each element that it
is broadcast to, while it stores many values of a whole path's size that are cheaper to recompute. Turning
both habits round makes the hot functions about twice as fast.
"""

from typing import Any

import torch
from torch._ops import OpOverload
from torch.fx import Graph, Node

GATHERS = (torch.ops.aten.index_select.default, torch.ops.aten.index.Tensor, torch.ops.aten.gather.default)
WORTH_STORING = 8  # operations behind a small value that has several readers


def mark_stores(graph: Graph) -> None:
    from torch._inductor.inductor_prims import force_stride_order  # Slow to import, so only when compiling.

    largest, work = max(map(_size, graph.nodes)), {}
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
