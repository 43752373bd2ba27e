"""Which weights belong to a network's last layer, and the others held at given values.

Layers are told from how the code uses them, and not from their names or order. A weight is *hidden* if what
it computes from the state is later multiplied by another matrix of weights.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from torchlsdem.model.own_measurement import PREFIX
from torchlsdem.model.probes import methods_of, typical
from torchlsdem.model.problem import Problem

PRODUCTS = {"MmBackward0", "BmmBackward0", "AddmmBackward0", "BaddbmmBackward0", "MvBackward0"}
STATE = ""  # its name among the weights'


def hidden_weights(problem: Problem) -> set[str]:
    hidden: set[str] = set()
    for part, prefix in (("dynamics", ""), ("measurement", PREFIX))[: 1 + (problem.measurement is not None)]:
        equation, x = typical(problem, part)
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            leaves = {name: w.clone().requires_grad_() for name, w in {**equation.weights, STATE: x}.items()}
            traced = replace(equation, weights={name: leaves[name] for name in equation.weights})
            results = [
                y for method in methods_of(problem, part).values() for y in method(traced, leaves[STATE])
            ]
        names = {id(tensor): name for name, tensor in leaves.items()}
        for factors in _products([y.grad_fn for y in results], names):
            for signal, layer in (factors, factors[::-1]):
                if STATE in signal and layer and STATE not in layer:
                    hidden |= {prefix + name for name in signal - {STATE}}
    return hidden


def _products(ends: list[Any], names: dict[int, str]) -> Iterator[list[set[str]]]:
    """For each matrix product in autograd's graph, the leaves on which each of its two factors depends."""
    leaves: dict[Any, set[str]] = {None: set()}
    pending = list(ends)
    while pending:
        if (node := pending.pop()) in leaves:
            continue
        before = [each for each, _ in node.next_functions]
        if unseen := [each for each in before if each not in leaves]:
            pending += [node, *unseen]
            continue
        own = {names[id(node.variable)]} if id(getattr(node, "variable", None)) in names else set()
        leaves[node] = own.union(*(leaves[each] for each in before))
        if node.name() in PRODUCTS:
            yield [leaves[each] for each in before[-2:]]
