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
        self.redraw = compiler(self._redraw)
        self.held, self.carried = compiler(self._held), compiler(self._carried)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        chains, shape = len(state.theta), state.nights.shape[1:]
        nights, running, moved = self.redraw(
            state,
            rng.normal(state.nights[:, None].expand(-1, CANDIDATES, *shape)),
            rng.uniform(chains, CANDIDATES + 1, *shape),
        )
        theta = self._population(state.theta, lambda thetas: self.held(thetas, nights), REACH["held"], rng)
        mean, spread = self.windows.population(theta)
        standard = (nights - mean) / spread
        theta = self._population(
            theta, lambda thetas: self.carried(thetas, standard, running), REACH["carried"], rng
        )
        mean, spread = self.windows.population(theta)
        return state._replace(theta=theta, nights=mean + spread * standard), Info(moved)

    def _redraw(self, state: State, normal: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The new windows, the running sums that price any others, and the share of ends that moved."""
        running, nights = self._running(state), state.nights
        mean, spread = self.windows.population(state.theta)
        drawn = mean[:, None] + spread[:, None] * normal
        for side in range(2):
            is_side = torch.arange(2, device=nights.device) == side
            candidates = torch.cat([nights[:, None], torch.where(is_side, drawn, nights[:, None])], 1)
            nights = _select(candidates, self._price(running, candidates), uniform[..., side])
        return nights, running, (nights != state.nights).double().mean()

    def _held(self, thetas: Tensor, nights: Tensor) -> Tensor:
        repeated = nights.repeat_interleave(CANDIDATES + 1, 0)
        return self.windows.log_prior(thetas, repeated) + self.target.log_prior(thetas)

    def _carried(self, thetas: Tensor, standard: Tensor, running: Tensor) -> Tensor:
        means, spreads = (part.unflatten(0, (len(standard), -1)) for part in self.windows.population(thetas))
        prices = self._price(running, means + spreads * standard[:, None])
        return prices.sum((2, 3)).flatten() + self.target.log_prior(thetas)

    def _running(self, state: State) -> Tensor:
        """[chain, step + 1]: cumulative sums of what each step's log density gains by night."""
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
        return torch.nn.functional.pad(gains.double().nan_to_num(0).clamp(-1e6, 1e6).cumsum(1), (1, 0))

    def _price(self, running: Tensor, nights: Tensor) -> Tensor:
        """The paths' log density, up to a constant, for windows [chain, candidate, subject, day, 2]."""
        ends = torch.stack([nights[..., 0], nights.amax(-1)], -1).clamp(-SPACING / 4, SPACING / 2)
        before = torch.searchsorted(self.keys, (self.bases + ends).flatten(1))
        return running.gather(1, before).view(nights.shape).diff(dim=-1)[..., 0]

    def _population(
        self, theta: Tensor, log_density: Callable[[Tensor], Tensor], reach: float, rng: Randomness
    ) -> Tensor:
        """Candidates scatter about a centre that scatters about θ, at a scale that is itself random."""
        shard, subjects = self.target.shard, len(self.target.problem.panel.ids)
        normal = rng.normal(theta.new_empty(len(theta), CANDIDATES + 1, len(self.coordinates)))
        uniform = rng.uniform(len(theta), CANDIDATES + 2)
        scale = reach / math.sqrt(subjects + 8) * (2 * uniform[:, :1, None] - 1.2).exp()
        (jumps,) = shard.decide(scale * (normal - normal[:, :1]))
        thetas = theta[:, None].repeat(1, CANDIDATES + 1, 1).index_add(2, self.coordinates, jumps)
        (log_weights,) = shard.total(log_density(thetas.flatten(0, 1)))
        return shard.decide(_select(thetas, log_weights.view(thetas.shape[:2]), uniform[:, 1:]))[0]


def _select(candidates: Tensor, log_weights: Tensor, uniform: Tensor) -> Tensor:
    """One candidate along axis 1, in proportion to its weight, by the Gumbel trick."""
    best = (log_weights.nan_to_num(-torch.inf) - (-uniform.log()).log()).argmax(1, keepdim=True)
    return candidates.take_along_dim(best[..., None], 1)[:, 0]
