"""One side of the estimated nights, their starts or their ends, and its population, given the paths.

The data say little about one change point, and the change points together pin their population down. So
they are summed out. Each is confined to the lattice of half hours that passes through it, where its
conditional law is a short list of weights:

    p(mean, SD | paths, lattices) ∝ prior × ∏ over windows Σ over points N(point | mean, SD) p(path | point)

The move shifts each lattice by a Metropolis step, moves the population on that density, and then draws
each change point from its lattice.
"""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.nights import MEANS
from torchlsdem.moves.base import Acceptance, Approximation, Move, Progress, choose, metropolis
from torchlsdem.moves.coordinates import ThetaMove
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.metric import Aims, HamiltonianTuning
from torchlsdem.paths.night_ratio import NightRatio
from torchlsdem.paths.target import State, Target

POINTS = 48  # on a lattice, which spans one of the days into which the line is cut
PITCH = 24 / POINTS
JITTER = 8.0  # hours over which the cut wanders, opposite the usual time, so that change points can cross it


class NightsMove(ThetaMove):
    """`side` is 0 for the starts and 1 for the ends. Lattices are [chain, subject, day, point]."""

    def __init__(self, target: Target, side: int, aims: Aims) -> None:
        space, calendar = target.space, target.problem.calendar
        assert target.windows is not None and calendar is not None
        super().__init__(target, space.positions({MEANS[side], f"{MEANS[side]}_sd"}.__contains__), aims)
        self.windows, self.side, self.ratio = target.windows, side, NightRatio(target)
        self.usual, self.offsets = calendar.usual[side], space.tensor(PITCH * np.arange(POINTS))

    def adapt(self, tuning: HamiltonianTuning, report: Trajectory, progress: Progress) -> HamiltonianTuning:
        return super().adapt(tuning, report, progress) if len(self.coordinates) else tuning

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        uniform = rng.uniform(4, *state.nights.shape[:-1])
        lattice, ratios = self._shift(state, uniform[:3])

        def log_likelihood(theta: Tensor, _: bool) -> tuple[Tensor]:
            return (self._log_weights(theta, lattice, ratios).logsumexp(-1).sum((1, 2)),)

        theta, _, report = self.move_theta(state, log_likelihood, tuning, approximation, rng)
        running = self._log_weights(theta, lattice, ratios).softmax(-1).cumsum(-1)
        index = (running[..., :-1] < uniform[3, ..., None]).sum(-1, keepdim=True)
        nights = state.nights.select_scatter(lattice.gather(-1, index)[..., 0], -1, self.side)
        return state._replace(theta=theta, nights=nights), report

    def _shift(self, state: State, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """The lattices after their Metropolis step, and their points' log-likelihood ratios."""
        cut = self.usual - 12 + JITTER * (uniform[0] - 0.5)
        since, running = state.nights[..., self.side] - cut, self.ratio.running(state)
        opens = cut + 24 * (since / 24).floor()
        old, new = (
            (opens + phase)[..., None] + self.offsets for phase in (since % PITCH, uniform[1] * PITCH)
        )
        old_ratios, new_ratios = (self.ratio(running, each, state.nights, self.side) for each in (old, new))
        accepted, _ = metropolis(
            self._log_weights(state.theta, new, new_ratios).logsumexp(-1)
            - self._log_weights(state.theta, old, old_ratios).logsumexp(-1),
            uniform[2],
        )
        return choose(accepted, new, old), choose(accepted, new_ratios, old_ratios)

    def _log_weights(self, theta: Tensor, lattice: Tensor, ratios: Tensor) -> Tensor:
        mean, spread = (part[..., self.side, None] for part in self.windows.population(theta))
        return ratios - 0.5 * ((lattice - mean) / spread).square() - spread.log()


class TogetherMove(Move[None, Acceptance]):
    """A Metropolis step of one side's mean that takes all its change points along.

    It is for a population so tight that a lattice has only one likely point, and sums nothing out.
    """

    def __init__(self, target: Target, side: int) -> None:
        self.target, self.side, self.ratio = target, side, NightRatio(target)
        self.coordinate = target.space.index(target.space.positions(MEANS[side].__eq__))

    def __call__(
        self, state: State, tuning: None, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Acceptance]:
        target, side, windows = self.target, self.side, self.target.windows
        assert windows is not None
        size, uniform = rng.uniform(2, len(state.theta))
        (jump,) = target.shard.decide(3 * 0.01**size * rng.normal(size))
        theta = state.theta.index_add(1, self.coordinate, jump[:, None])
        change = (windows.population(theta)[0] - windows.population(state.theta)[0])[..., side]
        both = torch.stack([state.nights[..., side], state.nights[..., side] + change], -1)
        gain = self.ratio(self.ratio.running(state), both, state.nights, side).diff().sum((1, 2, 3))
        log_ratio = (
            target.shard.total(gain)[0] + target.space.log_prior(theta) - target.space.log_prior(state.theta)
        )
        accepted, probability = target.shard.decide(*metropolis(log_ratio, uniform))
        nights = choose(accepted, state.nights.select_scatter(both[..., 1], -1, side), state.nights)
        return state._replace(theta=choose(accepted, theta, state.theta), nights=nights), Acceptance(
            probability.mean()
        )
