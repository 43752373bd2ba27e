"""Parameters at places: coefficients, covariates and random effects, put together."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.model import algebra, covariance
from torchlsdem.model.dynamics import Dynamics
from torchlsdem.model.equation import Domain, Equation
from torchlsdem.model.nights import given_daytime
from torchlsdem.model.problem import Problem
from torchlsdem.model.space import Space


@dataclass(frozen=True)
class Sites:
    """Places at which parameters are needed, laid out as [position, cell]. A cell has one subject."""

    subject: Tensor  # [cell]
    designs: dict[str, Tensor]  # [term, position or 1, cell], for the parameters that have a formula
    inputs: dict[str, Tensor]  # [1, position or 1, cell, 1]


class Evaluator:
    """Turns θ and the subjects' effects into parameter values, on one device and in one precision."""

    def __init__(self, problem: Problem, device: torch.device, dtype: torch.dtype) -> None:
        self.problem, self.device, self.dtype = problem, device, dtype
        self.space = Space(problem, device)
        self.dynamics: Dynamics = copy.deepcopy(problem.dynamics).to(device, dtype).requires_grad_(False)
        ends = (problem.lower, problem.upper, problem.scales.centre)
        bounded = bool(problem.lower.isfinite().any() or problem.upper.isfinite().any())
        lower, upper, safe = (end.to(device, dtype) for end in ends)
        self.domain = Domain(lower, upper, safe, bounded)
        self.placements = {}  # [effect, entry]: where each effect lands in a parameter
        for name in problem.model.random:
            entries = range(len(problem.blocks[name].constants))
            hits = [[(e.parameter, e.entry) == (name, entry) for entry in entries] for e in problem.effects]
            self.placements[name] = self.tensor(np.array(hits, dtype=float))

    def tensor(self, array: np.ndarray) -> Tensor:
        dtype = self.dtype if array.dtype.kind == "f" else None
        return torch.tensor(np.ascontiguousarray(array), dtype=dtype, device=self.device)

    def names(self, *parts: str) -> list[str]:
        blocks = self.problem.blocks.items()
        return [name for name, block in blocks if block.declaration.part in parts and "." not in name]

    def sites(
        self, parts: Iterable[str], held: pd.DataFrame, moving: pd.DataFrame, subject: np.ndarray
    ) -> Sites:
        """`moving` has a row for each position and cell, in that order. `held` has the same rows, or only
        the first position's where nothing but the time changes along a cell."""
        parts, cells = tuple(parts), len(subject)
        designs, columns = {}, {}
        for name in self.names(*parts):
            block = self.problem.blocks[name]
            if block.design is not None:
                matrix = block.design.matrix(moving if block.design.uses_time else held) - block.offset
                designs[name] = self.tensor(matrix.T.reshape(len(block.terms), -1, cells))
        if "dynamics" in parts:
            columns = {name: held[name] for name in self.dynamics.columns}
            columns |= {name: moving[name] for name in ("t", "hour") if name in moving}
            if self.dynamics.daytime is not None:
                columns["daytime"] = given_daytime(self.dynamics.daytime, held, moving)
        inputs = {
            name: self.tensor(np.asarray(v, float).reshape(1, -1, cells, 1)) for name, v in columns.items()
        }
        return Sites(self.tensor(subject), designs, inputs)

    def __call__(self, theta: Tensor, effects: Tensor) -> "Values":
        """`effects` is [chain, subject, effect], standard normal under the prior."""
        natural = self.space.natural(theta).to(self.dtype)
        tables = self.space.tables(natural)
        if self.problem.effects:
            effects = algebra.matvec(self.space.effects_root(tables)[:, None], effects.to(self.dtype))
        return Values(self, tables, self.space.weights(natural), effects)


@dataclass(frozen=True)
class Values:
    evaluator: Evaluator
    tables: dict[str, Tensor]  # [chain, entry, term]
    weights: dict[str, Tensor]
    deviations: Tensor  # [chain, subject, effect], on the formulas' scales

    def at(self, sites: Sites, name: str) -> Tensor:
        """[chain, position or 1, cell or 1, *the parameter's shape]."""
        problem = self.evaluator.problem
        block, table = problem.blocks[name], self.tables[name]
        if block.design is None:
            value = table.view(len(table), 1, 1, -1)
        else:
            design = sites.designs[name]
            value = (table @ design.flatten(1)).unflatten(2, design.shape[1:]).permute(0, 2, 3, 1)
        if name in self.evaluator.placements:
            by_subject = algebra.matvec(self.evaluator.placements[name].T, self.deviations)
            value = value + by_subject.index_select(1, sites.subject)[:, None]
        value = value.exp() if block.log else value
        if name not in problem.covariances:
            return value.unflatten(-1, block.declaration.shape) if len(block.declaration.shape) > 1 else value
        if value.shape[-1] == 1:
            return value[..., None]
        partials = self.tables[covariance.partials_name(name)][:, None, None, :, 0]
        return algebra.square(
            value.sqrt()[..., None] * covariance.correlation_root(partials, value.shape[-1])
        )

    def equation(self, sites: Sites) -> Equation:
        evaluator = self.evaluator
        parameters = {name: self.at(sites, name) for name in evaluator.names("dynamics")}
        return Equation(evaluator.dynamics, evaluator.domain, parameters, sites.inputs, self.weights)
