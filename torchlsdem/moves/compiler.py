"""Compiling the hot functions.

A function is first traced to a flat graph of tensor operations, its gradients included, and that graph goes
to torch.compile. The compiler so never meets users' Python, and fuses forward and backward passes into the
same loops. Its on-disk cache is keyed by the graph, and serves any later run of the same shapes.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchlsdem.errors import InputWarning
from torchlsdem.moves.graphs import mark_stores, merge_reshapes

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {
    "assert_indirect_indexing": False,  # Every index is built by the package, and in range.
    "size_asserts": False,
    # `mark_stores` says what to store. The rest is cheaper to recompute than to send through memory.
    "realize_reads_threshold": 30,
    "realize_acc_reads_threshold": 30,
    "realize_opcount_threshold": 100,
    "unroll_reductions_threshold": 5,
    "cpp.enable_loop_tail_vec": False,  # It doubles the code to compile.
    "pattern_matcher": False,  # It looks for attention and the like, and takes long to load.
}


class Compiler:
    """Wraps pure functions of tensors. They run eagerly unless `enabled` is set and compiling works."""

    def __init__(self, enabled: bool = False) -> None:
        self.enabled, self.failed = enabled, False
        self.announce: Callable[[], None] = lambda: None  # called before the first function is compiled
        self.seconds = 0.0  # spent on compiling

    def __call__(self, function: Function) -> Function:
        built: list[Callable[..., Any]] = []

        def run(*arguments: Any) -> Any:
            if self.enabled and not self.failed and not built:
                began = time.perf_counter()
                if not self.seconds:
                    self.announce()
                try:
                    built.append(_compile(function, arguments))
                except Exception as error:  # The back end raises many kinds, and eager is always right.
                    self.failed = True
                    reason = str(error).strip().partition("\n")[0]
                    warnings.warn(
                        "Compiling failed, so the run goes on uncompiled: just as exact, but slower. On a "
                        f"CPU it needs a C++ compiler. Set compile = false to skip the attempt. ({reason})",
                        InputWarning,
                        stacklevel=2,
                    )
                self.seconds += time.perf_counter() - began
            return (built[0] if built and self.enabled else function)(*arguments)

        return cast(Function, run)


def _compile(function: Callable[..., Any], example: tuple[Any, ...]) -> Callable[..., Any]:
    leaves, structure = tree_flatten(example)
    results = []

    def flat(*tensors: torch.Tensor) -> list[torch.Tensor]:
        outputs, result = tree_flatten(function(*tree_unflatten(tensors, structure)))
        results.append(result)
        return [output.contiguous() for output in outputs]

    function(*example)  # Fills any cached constants, so that the graph is the same whatever ran before.
    # Copies, because the tracer would take two arguments that happen to be one tensor for the same input.
    graph = make_fx(flat)(*(leaf.clone(memory_format=torch.contiguous_format) for leaf in leaves))
    graph.graph.eliminate_dead_code()
    merge_reshapes(graph.graph)
    mark_stores(graph.graph)
    graph.recompile()
    compiled = torch.compile(graph, fullgraph=True, dynamic=False, options=dict(OPTIONS))

    def run(*arguments: Any) -> Any:
        inputs: dict[int, torch.Tensor] = {}
        for leaf in tree_flatten(arguments)[0]:
            # One tensor in two places would make torch compile the function again.
            leaf = (leaf.clone() if id(leaf) in inputs else leaf).contiguous()
            inputs[id(leaf)] = leaf
        with torch.no_grad():
            outputs = compiled(*inputs.values())
        return tree_unflatten(outputs, results[0])

    # The back end warns of its own use of old functions, which is no concern of our users.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        run(*example)
    return run
