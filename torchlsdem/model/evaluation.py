"""Parameters at places: coefficients, covariates and random effects, put together."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.devices import placed_copy
from torchlsdem.engine.padding import lanes_adjacent
from torchlsdem.model.dynamics.equation import Domain, Equation
from torchlsdem.model.dynamics.sde import Dynamics
from torchlsdem.model.own_measurement import PREFIX
from torchlsdem.model.parameters import covariance
from torchlsdem.model.problem import Problem
from torchlsdem.model.space import ParameterSpace


class DesignPoints(NamedTuple):
    """Design points: places at which parameters are needed. There is one row if all rows are alike."""

    designs: dict[str, Tensor]  # [1, row, lane, ..., term], for the parameters that have a formula
    inputs: dict[str, Tensor]  # [1, row, lane, 1]


class Clusters(NamedTuple):
    """A measurement model of several factors in which each indicator loads on only one."""

    loadings: Tensor  # [indicator]: the place of its own in the flattened matrix
    factors: Tensor  # [indicator]
    members: Tensor  # [factor, most]: its indicators, padded with their count

    @classmethod
    def of(cls, pattern: np.ndarray, tensor: Callable[[np.ndarray], Tensor]) -> "Clusters | None":
        if pattern.shape[1] == 1 or (pattern.sum(1) > 1).any():
            return None
        members = np.sort(np.where(pattern.T, np.arange(len(pattern)), len(pattern)))[
            :, : pattern.sum(0).max()
        ]
        return cls(tensor(np.flatnonzero(pattern)), tensor(pattern.argmax(1)), tensor(members))

    def totals(self, values: Tensor) -> Tensor:
        """From [..., indicator] to [..., factor]."""
        grouped = torch.nn.functional.pad(values, (0, 1)).index_select(-1, self.members.flatten())
        return algebra.total(grouped.unflatten(-1, self.members.shape))


class Evaluator:
    """Turns θ and the subjects' effects into parameter values, on one device and in one precision."""

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        self.problem, self.device, self.dtype = problem, device, dtype
        self.space = ParameterSpace(problem, device)
        self.dynamics: Dynamics = placed_copy(problem.dynamics, device, dtype)
        self.measurement = (
            None if problem.measurement is None else placed_copy(problem.measurement, device, dtype)
        )
        ends = (problem.lower, problem.upper, problem.scales.centre, problem.scales.spread)
        bounded = bool(problem.lower.isfinite().any() or problem.upper.isfinite().any())
        lower, upper, safe, spread = (end.to(device, dtype) for end in ends)
        self.domain = Domain(lower, upper, safe, spread, bounded)
        # By parameter and slope, [effect, entry]: where each effect lands.
        self.placements: dict[str, dict[int | None, Tensor]] = {}
        for name, slope in dict.fromkeys((effect.parameter, effect.slope) for effect in problem.effects):
            hits = np.zeros((len(problem.effects), len(problem.parameters[name].constants)))
            for position, effect in enumerate(problem.effects):
                if (effect.parameter, effect.slope) == (name, slope):
                    hits[position, effect.entry] = 1
            self.placements.setdefault(name, {})[slope] = self.tensor(hits)
        declarations = [parameter.declaration for parameter in problem.parameters.values()]
        self.logged = {each.name: self.tensor(np.array(each.logged)) for each in declarations if each.logged}
        self.clusters = Clusters.of(problem.structure.pattern, self.tensor)

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = self.dtype if array.dtype.kind == "f" else None
        return torch.tensor(np.ascontiguousarray(array), dtype=dtype, device=self.device)

    def names(self, *parts: str) -> list[str]:
        parameters = self.problem.parameters.items()
        return [
            name for name, parameter in parameters if parameter.declaration.part in parts and "." not in name
        ]

    def by_node(self, array: np.ndarray) -> Tensor:
        """From [row, lane, ...] to a kernel's argument."""
        return lanes_adjacent(self.tensor(array)[None])

    def design_points(
        self, parts: Iterable[str], frame: pd.DataFrame, shape: tuple[int, ...] | None = None
    ) -> DesignPoints:
        """`frame` has a line for each place in `shape`, which is (row, lane, ...) or by default one row."""
        parts, designs, columns = tuple(parts), {}, {}
        for name in self.names(*parts):
            parameter = self.problem.parameters[name]
            if parameter.design is not None:
                designs[name] = parameter.design.matrix(frame) - parameter.offset
        if "dynamics" in parts:
            columns = {name: frame[name] for name in (*self.dynamics.columns, "t", "hour") if name in frame}
            columns |= self.problem.input.at(frame)
        if "measurement" in parts and self.measurement is not None:
            columns |= {
                name: frame[name] for name in (*self.measurement.columns, "t", "hour") if name in frame
            }

        def placed(values: np.ndarray) -> Tensor:
            values = np.asarray(values, float).reshape(*(shape or (1, len(frame))), -1)
            return self.by_node(values[:1] if (values == values[:1]).all() else values)

        return DesignPoints(*({name: placed(v) for name, v in table.items()} for table in (designs, columns)))

    def __call__(self, theta: Tensor, effects: Tensor | None = None) -> "Values":
        """`effects` is [chain, row or 1, lane, effect], standard normal under the prior. None is zero."""
        natural = self.space.natural(theta).to(self.dtype)
        tables, deviations = self.space.tables(natural), None
        if self.problem.effects and effects is not None:
            deviations = self.space.spread(tables, 2).deviations(effects.to(self.dtype))
        return Values(self, tables, self.space.weights(natural), deviations)


@dataclass(frozen=True)
class Values:
    evaluator: Evaluator
    tables: dict[str, Tensor]  # [chain, entry, term]
    weights: dict[str, Tensor]
    deviations: Tensor | None  # [chain, row or 1, lane, effect], on the formulas' scales

    def at(self, design_points: DesignPoints, name: str, axes: int = 2) -> Tensor:
        """[chain, the points' `axes`, *the parameter's shape], with length 1 where it does not vary."""
        problem = self.evaluator.problem
        parameter, table = problem.parameters[name], self.tables[name]
        if parameter.design is None:
            value = table.view(len(table), *[1] * axes, -1)
        else:
            design = design_points.designs[name]
            value = (table @ design.movedim(-1, 1).flatten(2)).unflatten(2, design.shape[1:-1]).movedim(1, -1)
        if self.deviations is not None:
            for slope, placement in self.evaluator.placements.get(name, {}).items():
                own = algebra.matvec(placement.T, self.deviations)
                own = own.view(*own.shape[:3], *[1] * (axes - 2), -1)
                if slope is not None:  # On the term as it stands, so that a plain effect is at its zero.
                    own = own * (
                        design_points.designs[name][..., slope, None] + float(parameter.offset[slope])
                    )
                value = value + own
        value = value.exp() if parameter.log else value
        if (logged := self.evaluator.logged.get(name)) is not None:
            value = value.index_copy(-1, logged, value.index_select(-1, logged).exp())
        if name not in problem.covariances:
            return (
                value.unflatten(-1, parameter.declaration.shape)
                if len(parameter.declaration.shape) > 1
                else value
            )
        if value.shape[-1] == 1:
            return value[..., None]
        partials = self.tables[covariance.partials_name(name)][:, None, None, :, 0]
        root = covariance.correlation_root(partials, value.shape[-1])
        return algebra.square(algebra.sqrt_or_zero(value)[..., None] * root)

    def slopes(self, design_points: DesignPoints, name: str, effects: Tensor) -> Tensor:
        """[1, row, lane, entry, effect]: the slopes in these deviations, of a parameter not in `log`."""
        parameter = self.evaluator.problem.parameters[name]
        total = self.evaluator.domain.safe.new_zeros(1, 1, 1, len(parameter.constants), len(effects))
        for slope, placement in self.evaluator.placements.get(name, {}).items():
            own = placement.index_select(0, effects).T
            if slope is not None:
                own = own * (
                    design_points.designs[name][..., slope, None, None] + float(parameter.offset[slope])
                )
            total = total + own
        return total

    def equation(self, design_points: DesignPoints, part: str = "dynamics") -> Equation:
        """The `part` may also be "measurement", where that is the user's own."""
        evaluator, weights, own = self.evaluator, self.weights, self.evaluator.dynamics
        names = evaluator.names(part)
        if evaluator.measurement is not None and part == "dynamics":
            weights = {name: each for name, each in weights.items() if not name.startswith(PREFIX)}
        elif evaluator.measurement is not None:
            weights = {k.removeprefix(PREFIX): each for k, each in weights.items() if k.startswith(PREFIX)}
            own, names = cast(Dynamics, evaluator.measurement), list(evaluator.measurement.declared())
        parameters = {name: self.at(design_points, name) for name in names}
        return Equation(own, evaluator.domain, parameters, design_points.inputs, weights)
