"""Which moves make up an iteration, in order. A new move is one line of `SWEEP`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from torchlsdem.engine.kernels import VECTOR
from torchlsdem.model.nights import MEANS
from torchlsdem.moves.base import Move
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.effects import CentredEffectsMove, PopulationMove
from torchlsdem.moves.last_layer import LastLayer, linear_weights
from torchlsdem.moves.metric import Aims
from torchlsdem.moves.nights import PITCH, NightsMove, TogetherMove
from torchlsdem.moves.path import PathMove
from torchlsdem.moves.rbbs_block import BlockMove
from torchlsdem.moves.rbbs_step import StepMove
from torchlsdem.moves.whitened import WhitenedEffectsMove, WhitenedMove
from torchlsdem.paths.guided import GuidedSurrogate
from torchlsdem.paths.population import Population
from torchlsdem.paths.surrogate import Surrogate
from torchlsdem.paths.target import Target
from torchlsdem.sampling.settings import Settings

BLOCK = 12  # nodes at resolution 1, in the blocks of `short_path`
BLOCK_IN_ROUNDS = 4  # Only the path between readings holds a drift back, and that needs no long blocks.


class Needs(NamedTuple):
    """What warm-up has found the default method to need beyond its two main moves."""

    short_blocks: bool = False  # the surrogate is too poor to propose whole subjects from
    # Where the whitened paths hold the drift back: how often it and the paths move, each given the other.
    drift_rounds: int = 0
    guided: bool = False  # either of those: the surrogate then keeps the true steps, if the engine suits that


class Situation:
    """What the table asks of a fit. `in_drift` names what enters the drift and not the diffusion."""

    def __init__(self, target: Target, settings: Settings, in_drift: frozenset[str], needs: Needs) -> None:
        space, problem, nights = target.space, target.problem, set(target.evaluator.names("nights"))
        self.target, self.needs, self.alpha = target, needs, settings.alpha
        self.paper, self.auto = settings.method == "paper", settings.method == "auto"
        self.effects, self.nights = bool(problem.effects), problem.calendar is not None
        self.network = any(weight.name in in_drift for weight in problem.weights)
        last = linear_weights(problem, in_drift) if self.network and self.auto and target.grid.steps else None
        self.layer = LastLayer(target, last) if last else None
        self.population = target.law.kernels(Population)
        self.random = self.population.positions
        # Given the paths a random level can hardly move, and would only roughen the density of the rest.
        left_out = self.random if self.auto else frozenset()
        self.drift = space.positions(in_drift.__contains__) - left_out
        self.scales = space.positions(lambda name: name not in nights) - self.drift
        # A network's weights need long trajectories, which cost less given the paths.
        self.whitened = self.scales if self.network else self.scales | self.drift
        self.centres_drift = self.drift and (self.paper or self.network or needs.drift_rounds)
        self.rounds = 1 if self.network else max(needs.drift_rounds, 1)
        self.surrogate = GuidedSurrogate if needs.guided and target.engine.name == VECTOR else Surrogate
        self.has_blocks = self.auto and (needs.short_blocks or self.rounds > 1)
        self.block = (BLOCK if needs.short_blocks else BLOCK_IN_ROUNDS) * 2 ** (target.grid.resolution - 1)
        # Chains tune together, unless they differ in their data or in the order of a network's units.
        self._pooled = problem.replicates is None and (bool(self.layer) or not problem.weights)

    def aims(self, aims: Aims) -> Aims:
        return replace(aims, pooled=aims.pooled and self._pooled)

    def centred(self, positions: frozenset[int], aims: Aims) -> Move:
        return CentredMove(self.target, positions, self.aims(aims))

    def drift_move(self) -> Move:
        aims = NETWORK if self.network else DRIFT if self.paper else OVERRELAXED
        return CentredMove(self.target, self.drift, self.aims(aims), self.layer)

    def whitened_move(self) -> Move:
        aims = self.aims(WHITENED_WITH_EFFECTS if self.effects else WHITENED)
        return WhitenedMove(self.target, self.population, self.whitened, aims, self.surrogate)

    def effects_move(self) -> Move:
        if self.paper:
            return CentredEffectsMove(self.target, self.aims(CENTRED_EFFECTS))
        return WhitenedEffectsMove(self.target, self.population, self.aims(WHITE_EFFECTS), self.surrogate)

    def is_tight(self, side: int) -> bool:
        """Whether that side of the nights has a free mean, and an SD expected below the lattice's pitch."""
        mean, spread = (self.target.problem.blocks[MEANS[side] + suffix] for suffix in ("", "_sd"))
        guess = spread.coefficients[0].start if spread.coefficients else spread.constants.item()
        return bool(mean.coefficients) and guess < PITCH


# Past a quarter turn successive draws are anticorrelated. Much further, their squares mix slowly, and R-hat
# with them.
WHITENED = Aims(2.05, acceptance=0.88, fewest_steps=3)
WHITENED_WITH_EFFECTS = Aims(2.4, acceptance=0.9)  # Their SDs make the posterior far from Gaussian.
SCALES = Aims(1.8)
DRIFT = Aims(1.8, fewest_steps=3)  # Two long steps pass often enough on average, but stick in the tails.
OVERRELAXED = Aims(2.6, fewest_steps=3)  # Nearly a half turn doubles the pace of a slow Gibbs sampler.
NETWORK = Aims(4.0, 24, fewest_steps=3)
CENTRED_EFFECTS = Aims(1.7, 3)
WHITE_EFFECTS = Aims(1.7, 2, learns_metric=False)
POPULATION = Aims(2.2, 6, 0.92, pooled=False)  # Its steps are cheap, and its curvature follows the SDs.
NIGHTS = Aims(2.2, 4, 0.85)


class Entry(NamedTuple):
    name: str
    applies: Callable[[Situation], Any]
    build: Callable[[Situation], Move]


SWEEP = [
    Entry("rbbs_step", lambda s: s.paper, lambda s: StepMove(s.target, s.alpha)),
    Entry("rbbs_block", lambda s: s.paper, lambda s: BlockMove(s.target, s.alpha)),
    Entry("scales", lambda s: s.paper and s.scales, lambda s: s.centred(s.scales, SCALES)),
    Entry("short_path", lambda s: s.has_blocks, lambda s: PathMove(s.target, s.block, s.surrogate)),
    Entry("drift", lambda s: s.centres_drift, Situation.drift_move),
    Entry("whole_path", lambda s: s.auto, lambda s: PathMove(s.target, None, s.surrogate)),
    Entry("whitened", lambda s: s.auto and s.whitened, Situation.whitened_move),
    Entry("effects", lambda s: s.effects, Situation.effects_move),
    Entry("population", lambda s: s.random, lambda s: PopulationMove(s.target, s.population, POPULATION)),
    Entry("night_starts", lambda s: s.nights, lambda s: NightsMove(s.target, 0, s.aims(NIGHTS))),
    Entry("night_ends", lambda s: s.nights, lambda s: NightsMove(s.target, 1, s.aims(NIGHTS))),
    Entry("night_starts_together", lambda s: s.nights and s.is_tight(0), lambda s: TogetherMove(s.target, 0)),
    Entry("night_ends_together", lambda s: s.nights and s.is_tight(1), lambda s: TogetherMove(s.target, 1)),
]
IN_ROUNDS = ("short_path", "drift")


def build_sweep(situation: Situation) -> dict[str, Move]:
    return {entry.name: entry.build(situation) for entry in SWEEP if entry.applies(situation)}


def in_order(moves: Iterable[str], situation: Situation) -> list[str]:
    """The moves of an iteration, with `IN_ROUNDS` as often as is needed."""
    return [*IN_ROUNDS * (situation.rounds - 1), *moves]
