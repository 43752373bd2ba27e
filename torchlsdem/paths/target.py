"""The posterior on one grid: the data as tensors, and the densities that every move shares.

A path is [chain, position, knot, q]. Position 0 is the knot itself, and position j the state after j
steps of its cell. Past a cell's last step the path repeats the next knot (in an empty cell, its own), so
padding is always a valid state and its increments are zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.dynamics import Named
from torchlsdem.model.equation import Equation, pick
from torchlsdem.model.sites import Evaluator, Values
from torchlsdem.paths.belief import KnotLaw
from torchlsdem.paths.cells import Cells
from torchlsdem.paths.grid import Grid
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.readings import Measurement, Readings
from torchlsdem.paths.shard import ALONE, Shard
from torchlsdem.paths.windows import Windows


class State(NamedTuple):
    theta: Tensor  # [chain, coordinate], float64
    effects: Tensor  # [chain, subject, effect], float64: standard normal under the prior
    path: Tensor
    nights: Tensor  # [chain, subject, day, 2], float64: estimated nights. Without them there are no days

    @property
    def knots(self) -> Tensor:
        """[chain, 1, knot, q]."""
        return self.path[:, :1]


class Target:
    """Whatever is given per knot has a position axis of length 1, so that it broadcasts against paths."""

    def __init__(self, evaluator: Evaluator, grid: Grid, shard: Shard = ALONE, bent: bool = False) -> None:
        self.evaluator, self.grid, self.shard = evaluator, grid, shard
        self.bent = bent  # whether the surrogate's bridges allow for the drift, which costs a little more
        self.problem, self.space, self.domain = evaluator.problem, evaluator.space, evaluator.domain
        problem, tensor = self.problem, evaluator.tensor
        self.cells = Cells.build(grid, tensor)
        self.first = tensor(grid.first)
        subject = grid.subject - grid.subject[0]
        self.subjects = int(subject[-1]) + 1

        self.windows = Windows.build(problem.calendar, grid, self.space) if problem.calendar else None

        held = problem.frame(grid.row, grid.time)
        moving = problem.frame(np.tile(grid.row, grid.positions), grid.times().ravel())
        self.step_sites = evaluator.sites(["dynamics"], held, moving, subject)
        self.first_sites = evaluator.sites(["initial"], held, held, subject)
        rows, is_row = np.where(grid.readings < 0, grid.row, grid.readings), grid.readings[..., None] >= 0
        read = problem.frame(rows.ravel())
        self.reading_sites = evaluator.sites(["measurement"], read, read, subject)
        seen = problem.measured[rows] & is_row
        y = np.where(
            seen, (problem.y[None] if problem.replicates is None else problem.replicates)[:, rows], 0.0
        )
        self.readings = Readings(tensor(y.swapaxes(2, 3)), tensor(seen[None].swapaxes(2, 3).astype(float)))

        known = np.fmax.reduce(np.where(is_row, problem.known[rows], np.nan), axis=0)
        self.known = tensor(~np.isnan(known) | grid.spare[:, None])  # [knot, q]: states that never move
        self.given = tensor(np.where(np.isnan(known), problem.scales.centre.numpy(), known))

    def given_parameters(self, state: State) -> "Conditional":
        return Conditional(self, self.evaluator(state.theta, state.effects), state.nights)

    def log_prior(self, theta: Tensor) -> Tensor:
        """This rank's share of θ's, so that a sum over the ranks counts the prior once."""
        log_prior = self.space.log_prior(theta)
        return log_prior if self.shard.ranks == 1 else log_prior / self.shard.ranks

    def log_joint(self, state: State) -> Tensor:
        """[chain]: of the data, the paths and the parameters. It is this rank's share of the whole."""
        log_density = self.given_parameters(state).log_density(state.path).sum((1, 2), dtype=torch.float64)
        if self.windows:
            log_density = log_density + self.windows.log_prior(state.theta, state.nights)
        return log_density + self.log_prior(state.theta) - 0.5 * state.effects.square().sum((1, 2))

    def new_subjects(self, theta: Tensor, rng: Randomness, shrink: float = 1.0) -> State:
        """Effects and nights from their populations, or nearer to their means, and as yet no path."""
        effects = shrink * rng.normal(theta.new_empty(len(theta), self.subjects, len(self.problem.effects)))
        days = self.problem.calendar.days if self.problem.calendar else 0
        nights = shrink * rng.normal(theta.new_empty(len(theta), self.subjects, days, 2))
        if self.windows:
            mean, spread = self.windows.population(theta)
            nights = mean + spread * nights
        return State(theta, effects, self.given.new_full((1, 1, 1, 1), torch.nan), nights)

    def to_nodes(self, path: Tensor) -> Tensor:
        """The path without its padding: [chain, node, q], by subject and then by time."""
        return path.flatten(1, 2).index_select(1, self._node_index[0])

    def from_nodes(self, nodes: Tensor) -> Tensor:
        path = nodes.index_select(1, self._node_index[1]).unflatten(1, (-1, self.grid.knots))
        return torch.where(self._node_index[2], self.given, path)

    @cached_property
    def _node_index(self) -> tuple[Tensor, Tensor, Tensor]:
        grid, tensor = self.grid, self.evaluator.tensor
        position, knot = grid.nodes()
        start = np.minimum(np.searchsorted(knot, np.arange(grid.knots)), len(knot) - 1)
        source = start + np.minimum(np.arange(grid.positions + 1)[:, None], grid.count)
        return tensor(position * grid.knots + knot), tensor(source.ravel()), tensor(grid.spare[:, None])

    def by_subject(self, values: Tensor) -> Tensor:
        """From [chain, 1, knot] to [chain, subject], in float64."""
        totals = values.new_zeros(len(values), self.subjects, dtype=torch.float64)
        return totals.index_add(1, self.step_sites.subject, values[:, 0].double())


@dataclass(frozen=True)
class Conditional:
    """The law of the paths and the readings, given the parameters. Log densities are [chain, 1, knot]."""

    target: Target
    values: Values
    nights: Tensor

    @cached_property
    def equation(self) -> Equation:
        equation, windows = self.values.equation(self.target.step_sites), self.target.windows
        if windows is None:
            return equation
        daytime = windows.daytime(self.nights).to(self.target.given.dtype)
        return replace(equation, inputs=equation.inputs | {"daytime": daytime})

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement.build(self.values, self.target.reading_sites, self.target.readings)

    @cached_property
    def initial(self) -> tuple[Tensor, Tensor]:
        """The mean and the root of the covariance of a first state."""
        target, kind = self.target, self.target.problem.model.initial
        if kind == "estimated":
            mean, variance = (self.values.at(target.first_sites, f"initial_{k}") for k in ("mean", "var"))
        elif kind == "stationary":
            mean, variance = self.equation.dynamics.stationary(Named(self.equation.at(slice(1)).parameters))
        else:  # The state is known, so any law that is free of the parameters will do.
            mean, variance = target.given[None, None], algebra.identity(target.given)[None, None, None]
        return mean, algebra.cholesky(variance)

    def log_knots(self, knots: Tensor) -> Tensor:
        """Of each knot's readings, and of the knot itself where it starts a subject."""
        mean, root = self.initial
        start = torch.where(self.target.first, algebra.normal_log_density(knots - mean, root), 0)
        return self.target.domain.confine(start + self.measurement.log_density(knots), knots)

    def log_density(self, path: Tensor) -> Tensor:
        return self.log_knots(path[:, :1]) + self.target.cells.log_density(self.equation, path)

    def arrival(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and root of each knot given the node before it, or of the first state."""
        cells, first = self.target.cells, self.target.first
        last = (cells.count - 1).clamp(min=0)
        mean, root = cells.transition(self.equation.at_each(last), pick(path, last))
        initial_mean, initial_root = self.initial
        return (
            torch.where(first[:, None], initial_mean, mean.roll(1, 2)),
            torch.where(first[:, None, None], initial_root, root.roll(1, 2)),
        )

    @property
    def knots(self) -> KnotLaw:
        return KnotLaw(self.measurement, self.target.known, self.target.given, self.target.domain)
