"""A traced function, run in NumPy: what its compiled loops would compute, with no compiler."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.compiler.graph import (
    DOUBLE,
    FLAG,
    FOLDS,
    SINGLE,
    Graph,
    Phase,
    Scalar,
    ancestors,
    degree,
)
from torchlsdem.engine.compiler.tracing import Tracer
from torchlsdem.engine.trees import leaves, mapped

_TYPES = {SINGLE: np.float32, DOUBLE: np.float64, FLAG: np.bool_}


def _exponent(x: np.ndarray) -> np.ndarray:
    """Of x = mantissa · 2^exponent, with √½ ≤ mantissa < √2."""
    fraction, power = np.frexp(x)
    return np.asarray(power - (fraction < 0.5**0.5))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FOLDS,
    **dict.fromkeys(("slopes", "cast"), np.asarray),
    "select": np.where,
    "two_to": np.exp2,
    "exponent": _exponent,
    "mantissa": lambda x: np.ldexp(x, -_exponent(x)),
}


class TracedFunction:
    """Its arguments and results are tensors [chain, row, lane, ...] on the CPU, in any nesting."""

    @torch.enable_grad()  # type: ignore[no-untyped-call]  # The tracer refuses `no_grad`.
    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        tracer = Tracer(Graph(has_arrays=False))
        unknowns = mapped(lambda tensor: tracer.unknown(tensor, Phase.BEFORE, True), arguments)
        self._inputs = [tracer.scalars(tensor) for tensor in leaves(unknowns)]
        self._places = {id(tensor): place for place, tensor in enumerate(leaves(arguments))}
        self._outputs = [tracer.scalars(tensor) for tensor in leaves(function(*unknowns))]
        self._results = [scalar for scalars in self._outputs for scalar in scalars.flat]

    def degree(self, arguments: Any) -> int:
        """0 if it is free of these of the tensors that it was traced on, 1 if affine in them, and else 2."""
        inputs = [self._inputs[self._places[id(tensor)]] for tensor in leaves(arguments)]
        return degree(self._results, [scalar for scalars in inputs for scalar in scalars.flat])

    def __call__(self, *arguments: Any) -> list[Tensor]:
        """The leaves of its result."""
        values: dict[Scalar, Any] = {}
        for scalars, tensor in zip(self._inputs, leaves(arguments), strict=True):
            entries = np.moveaxis(tensor.reshape(*tensor.shape[:3], -1).numpy(), 3, 0)
            values.update(zip(scalars.flat, entries, strict=True))
        nodes = ancestors(self._results)
        uses = Counter([*self._results, *(argument for node in nodes for argument in node.needs)])
        with np.errstate(all="ignore"):
            for node in nodes:
                values[node] = np.asarray(_value(node, values), _TYPES[node.kind])
                for argument in node.needs:  # A network's graph would not fit in memory whole.
                    uses[argument] -= 1
                    if not uses[argument]:
                        del values[argument]
        size = np.broadcast_shapes(*(tensor.shape[:3] for tensor in leaves(arguments)))
        return [
            torch.as_tensor(np.stack([np.broadcast_to(values[s], size) for s in scalars.flat], -1)).view(
                *size, *(scalars.shape[3:] if scalars.ndim > 2 else scalars.shape)
            )
            for scalars in self._outputs
        ]


def _value(node: Scalar, values: dict[Scalar, Any]) -> Any:
    if node.value is not None:
        return node.value
    if node.op == "unknown":
        return values[node]
    return _OPERATIONS[node.op](*(values[argument] for argument in node.needs))
