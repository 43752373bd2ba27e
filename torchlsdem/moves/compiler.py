"""Compiling the hot functions.

A function is first traced to a flat graph of tensor operations, its gradients included, and that graph goes
to torch.compile. The compiler so never meets users' Python, and fuses forward and backward passes into the
same loops. Its on-disk cache is keyed by the graph, and serves any later run of the same shapes.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchlsdem.errors import InputWarning

Function = TypeVar("Function", bound=Callable[..., Any])

GATHERS = (torch.ops.aten.index_select.default, torch.ops.aten.index.Tensor, torch.ops.aten.gather.default)
OPTIONS = {
    "assert_indirect_indexing": False,  # Every index is built by the package, and in range.
    "size_asserts": False,
    "cpp.enable_loop_tail_vec": False,  # It doubles the code to compile.
    "pattern_matcher": False,  # It looks for attention and the like, and takes long to load.
}


class Compiler:
    """Wraps pure functions of tensors. They run eagerly until `enabled` is set, and again if compiling fails."""

    def __init__(self, enabled: bool = False) -> None:
        self.enabled, self.failed = enabled, False

    def __call__(self, function: Function) -> Function:
        built: list[Callable[..., Any]] = []

        def run(*arguments: Any) -> Any:
            if self.enabled and not self.failed and not built:
                try:
                    built.append(_compile(function, arguments))
                except Exception as error:  # The back end raises many kinds, and eager is always right.
                    self.failed = True
                    reason = str(error).strip().partition("\n")[0]
                    warnings.warn(
                        f"Compiling failed, so the run goes on uncompiled: just as exact, but slower. On a CPU "
                        f"it needs a C++ compiler. Set compile = false to skip the attempt. ({reason})",
                        InputWarning,
                        stacklevel=2,
                    )
            return (built[0] if built and self.enabled else function)(*arguments)

        return cast(Function, run)


def _store_reused(graph: torch.fx.Graph) -> None:
    """Marks values that should be computed once and stored.

    Inductor inlines freely. It would repeat a gather for each of its readers, and a value that is broadcast
    for every element that it is broadcast to, which makes the code several times longer and slower.
    """

    from torch._inductor.inductor_prims import force_stride_order  # Slow to import, so only when compiling.

    def size(node: Any) -> int:
        value = node.meta.get("val") if isinstance(node, torch.fx.Node) else None
        return value.numel() if isinstance(value, torch.Tensor) else 0

    def is_broadcast(node: torch.fx.Node, elements: int) -> bool:
        return any(
            size(user) > elements or (getattr(user.target, "is_view", False) and is_broadcast(user, elements))
            for user in node.users
        )

    for node in list(graph.nodes):
        if not isinstance(node.target, torch._ops.OpOverload) or node.target.is_view or not size(node):
            continue
        value, is_pointwise = node.meta["val"], torch.Tag.pointwise in node.target.tags
        if node.target._schema.is_mutable or any(_may_mutate(user) for user in node.users):
            continue
        if node.target in GATHERS or (
            is_pointwise and value.is_floating_point() and is_broadcast(node, size(node))
        ):
            with graph.inserting_after(node):
                stored = graph.call_function(
                    force_stride_order, (node, torch.empty(value.shape, device="meta").stride())
                )
            stored.meta = node.meta
            node.replace_all_uses_with(stored, lambda user, stored=stored: user is not stored)  # type: ignore[misc]


def _may_mutate(node: torch.fx.Node) -> bool:
    if not isinstance(node.target, torch._ops.OpOverload):
        return False
    return bool(node.target._schema.is_mutable or (node.target.is_view and any(map(_may_mutate, node.users))))


def _compile(function: Callable[..., Any], example: tuple[Any, ...]) -> Callable[..., Any]:
    leaves, structure = tree_flatten(example)
    results = []

    def flat(*tensors: torch.Tensor) -> list[torch.Tensor]:
        outputs, result = tree_flatten(function(*tree_unflatten(tensors, structure)))
        results.append(result)
        return [output.contiguous() for output in outputs]

    # Copies, because the tracer would take two arguments that happen to be one tensor for the same input.
    graph = make_fx(flat)(*(leaf.clone(memory_format=torch.contiguous_format) for leaf in leaves))
    graph.graph.eliminate_dead_code()
    _store_reused(graph.graph)
    graph.recompile()
    compiled = torch.compile(graph, fullgraph=True, dynamic=False, options=dict(OPTIONS))

    def run(*arguments: Any) -> Any:
        with torch.no_grad():
            outputs = compiled(*(leaf.contiguous() for leaf in tree_flatten(arguments)[0]))
        return tree_unflatten(outputs, results[0])

    run(*example)
    return run
