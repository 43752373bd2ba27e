"""One side of the estimated nights, their starts or their ends, and its population, given the paths.

Given a path, each step's density by night over that by day is a fixed number, so one cumulative sum of the
logs prices any window with two look-ups. The data say little about one change point, and the change points
together pin their population down. So they are summed out. Each is confined to the lattice of half hours
that passes through it, where its conditional law is a short list of weights:

    p(mean, SD | paths, lattices) ∝ prior × ∏ over windows Σ over points N(point | mean, SD) exp(price)

The move shifts each lattice by a Metropolis step, moves the population on that density, and then draws
each change point from its lattice.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.nights import MEANS
from torchlsdem.moves.base import Info, Tuning, choose, metropolis
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.hamiltonian import Point, ThetaBlock, gradients
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target

POINTS = 48  # on a lattice, which spans one of the days into which the line is cut around the usual time
PITCH = 24 / POINTS
SPACING = 1000.0  # hours between windows on the one axis along which all steps are sorted


class NightsMove:
    """`side` is 0 for the starts and 1 for the ends. Lattices are [chain, subject, day, point]."""

    def __init__(self, target: Target, side: int, compiler: Compiler) -> None:
        space, grid, calendar = target.space, target.grid, target.problem.calendar
        assert target.windows is not None and calendar is not None
        self.target, self.windows, self.side = target, target.windows, side
        self.positions = space.positions({MEANS[side], f"{MEANS[side]}_sd"}.__contains__)
        self.block = ThetaBlock(target, self.positions, compiler)
        position, knot = (space.tensor(index) for index in grid.nodes())
        self.steps = position * grid.knots + knot
        self.keys = (self.windows.which * SPACING + self.windows.hour).flatten()[self.steps]
        self.bases = space.tensor(SPACING * np.arange(target.subjects * calendar.days))
        self.bases = self.bases.view(-1, calendar.days, 1)
        self.opens, self.offsets = calendar.usual[side] - 12, space.tensor(PITCH * np.arange(POINTS))
        self.shift, self.density = compiler(self._shift), compiler(self._density)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        uniform = rng.uniform(3, *state.nights.shape[:-1])
        lattice, prices, probability = self.shift(state, uniform[0], uniform[1])
        theta, info = state.theta, Info(probability.mean())
        if self.positions:
            theta, _, _, info = self.block.update(
                state, lambda theta: self.density(theta, lattice, prices), tuning, rng
            )
        running = self._log_weights(theta, lattice, prices).softmax(-1).cumsum(-1)
        index = (running[..., :-1] < uniform[2, ..., None]).sum(-1, keepdim=True)
        nights = state.nights.select_scatter(lattice.gather(-1, index)[..., 0], -1, self.side)
        return state._replace(theta=theta, nights=nights), info

    def _shift(self, state: State, phase: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The lattices after their Metropolis step, the prices of their points, and the step's chances."""
        since, running = state.nights[..., self.side] - self.opens, self._running(state)
        opens = self.opens + 24 * (since / 24).floor()
        old, new = ((opens + each)[..., None] + self.offsets for each in (since % PITCH, phase * PITCH))
        old_prices, new_prices = (self._price(running, lattice, state.nights) for lattice in (old, new))
        accepted, probability = metropolis(
            self._log_weights(state.theta, new, new_prices).logsumexp(-1)
            - self._log_weights(state.theta, old, old_prices).logsumexp(-1),
            uniform,
        )
        return choose(accepted, new, old), choose(accepted, new_prices, old_prices), probability

    def _log_weights(self, theta: Tensor, lattice: Tensor, prices: Tensor) -> Tensor:
        mean, spread = (part[..., self.side, None] for part in self.windows.population(theta))
        return prices - 0.5 * ((lattice - mean) / spread).square() - spread.log()

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _density(self, theta: Tensor, lattice: Tensor, prices: Tensor) -> Point:
        theta = theta.detach().requires_grad_()
        log_density = self._log_weights(theta, lattice, prices).logsumexp(-1).sum((1, 2))
        log_density = log_density + self.target.log_prior(theta)
        return Point(log_density.detach(), gradients(log_density, theta)[0])

    def _running(self, state: State) -> Tensor:
        """[chain, step + 1]: cumulative sums of what each step's log density gains by night."""
        cells, equation, path = self.target.cells, self.target.given_parameters(state).equation, state.path
        by_night, by_day = (
            cells.log_step(
                replace(equation, inputs=equation.inputs | {"daytime": flag}), path[:, :-1], path[:, 1:]
            )
            for flag in torch.arange(2, dtype=path.dtype, device=path.device).view(2, 1, 1, 1, 1)
        )
        gains = torch.where(cells.left[:-1, :, 0] > 0, by_night - by_day, 0)
        gains = gains.flatten(1).index_select(1, self.steps)
        # A step that is impossible one way must still leave the sums after it finite.
        return torch.nn.functional.pad(gains.double().nan_to_num(0).clamp(-1e6, 1e6).cumsum(1), (1, 0))

    def _price(self, running: Tensor, lattice: Tensor, nights: Tensor) -> Tensor:
        """The paths' log density, up to a constant, with this side at each point of the lattice."""

        def until(hours: Tensor) -> Tensor:
            keys = self.bases + hours.clamp(-SPACING / 4, SPACING / 2)
            return running.gather(1, torch.searchsorted(self.keys, keys.flatten(1))).view(keys.shape)

        other = nights[..., 1 - self.side, None]
        gain = torch.where(
            lattice > other if self.side else lattice < other, until(lattice) - until(other), 0
        )
        return gain if self.side else -gain
