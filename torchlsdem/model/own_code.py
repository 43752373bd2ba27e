"""Checks on the real data that a user's own code is the equation that a fit would sample.

Nodes are batched in many ways, so a node's value must be free of the others'. And the engine compiles what a
function did to symbols on one call, which need not be what it does to numbers. No idiom is looked for: the
function is run both ways, and the results are compared.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, cast

import torch
from torch import Tensor

from torchlsdem.engine.compiler.interpreter import TracedFunction
from torchlsdem.engine.devices import placed_copy
from torchlsdem.engine.trees import leaves, mapped
from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.catalogue import own_part
from torchlsdem.model.dynamics.equation import Equation
from torchlsdem.model.dynamics.sde import Dynamics, Part
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.probes import COPIES, CPU, REACHES, Method, Probe, disagree, methods_of
from torchlsdem.model.problem import Problem

ALONE = 12  # nodes that are tried alone, beyond the notable ones


def own_parts(problem: Problem) -> dict[str, Part]:
    """Those whose code is the user's."""
    found = {"dynamics": own_part(problem.dynamics), "measurement": problem.measurement}
    return {name: part for name, part in found.items() if part is not None}


@torch.no_grad()
def check_nodes_are_separate(problem: Problem) -> None:
    for part, own in own_parts(problem).items():
        for probe, (name, method) in product(_probes(problem, part), methods_of(problem, part).items()):
            if fault := _unless_it_raises(_dependence, probe, _afresh(problem, probe, part), method):
                raise InputError(f"{type(own).__name__}.{name} {fault}")


def _dependence(probe: Probe, fresh: Probe, method: Method) -> str:
    together, again = (mapped(torch.clone, method(probe.equation, probe.x)) for _ in range(2))
    if any(map(disagree, again, together)):
        return (
            "is random, or remembers earlier calls: it gives different values for the same arguments. The "
            "noise belongs in `diffusion`, as its scale alone. Draw no random numbers, and change no "
            "argument or attribute in place."
        )
    chains, rows, lanes = size = probe.x.shape[:3]
    for place in (*range(probe.notable), *range(rows * lanes - 1, probe.notable, -rows * lanes // ALONE)):
        for alone, whole in zip(method(*fresh.node(place % chains, place)), together, strict=True):
            whole, at = _by_node(whole, size), (place % chains, *divmod(place, lanes))
            alone = _by_node(alone, COPIES)
            if disagree(whole[at], alone, whole) or disagree(alone, whole[at], whole):
                return (
                    "must treat each state on its own, but its value at one depends on the others in the "
                    "batch, whose leading axes hold chains, steps and subjects. Reduce and index over the "
                    "last axis only, as in x.sum(-1, keepdim=True). Use torch.where in place of an `if` on "
                    "any() or all(). Work out a mean or maximum of the data beforehand, as a number."
                )
    return ""


def _afresh(problem: Problem, probe: Probe, part: str) -> Probe:
    """With a copy of the part that has not been called, since one may keep what its first call saw."""
    dynamics = placed_copy(cast(Dynamics, problem.parts[part]), CPU, torch.float64)
    return probe._replace(equation=replace(probe.equation, dynamics=dynamics))


def _by_node(value: Tensor, size: tuple[int, ...]) -> Tensor:
    """A constant has no leading axes."""
    return value.expand(*size, *(value.shape[3:] if value.ndim > 2 else value.shape))


def traced(method: Method, equation: Equation, x: Tensor) -> TracedFunction:
    return TracedFunction(_of_tensors(method, equation), *_tensors(equation, x))


@torch.no_grad()
def mistraced(problem: Problem) -> str:
    """The name of a function that the engine would compile into another one. Empty if there is none."""
    for part, own in own_parts(problem).items():
        probes = list(_probes(problem, part))
        for name, method in methods_of(problem, part).items():
            functions = (_of_tensors(method, _afresh(problem, probes[0], part).equation) for _ in range(2))
            if _differs_when_traced(*functions, calls=[_tensors(each.equation, each.x) for each in probes]):
                return f"{type(own).__name__}.{name}"
    if not all(isinstance(text, str) for text in problem.defaults()["given_priors"].values()):
        space = Evaluator(problem, CPU, torch.float64).space

        def log_prior(theta: Tensor) -> Tensor:
            return space.log_prior_inside(theta[:, 0, 0])[:, None, None]

        if _differs_when_traced(
            log_prior, log_prior, calls=[(probe.theta[:, None, None],) for probe in _probes(problem)]
        ):
            return "a prior's log_prob"
    return ""


def _differs_when_traced(
    function: Callable[..., Any], twin: Callable[..., Any], *, calls: list[tuple[Any, ...]]
) -> bool:
    """The `twin` is traced. What cannot be traced at all is not compiled either, and so is safe."""

    def differs(arguments: tuple[Any, ...]) -> bool:
        pairs = zip(compiled(*arguments), leaves(function(*arguments)), strict=True)
        return any(disagree(found, _by_node(right, found.shape[:3])) for found, right in pairs)

    compiled = _unless_it_raises(TracedFunction, twin, *calls[0])
    return compiled is not None and any(_unless_it_raises(differs, arguments) for arguments in calls)


def _tensors(equation: Equation, x: Tensor) -> tuple[Any, ...]:
    return x, equation.parameters, equation.inputs, mapped(lambda w: w[:, None, None], equation.weights)


def _of_tensors(method: Method, equation: Equation) -> Callable[..., tuple[Tensor, ...]]:
    def function(x: Tensor, parameters: Any, inputs: Any, weights: Any) -> tuple[Tensor, ...]:
        weights = mapped(lambda w: w[:, 0, 0], weights)
        return method(replace(equation, parameters=parameters, inputs=inputs, weights=weights), x)

    return function


def _probes(problem: Problem, part: str = "dynamics") -> Iterator[Probe]:
    evaluator = Evaluator(problem, CPU, torch.float64)
    return (Probe.of(evaluator, reach, part=part) for reach in REACHES)


def _unless_it_raises(function: Callable[..., Any], *arguments: Any) -> Any:
    """Users' code can fail in any way on a traced tensor, or at a state far from their data."""
    with suppress(Exception):
        return function(*arguments)
    return None
