"""Kernels as batched tensor operations, which run on any device and take any function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlsdem.engine.backends.backend import Backend, FallBack, Runner
from torchlsdem.engine.recurrence import Recurrence, extent, take_rows, with_totals
from torchlsdem.engine.trees import filled, leaves, mapped

Plain = Callable[[list[Tensor]], list[Tensor]]  # a kernel as plain torch, from leaves to leaves


class Batched(Backend):
    name = "torch"

    def runner(self, recurrence: Recurrence, fall_back: FallBack) -> Runner:
        return lambda start, arguments, _: run_batched(recurrence, start, *arguments)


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


def plain_gradients(
    plain: Plain, tensors: list[Tensor], wanted: list[int], given: Sequence[Tensor | None]
) -> Sequence[Tensor]:
    """For the `wanted` ones among the tensors, from those that are `given` for the results."""
    tensors = [tensor.detach().requires_grad_(k in wanted) for k, tensor in enumerate(tensors)]
    sources = [tensors[k] for k in wanted]
    with torch.enable_grad():  # type: ignore[no-untyped-call]
        pairs = zip(plain(tensors), given, strict=True)
    if not (seeded := [(x, seed) for x, seed in pairs if seed is not None and x.requires_grad]):
        return [torch.zeros_like(source) for source in sources]
    results, seeds = zip(*seeded, strict=True)
    return torch.autograd.grad(results, sources, seeds, materialize_grads=True)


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
