"""Estimated nights and their population, given the paths.

Given a path, each step's density by night over that by day is a fixed number. One cumulative sum of the
logs then prices any window with two look-ups, so many candidates can be tried for almost nothing. Each
update below draws a set of candidates that is exchangeable with the current value, and picks one of them
all in proportion to its density (Tjelmeland 2004). The population moves twice: with the windows held, and
with the windows carried along, which matters because the data say little about any one of them.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlsdem.moves.base import Info, Tuning
from torchlsdem.moves.compiler import Compiler
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target

CANDIDATES = 24
SPACING = 1000.0  # hours between windows on the one axis along which all steps are sorted
REACH = {"held": 0.8, "carried": 2.5}  # of the candidates, in hours or log SDs, for one subject


class NightsMove:
    def __init__(self, target: Target, compiler: Compiler) -> None:
        assert target.windows is not None
        self.target, self.windows, space, grid = target, target.windows, target.space, target.grid
        self.coordinates = space.where(set(target.evaluator.names("nights")).__contains__)
        position, knot = (space.tensor(index) for index in grid.nodes())
        self.steps = position * grid.knots + knot
        self.keys = (self.windows.which * SPACING + self.windows.hour).flatten()[self.steps]
        assert target.problem.calendar is not None
        days = target.problem.calendar.days
        self.bases = space.tensor(SPACING * np.arange(target.subjects * days).reshape(-1, days, 1))
        self.update = compiler(self._update)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        chains, shape = len(state.theta), state.nights.shape[1:]
        for_windows = (
            rng.normal(state.nights[:, None].expand(-1, CANDIDATES, *shape)),
            rng.uniform(chains, CANDIDATES + 1, *shape),
        )
        like = state.theta.new_empty(2, chains, CANDIDATES + 1, len(self.coordinates))
        for_theta = rng.normal(like), rng.uniform(2, chains, CANDIDATES + 2)
        theta, nights, moved = self.update(state, for_windows, for_theta)
        return state._replace(theta=theta, nights=nights), Info(moved)

    def _update(
        self, state: State, for_windows: tuple[Tensor, Tensor], for_theta: tuple[Tensor, Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        windows, price = self.windows, self._prices(state)
        theta, nights = state.theta, state.nights
        mean, spread = windows.population(theta)
        drawn = mean[:, None] + spread[:, None] * for_windows[0]
        for side in range(2):
            is_side = torch.arange(2, device=theta.device) == side
            candidates = torch.cat([nights[:, None], torch.where(is_side, drawn, nights[:, None])], 1)
            nights = _select(candidates, price(candidates), for_windows[1][..., side])
        moved = (nights != state.nights).double().mean()

        def held(thetas: Tensor) -> Tensor:
            return windows.log_prior(thetas, nights.repeat_interleave(CANDIDATES + 1, 0))

        theta = self._population(theta, held, REACH["held"], for_theta[0][0], for_theta[1][0])
        mean, spread = windows.population(theta)
        standard = (nights - mean) / spread

        def carried(thetas: Tensor) -> Tensor:
            means, spreads = (part.unflatten(0, (len(theta), -1)) for part in windows.population(thetas))
            return price(means + spreads * standard[:, None]).sum((2, 3)).flatten()

        theta = self._population(theta, carried, REACH["carried"], for_theta[0][1], for_theta[1][1])
        mean, spread = windows.population(theta)
        return theta, mean + spread * standard, moved

    def _prices(self, state: State) -> Callable[[Tensor], Tensor]:
        """The log density of the paths, up to a constant, for windows [chain, candidate, subject, day, 2]."""
        cells, equation, path = self.target.cells, self.target.given_parameters(state).equation, state.path
        by_night, by_day = (
            cells.log_step(
                replace(equation, inputs=equation.inputs | {"daytime": flag}), path[:, :-1], path[:, 1:]
            )
            for flag in torch.arange(2, dtype=path.dtype, device=path.device).view(2, 1, 1, 1, 1)
        )
        gains = (
            torch.where(cells.left[:-1, :, 0] > 0, by_night - by_day, 0)
            .flatten(1)
            .index_select(1, self.steps)
        )
        # A step that is impossible one way must still leave the sums after it finite.
        running = torch.nn.functional.pad(gains.double().nan_to_num(0).clamp(-1e6, 1e6).cumsum(1), (1, 0))

        def price(nights: Tensor) -> Tensor:
            ends = torch.stack([nights[..., 0], nights.amax(-1)], -1).clamp(-SPACING / 4, SPACING / 2)
            before = torch.searchsorted(self.keys, (self.bases + ends).flatten(1))
            return running.gather(1, before).view(nights.shape).diff(dim=-1)[..., 0]

        return price

    def _population(
        self,
        theta: Tensor,
        log_density: Callable[[Tensor], Tensor],
        reach: float,
        normal: Tensor,
        uniform: Tensor,
    ) -> Tensor:
        """Candidates scatter about a centre that scatters about θ, at a scale that is itself random."""
        scale = reach / math.sqrt(self.target.subjects + 8) * (2 * uniform[:, :1, None] - 1.2).exp()
        jumps = scale * (normal - normal[:, :1])
        thetas = theta[:, None].repeat(1, CANDIDATES + 1, 1).index_add(2, self.coordinates, jumps)
        flat = thetas.flatten(0, 1)
        log_weights = log_density(flat) + self.target.space.log_prior(flat)
        return _select(thetas, log_weights.view(thetas.shape[:2]), uniform[:, 1:])


def _select(candidates: Tensor, log_weights: Tensor, uniform: Tensor) -> Tensor:
    """One candidate along axis 1, in proportion to its weight, by the Gumbel trick."""
    best = (log_weights.nan_to_num(-torch.inf) - (-uniform.log()).log()).argmax(1, keepdim=True)
    return candidates.take_along_dim(best[..., None], 1)[:, 0]
