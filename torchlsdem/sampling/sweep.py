"""Which moves make up an iteration, in order. A new move is one line of `SWEEP`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

from torchlsdem.engine.kernels import VECTOR
from torchlsdem.model.problem import Problem
from torchlsdem.moves.bend import Bend
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.effects import CentredEffectsMove, PopulationMove
from torchlsdem.moves.last_layer import LastLayer, linear_weights
from torchlsdem.moves.metric import TuningGoals
from torchlsdem.moves.move import Move
from torchlsdem.moves.nights import NightsMove, TogetherMove, has_nights, is_tight
from torchlsdem.moves.path import PathMove
from torchlsdem.moves.rbbs_block import BlockMove
from torchlsdem.moves.rbbs_step import StepMove
from torchlsdem.moves.whitened import WhitenedEffectsMove, WhitenedMove
from torchlsdem.paths.guided import GuidedSurrogate
from torchlsdem.paths.joint import effects_only_shift
from torchlsdem.paths.population import Population
from torchlsdem.paths.surrogate import Surrogate
from torchlsdem.paths.target import Target
from torchlsdem.sampling.settings import Settings

BLOCK = 12  # nodes at resolution 1, in the blocks of `short_path`
BLOCK_IN_ROUNDS = 4  # Only the path between readings holds a drift back, and that needs no long blocks.


class OptionalMoves(NamedTuple):
    """What warm-up has found the default method to need beyond its two main moves."""

    short_blocks: bool = False  # the surrogate is too poor to propose whole subjects from
    # Where the whitened paths hold the drift back: how often it and the paths move, each given the other.
    drift_rounds: int = 0
    guided: bool = False  # either, if the equation is not linear: the surrogate then keeps the true steps
    search: str = ""  # the stage that `search.py` is at, if any
    bend: Bend | None = None  # of the rates, if it has ended at a very slow process

    @classmethod
    def first(cls, problem: Problem) -> "OptionalMoves":
        """Small faults in the readings' stand-ins add up along a subject, and then θ waits for its path."""
        return cls(short_blocks=not all(group.is_normal or group.is_mixture for group in problem.families))


class SweepContext:
    """What the table asks of a fit. `in_drift` names what enters the drift and not the diffusion.

    A sweep that `holds_theta` moves only what belongs to the subjects, with each chain at a θ of its own.
    """

    def __init__(
        self,
        target: Target,
        settings: Settings,
        in_drift: frozenset[str],
        optional: OptionalMoves,
        holds_theta: bool = False,
    ) -> None:
        space, problem, of_input = target.space, target.problem, set(target.evaluator.names("input"))
        self.target, self.optional, self.alpha = target, optional, settings.alpha
        self.paper, self.auto = settings.method == "paper", settings.method == "auto"
        self.effects = bool(problem.effects)
        self.learns_effects = self.effects and not effects_only_shift(target.node_model.scheme)
        self.network = any(weight.name in in_drift for weight in problem.weights)
        last = linear_weights(problem, in_drift) if self.network and self.auto and target.grid.steps else None
        self.layer = LastLayer(target, last) if last else None
        self.population = target.node_model.kernels(Population)
        held = self.population.level_sds if optional.search == "held" else frozenset()
        self.free = space.positions(lambda _: not holds_theta) - held
        self.random = self.population.positions & self.free
        # Given the paths a random level can hardly move, and would only roughen the density of the rest.
        left_out = self.random if self.auto else frozenset()
        self.drift = (space.positions(in_drift.__contains__) & self.free) - left_out
        # The rest of θ. The paper's method moves it under the name "scales", which saved runs know.
        self.others = self.free - space.positions(of_input.__contains__) - self.drift
        # A network's weights need long trajectories, which cost less given the paths.
        self.whitened = self.others if self.network else self.others | self.drift
        self.centres_drift = self.drift and (self.paper or self.network or optional.drift_rounds)
        self.rounds = 1 if self.network else max(optional.drift_rounds, 1)
        self.surrogate = GuidedSurrogate if optional.guided and target.engine.name == VECTOR else Surrogate
        self.has_blocks = self.auto and (optional.short_blocks or self.rounds > 1)
        self.block = (BLOCK if optional.short_blocks else BLOCK_IN_ROUNDS) * 2 ** (target.grid.resolution - 1)
        # Chains tune together, unless they differ in their data, their solution or a network's unit order.
        differ = problem.replicates is not None or holds_theta or optional.search
        self._pooled = not differ and (bool(self.layer) or not problem.weights)

    def goals(self, goals: TuningGoals) -> TuningGoals:
        return replace(goals, pooled=goals.pooled and self._pooled)

    def centred(self, positions: frozenset[int], goals: TuningGoals) -> Move:
        return CentredMove(self.target, positions, self.goals(goals))

    def drift_move(self) -> Move:
        goals = NETWORK if self.network else DRIFT if self.paper else OVERRELAXED
        return CentredMove(self.target, self.drift, self.goals(goals), self.layer)

    def nights_move(self, side: int) -> Move:
        return NightsMove(self.target, side, self.goals(NIGHTS), self.free)

    def whitened_move(self) -> WhitenedMove:
        goals = self.goals(WHITENED_FURTHER if self.learns_effects or self.optional.bend else WHITENED)
        return WhitenedMove(
            self.target, self.population, self.whitened, goals, self.surrogate, self.optional.bend
        )

    def effects_move(self) -> Move:
        if self.paper:
            return CentredEffectsMove(self.target, self.goals(CENTRED_EFFECTS))
        return WhitenedEffectsMove(self.target, self.population, self.goals(WHITE_EFFECTS), self.surrogate)


# Past a quarter turn successive draws are anticorrelated. Much further, their squares mix slowly, and R-hat
# with them.
WHITENED = TuningGoals(2.05, acceptance=0.88, fewest_steps=3)
WHITENED_FURTHER = TuningGoals(2.4, acceptance=0.9)  # for a posterior that is far from Gaussian
SCALES = TuningGoals(1.8)
DRIFT = TuningGoals(
    1.8, fewest_steps=3
)  # Two long steps pass often enough on average, but stick in the tails.
OVERRELAXED = TuningGoals(2.6, fewest_steps=3)  # Nearly a half turn doubles the pace of a slow Gibbs sampler.
NETWORK = TuningGoals(4.0, 24, fewest_steps=3)
CENTRED_EFFECTS = TuningGoals(1.7, 3)
WHITE_EFFECTS = TuningGoals(1.7, 2, learns_metric=False)
POPULATION = TuningGoals(
    2.2, 6, 0.92, pooled=False
)  # Its steps are cheap, and its curvature follows the SDs.
NIGHTS = TuningGoals(2.2, 4, 0.85)


class Entry(NamedTuple):
    name: str
    applies: Callable[[SweepContext], Any]
    build: Callable[[SweepContext], Move]


def by_name(name: str) -> Callable[[SweepContext], Move]:
    """Builds a move that needs only the target, from its "file.Class" in `moves`."""
    file, _, kind = name.partition(".")
    return lambda context: getattr(import_module(f"torchlsdem.moves.{file}"), kind)(context.target)


SWEEP = [
    Entry("rbbs_step", lambda s: s.paper, lambda s: StepMove(s.target, s.alpha)),
    Entry("rbbs_block", lambda s: s.paper, lambda s: BlockMove(s.target, s.alpha)),
    Entry("scales", lambda s: s.paper and s.others, lambda s: s.centred(s.others, SCALES)),
    Entry("short_path", lambda s: s.has_blocks, lambda s: PathMove(s.target, s.block, s.surrogate)),
    Entry("drift", lambda s: s.centres_drift, SweepContext.drift_move),
    Entry("whole_path", lambda s: s.auto, lambda s: PathMove(s.target, None, s.surrogate)),
    Entry("whitened", lambda s: s.auto and s.whitened, SweepContext.whitened_move),
    Entry("effects", lambda s: s.effects, SweepContext.effects_move),
    Entry(
        "population",
        lambda s: s.random and s.optional.search != "held",
        lambda s: PopulationMove(s.target, s.population, POPULATION),
    ),
    Entry("night_starts", lambda s: has_nights(s.target), lambda s: s.nights_move(0)),
    Entry("night_ends", lambda s: has_nights(s.target), lambda s: s.nights_move(1)),
    Entry(
        "night_starts_together",
        lambda s: s.free and is_tight(s.target, 0),
        lambda s: TogetherMove(s.target, 0),
    ),
    Entry(
        "night_ends_together", lambda s: s.free and is_tight(s.target, 1), lambda s: TogetherMove(s.target, 1)
    ),
]
IN_ROUNDS = ("short_path", "drift")


def build_sweep(context: SweepContext) -> dict[str, Move]:
    return {entry.name: entry.build(context) for entry in SWEEP if entry.applies(context)}


def in_order(moves: Iterable[str], context: SweepContext) -> list[str]:
    """The moves of an iteration, with `IN_ROUNDS` as often as is needed."""
    return [*IN_ROUNDS * (context.rounds - 1), *moves]
