"""The model at one node: how the state arrives there, and what is read. Every kernel starts from this."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.recurrence import Total
from torchlsdem.engine.tracing import with_gradient_of
from torchlsdem.model.dynamics import Named
from torchlsdem.model.equation import Equation
from torchlsdem.model.sites import Evaluator, Sites, Values
from torchlsdem.paths.gaussian import Information
from torchlsdem.paths.readings import Measurement, Readings
from torchlsdem.paths.schemes import Scheme, Step

Kernels = TypeVar("Kernels")


class NodeData(NamedTuple):
    """What is fixed at some nodes. Tensors are [1, row, lane, ...]."""

    real: Tensor  # False for padding
    first: Tensor  # whether it starts a subject
    length: Tensor  # [..., 1]: of the step that leads to it, and harmless where there is none
    steps: Sites  # of that step
    readings: Readings | None
    starts: Sites  # of the lane's subject's first state
    start: Tensor | None  # that state, if it is given


class Given(NamedTuple):
    """All that a kernel needs of some nodes, but for the states."""

    theta: Tensor  # [chain, 1, 1, coordinate]
    effects: Tensor | None  # [chain, 1, lane, effect]
    daytime: Tensor | None  # [chain, row, lane, 1], where nights are estimated
    data: NodeData


@dataclass(frozen=True, eq=False)
class Law:
    """It holds no data, so its kernels serve every grid and resolution of a fit."""

    evaluator: Evaluator
    scheme: Scheme
    engine: Engine
    _built: dict[Any, Any] = field(default_factory=dict, init=False)

    def kernels(self, kind: Callable[["Law"], Kernels]) -> Kernels:
        """The one result of `kind(self)`, which holds kernels, so that each is compiled once."""
        if kind not in self._built:
            self._built[kind] = kind(self)
        return self._built[kind]  # type: ignore[no-any-return]

    def at(self, given: Given) -> "Node":
        return Node(self, given)

    def log_prior(self, theta: Tensor) -> Tensor:
        return self.evaluator.space.log_prior_inside(theta[:, 0, 0])[:, None, None]

    def log_paths(self, given: Given, before: Tensor, x: Tensor) -> Total:
        node = self.at(given)
        return Total(node.masked(node.steered(before, lambda step: node.log_arrival(step, x))))

    def log_readings(self, given: Given, x: Tensor) -> Total:
        return Total(self.at(given).log_readings(x))

    def drift(self, given: Given, x: Tensor) -> Tensor:
        return self.at(given).equation.drift(x)

    def drift_evidence(self, given: Given, x: Tensor) -> tuple[Tensor, Tensor]:
        """The drift, and the precision with which one step from x would tell each of its components."""
        node = self.at(given)
        precision = given.data.length.square() / algebra.diagonal(node.step(x).covariance)
        return node.equation.drift(x), torch.where(given.data.real[..., None], precision, 0)

    def mixing_law(self, given: Given, x: Tensor) -> tuple[Tensor, Tensor]:
        node = self.at(given)
        return node.measurement.mixing_law(node.readings, x)

    def settled(self, given: Given, is_known: Tensor, known: Tensor, x: Tensor) -> Tensor:
        intercept, states = self.at(given).measurement.intercept, list(known.unbind(-1))
        for indicator, exact in self.scheme.problem.exact.items():
            if exact.floats:
                states[exact.factor] = states[exact.factor] - intercept[..., 0, indicator] / exact.loading
        return torch.where(is_known, torch.stack(torch.broadcast_tensors(*states), -1), x)


@dataclass(frozen=True)
class Partial:
    """A law's kernel, with a gradient in some coordinates of θ only, which is less work."""

    kernel: Callable[..., Total]
    positions: frozenset[int]

    def __call__(self, given: Given, *states: Tensor) -> Total:
        theta = given.theta
        is_wanted = torch.tensor([k in self.positions for k in range(theta.shape[-1])], device=theta.device)
        return self.kernel(given._replace(theta=torch.where(is_wanted, theta, theta.detach())), *states)


class Node:
    def __init__(self, law: Law, given: Given) -> None:
        self.scheme, self.evaluator, self.given, self.data = law.scheme, law.evaluator, given, given.data
        self.domain = law.evaluator.domain

    @cached_property
    def values(self) -> Values:
        return self.evaluator(self.given.theta[:, 0, 0], self.given.effects)

    @cached_property
    def equation(self) -> Equation:
        equation, daytime = self.values.equation(self.data.steps), self.given.daytime
        return (
            equation if daytime is None else replace(equation, inputs=equation.inputs | {"daytime": daytime})
        )

    @property
    def readings(self) -> Readings:
        assert self.data.readings is not None
        return self.data.readings

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement.build(self.values, self.readings.sites)

    @cached_property
    def initial(self) -> tuple[Tensor, Tensor]:
        """The mean and covariance of a first state."""
        sites, start = self.data.starts, self.data.start
        if start is not None:  # Any law that is free of the parameters will do.
            return start, algebra.identity(start)
        if self.evaluator.problem.model.initial == "stationary":
            return self.evaluator.dynamics.stationary(Named(self.values.equation(sites).parameters))
        return self.values.at(sites, "initial_mean"), self.values.at(sites, "initial_var")

    def step(self, before: Tensor) -> Step:
        """For a node that is not a subject's first."""
        return self.scheme.transition(self.equation, before, self.data.length)

    def arrival(self, before: Tensor) -> Step:
        return self.or_initial(self.step(before))

    def steered(self, before: Tensor, log_density: Callable[[Step], Tensor]) -> Tensor:
        """A function of the arrival, with its gradient from the scheme's guide if there is one."""
        value = log_density(self.arrival(before))
        guide = (
            self.scheme.guide(self.equation, before, self.data.length) if torch.is_grad_enabled() else None
        )
        return value if guide is None else with_gradient_of(log_density(self.or_initial(guide)), value)

    def or_initial(self, step: Step) -> Step:
        first, (mean, covariance) = self.data.first[..., None], self.initial
        return Step(
            torch.where(first, mean, step.mean),
            torch.where(first[..., None], 0, step.slope),
            torch.where(first[..., None], covariance, step.covariance),
        )

    def log_arrival(self, step: Step, x: Tensor, normalized: bool = True) -> Tensor:
        """The normalizer can be left out of a ratio in which it would cancel."""
        if normalized:
            return self.domain.confine(algebra.normal_log_density(x - step.mean, step.root), x)
        miss = x - step.mean
        return self.domain.confine(
            -0.5 * algebra.total(miss * algebra.matvec(algebra.invert(step.covariance), miss)), x
        )

    def log_readings(self, x: Tensor) -> Tensor:
        return self.measurement.log_density(self.readings, x)

    def readings_about(self, base: Tensor) -> Information:
        return self.measurement.stand_in(self.readings, base)

    def masked(self, log_density: Tensor) -> Tensor:
        return torch.where(self.data.real, log_density, 0)
