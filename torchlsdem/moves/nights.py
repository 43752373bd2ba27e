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
from torchlsdem.model.daytime.estimated import MEANS, EstimatedNights
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.move import Acceptance, Approximation, Move, Progress, choose, metropolis
from torchlsdem.moves.night_ratio import NightRatio
from torchlsdem.moves.theta import ThetaMove
from torchlsdem.moves.tuning import HamiltonianTuning, TuningGoals
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.transform import Coordinates

POINTS = 48  # on a lattice, which spans one of the days into which the line is cut
PITCH = 24 / POINTS
JITTER = 8.0  # hours over which the cut wanders, opposite the usual time, so that change points can cross it


def _nights_of(target: Target) -> EstimatedNights:
    assert isinstance(target.problem.input, EstimatedNights)
    return target.problem.input


def has_nights(target: Target) -> bool:
    return isinstance(target.problem.input, EstimatedNights)


def is_tight(target: Target, side: int) -> bool:
    """Whether that side of the nights has a free mean, and an SD expected below the lattice's pitch."""
    if not has_nights(target):
        return False
    mean, spread = (target.problem.parameters[MEANS[side] + suffix] for suffix in ("", "_sd"))
    guess = spread.coefficients[0].start if spread.coefficients else spread.constants.item()
    return bool(mean.coefficients) and guess < PITCH


class NightsMove(ThetaMove):
    """`side` is 0 for the starts and 1 for the ends. Lattices are [chain, subject, day, point]."""

    def __init__(self, target: Target, side: int, goals: TuningGoals, free: frozenset[int]) -> None:
        space, self.nights = target.space, _nights_of(target)
        super().__init__(
            target, space.positions({MEANS[side], f"{MEANS[side]}_sd"}.__contains__) & free, goals
        )
        self.side, self.ratio = side, NightRatio(target, self.nights)
        self.usual, self.offsets = self.nights.usual[side], space.tensor(PITCH * np.arange(POINTS))

    def adapt(self, tuning: HamiltonianTuning, report: Trajectory, progress: Progress) -> HamiltonianTuning:
        return super().adapt(tuning, report, progress) if self.positions else tuning

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        uniform = rng.uniform(4, *state.latent.shape[:-1])
        lattice, ratios = self._shift(state, uniform[:3])

        def log_likelihood(theta: Tensor, _: bool) -> Tensor:
            return self._log_weights(theta, lattice, ratios).logsumexp(-1).sum((1, 2))

        state, report = self.trajectory(state, Coordinates(state), tuning, rng, log_likelihood)
        running = self._log_weights(state.theta, lattice, ratios).softmax(-1).cumsum(-1)
        index = (running[..., :-1] < uniform[3, ..., None]).sum(-1, keepdim=True)
        nights = state.latent.select_scatter(lattice.gather(-1, index)[..., 0], -1, self.side)
        return state._replace(latent=nights), report

    def _shift(self, state: State, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """The lattices after their Metropolis step, and their points' log-likelihood ratios."""
        cut = self.usual - 12 + JITTER * (uniform[0] - 0.5)
        since, running = state.latent[..., self.side] - cut, self.ratio.running(state)
        opens = cut + 24 * (since / 24).floor()
        old, new = (
            (opens + phase)[..., None] + self.offsets for phase in (since % PITCH, uniform[1] * PITCH)
        )
        old_ratios, new_ratios = (self.ratio(running, each, state.latent, self.side) for each in (old, new))
        accepted, _ = metropolis(
            self._log_weights(state.theta, new, new_ratios).logsumexp(-1)
            - self._log_weights(state.theta, old, old_ratios).logsumexp(-1),
            uniform[2],
        )
        return choose(accepted, new, old), choose(accepted, new_ratios, old_ratios)

    def _log_weights(self, theta: Tensor, lattice: Tensor, ratios: Tensor) -> Tensor:
        mean, spread = (
            part[..., self.side, None] for part in self.nights.population(self.target.tables(theta))
        )
        return ratios - 0.5 * ((lattice - mean) / spread).square() - spread.log()


class TogetherMove(Move[None, Acceptance]):
    """A Metropolis step of one side's mean that takes all its change points along.

    Both shift by one symmetric δ, which leaves their normal density as it is. So it is accepted with
    min(1, prior(mean + δ) p(paths | points + δ) / [prior(mean) p(paths | points)]).
    It is for a population so tight that a lattice has only one likely point, and sums nothing out.
    """

    def __init__(self, target: Target, side: int) -> None:
        self.target, self.side, self.nights = target, side, _nights_of(target)
        self.ratio = NightRatio(target, self.nights)
        self.coordinate = target.space.index(target.space.positions(MEANS[side].__eq__))

    def __call__(
        self, state: State, tuning: None, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Acceptance]:
        target, side = self.target, self.side
        size, uniform = rng.uniform(2, len(state.theta))
        (jump,) = target.common(3 * 0.01**size * rng.normal(size))
        theta = state.theta.index_add(1, self.coordinate, jump[:, None])
        new, old = (self.nights.population(target.tables(each))[0] for each in (theta, state.theta))
        change = (new - old)[..., side]
        both = torch.stack([state.latent[..., side], state.latent[..., side] + change], -1)
        gain = self.ratio(self.ratio.running(state), both, state.latent, side).diff().sum((1, 2, 3))
        log_ratio = (
            target.total(gain)[0] + target.space.log_prior(theta) - target.space.log_prior(state.theta)
        )
        accepted, probability = target.common(*metropolis(log_ratio, uniform))
        nights = choose(accepted, state.latent.select_scatter(both[..., 1], -1, side), state.latent)
        return state._replace(theta=choose(accepted, theta, state.theta), latent=nights), Acceptance(
            probability.mean()
        )
