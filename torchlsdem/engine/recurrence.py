"""What the engine runs.

Every tensor is [chain, row, lane, ...], with length 1 on any of those three axes along which it does not
vary. A function treats each node, which is one place on those axes, on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchlsdem.engine.trees import mapped


class Total(NamedTuple):
    """A result that is wanted only as its sum along each lane. It comes back as [chain, 1, lane, ...], in
    float64, and without this wrapper."""

    terms: Tensor


@dataclass(frozen=True)
class Recurrence:
    """At each row, in order:

        element = prepare(*arguments)
        after   = advance(before, element)
        results = finish(before, after, element, *arguments)

    `join(first, second)` gives the one element that advances as those two do in turn. With it, batched torch
    needs a number of operations that is logarithmic in the rows. Without it, it visits them one by one.
    """

    prepare: Callable[..., Any]
    advance: Callable[[Any, Any], Any]
    finish: Callable[..., Any]
    join: Callable[[Any, Any], Any] | None = None
    reverse: bool = False  # whether it runs from the last row to the first

    @classmethod
    def of_map(cls, function: Callable[..., Any]) -> "Recurrence":
        return cls(lambda *_: (), lambda *_: (), lambda *arguments: function(*arguments[3:]))


def extent(tensors: list[Tensor]) -> tuple[int, int, int]:
    chains, rows, lanes = (max(tensor.shape[axis] for tensor in tensors) for axis in range(3))
    return chains, rows, lanes


def with_totals(tree: Any, total: Callable[[Tensor], Any], other: Callable[[Tensor], Any]) -> Any:
    """Results are a tensor, a Total, or a tuple that holds those and trees of tensors."""
    if isinstance(tree, Total):
        return total(tree.terms)
    if type(tree) is tuple:
        return tuple(with_totals(part, total, other) for part in tree)
    return mapped(other, tree)


def take_rows(tree: Any, rows: slice) -> Any:
    return mapped(lambda tensor: tensor[:, rows] if tensor.shape[1] > 1 else tensor, tree)
