"""What the engine runs, and how it runs as batched torch.

Every tensor is [chain, row, lane, ...], with length 1 on any of those three axes along which it does not
vary. A function treats each node, which is one place on those axes, on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine.trees import filled, leaves, mapped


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


def run_batched(recurrence: Recurrence, start: Any, *arguments: Any) -> tuple[Any, Any]:
    """The carries, with a row more than the arguments have, and the results."""
    chains, rows, lanes = extent(leaves((start, arguments)))

    def whole(tensor: Tensor, rows: int = rows) -> Tensor:
        return tensor.expand(chains, rows, lanes, *tensor.shape[3:])

    def turned(tree: Any) -> Any:
        return mapped(lambda tensor: tensor.flip(1), tree) if recurrence.reverse else tree

    element, carries = recurrence.prepare(*arguments), mapped(lambda tensor: whole(tensor, 1), start)
    if leaves(start):
        solve = _odd_even if recurrence.join else _one_by_one
        carries = turned(solve(recurrence, carries, turned(element), rows))
    ends = [take_rows(carries, slice(None, -1)), take_rows(carries, slice(1, None))]
    results = recurrence.finish(*ends[:: -1 if recurrence.reverse else 1], element, *arguments)
    return carries, with_totals(results, lambda x: whole(x).sum(1, keepdim=True, dtype=torch.float64), whole)


def take_rows(tree: Any, rows: slice) -> Any:
    return mapped(lambda tensor: tensor[:, rows] if tensor.shape[1] > 1 else tensor, tree)


def _joined(trees: list[Any], join: Callable[[tuple[Tensor, ...]], Tensor]) -> Any:
    return filled(trees[0], map(join, zip(*map(leaves, trees), strict=True)))


def _one_by_one(recurrence: Recurrence, start: Any, elements: Any, rows: int) -> Any:
    carries = [start]
    for row in range(rows):
        carries.append(recurrence.advance(carries[-1], take_rows(elements, slice(row, row + 1))))
    return _joined(carries, lambda parts: torch.cat(torch.broadcast_tensors(*parts), 1))


def _odd_even(recurrence: Recurrence, start: Any, elements: Any, rows: int) -> Any:
    """Joining the elements in pairs gives every other carry, and one more step gives those between."""
    if rows == 1:
        return _one_by_one(recurrence, start, elements, 1)
    assert recurrence.join is not None
    pairs, leading = rows // 2, rows - rows // 2
    halves = (take_rows(elements, slice(first, 2 * pairs, 2)) for first in (0, 1))
    even = _odd_even(recurrence, start, recurrence.join(*halves), pairs)
    odd = recurrence.advance(take_rows(even, slice(leading)), take_rows(elements, slice(0, None, 2)))

    def woven(parts: tuple[Tensor, ...]) -> Tensor:
        both = torch.stack(torch.broadcast_tensors(parts[0][:, :leading], parts[1]), 2).flatten(1, 2)
        return torch.cat([both, parts[0][:, leading:]], 1)

    return _joined([even, odd], woven)
