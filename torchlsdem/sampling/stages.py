"""Each move with the coordinates that it updates and the tuner that suits it."""

from collections.abc import Set
from dataclasses import dataclass, field, replace

from torchlsdem.model.nights import MEANS
from torchlsdem.moves.base import Move
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.effects import CentredEffectsMove, PopulationMove
from torchlsdem.moves.nights import PITCH, NightsMove, TogetherMove
from torchlsdem.moves.rbbs_block import BlockMove
from torchlsdem.moves.rbbs_step import StepMove
from torchlsdem.moves.whitened import WhitenedEffectsMove, WhitenedMove, Whitening
from torchlsdem.moves.whole_path import WholePathMove
from torchlsdem.paths.population import Population
from torchlsdem.paths.target import Target
from torchlsdem.sampling.adaptation import (
    ACCEPTANCE,
    AlphaTuner,
    HamiltonianTuner,
    StrideTuner,
    Tuner,
    Untuned,
)
from torchlsdem.sampling.settings import Settings


@dataclass(frozen=True)
class Stage:
    name: str  # stages of one name share their tuning
    move: Move
    tuner: Tuner = field(default_factory=Untuned)
    every: int = 1  # it runs when the iteration's number leaves `phase` on division by this
    phase: int = 0
    paths_only: bool = False


class Parts:
    """Each method gives a list of stages, which is empty if the model has nothing for the move to do."""

    def __init__(
        self, target: Target, settings: Settings, in_drift: frozenset[str], compiler: Compiler
    ) -> None:
        self.target, self.settings, self.compiler = target, settings, compiler
        space, problem, nights = target.space, target.problem, set(target.evaluator.names("nights"))
        self.has_network = any(weight.name in in_drift for weight in problem.weights)
        self.subjects = Population(target)
        # Given the paths a random level can hardly move, and would only roughen the density of the rest.
        left_out = frozenset() if settings.method == "paper" else self.subjects.positions
        self.all = space.positions(lambda name: name not in nights)
        self.in_drift = space.positions(in_drift.__contains__) - left_out
        self.scales = self.all - self.in_drift - left_out
        self.widths = space.guess()[1].expand(settings.chains, -1)
        # Chains tune together, unless they differ in their data or in the order of a network's units.
        self.pooled = problem.replicates is None and not problem.weights

    def tuner(
        self, positions: Set[int], length: float, most_leaps: int = 8, acceptance: float = ACCEPTANCE
    ) -> HamiltonianTuner:
        widths = self.widths[:, self.target.space.index(positions)]
        return HamiltonianTuner(widths, length, most_leaps, self.pooled, acceptance)

    def local(self, every: int) -> list[Stage]:
        """The paper's moves, but for the drift's. Those that seldom run do not repay their compilation."""
        target, alpha, compiler = (
            self.target,
            self.settings.alpha,
            self.compiler if every == 1 else Compiler(),
        )
        stages = [
            Stage("rbbs_step", StepMove(target, compiler), AlphaTuner(alpha), every, paths_only=True),
            Stage("rbbs_block", BlockMove(target), AlphaTuner(alpha), every, paths_only=True),
        ]
        if self.scales:
            move = CentredMove(target, self.scales, compiler)
            stages.append(Stage("scales", move, self.tuner(self.scales, 1.8), every))
        return stages

    def paths(self, name: str, lane_length: int) -> list[Stage]:
        move = WholePathMove(self.target, lane_length, self.compiler)
        return [Stage(name, move, StrideTuner(), paths_only=True)]

    def drift(self, length: float = 2.5, most_leaps: int = 8, acceptance: float = ACCEPTANCE) -> list[Stage]:
        if not self.in_drift:
            return []
        if self.has_network:  # Its weights are far from Gaussian, and need long trajectories.
            length, most_leaps = 4.0, 24
        # Its steps are cheap. Two long ones are accepted often enough on average, but stick in the tails.
        tuner = replace(self.tuner(self.in_drift, length, most_leaps, acceptance), fewest_leaps=3)
        return [
            Stage("drift", CentredMove(self.target, self.in_drift, self.compiler, drift_only=True), tuner)
        ]

    def whitened(self, whitening: Whitening) -> list[Stage]:
        if not (rest := self.all - self.in_drift):
            return []
        return [Stage("whitened", WhitenedMove(whitening, rest, self.compiler), self.tuner(rest, 1.8, 4))]

    def whitened_all(
        self, whitening: Whitening, length: float = 2.2, most_leaps: int = 8, acceptance: float = ACCEPTANCE
    ) -> list[Stage]:
        if not self.all:
            return []
        tuner = self.tuner(self.all, length, most_leaps, acceptance)
        return [Stage("whitened_all", WhitenedMove(whitening, self.all, self.compiler), tuner)]

    def centred_effects(self) -> list[Stage]:
        return self._effects(CentredEffectsMove(self.target, self.compiler), 3, learns_metric=True)

    def whitened_effects(self, whitening: Whitening) -> list[Stage]:
        return self._effects(WhitenedEffectsMove(whitening), 2, learns_metric=False)

    def _effects(self, move: Move, most_leaps: int, learns_metric: bool) -> list[Stage]:
        if not (effects := self.target.problem.effects):
            return []
        units = self.widths.new_ones(self.settings.chains, self.target.subjects, len(effects))
        tuner = HamiltonianTuner(units, 1.7, most_leaps, self.pooled, learns_metric=learns_metric)
        return [Stage("effects", move, tuner)]

    def population(self) -> list[Stage]:
        if not self.subjects.positions:
            return []
        # Its steps cost little, and its curvature changes with the SDs: so many steps, tuned by chain.
        tuner = HamiltonianTuner(self.widths[:, self.subjects.coordinates], 2.2, 6, acceptance=0.92)
        return [Stage("population", PopulationMove(self.target, self.subjects, self.compiler), tuner)]

    def nights(self) -> list[Stage]:
        stages = []
        for side, name in enumerate(("night_starts", "night_ends") if self.target.windows else ()):
            move = NightsMove(self.target, side, self.compiler)
            tuner = self.tuner(move.positions, 2.2, 4, 0.85) if move.positions else Untuned()
            stages.append(Stage(name, move, tuner))
            mean, spread = (self.target.problem.blocks[MEANS[side] + suffix] for suffix in ("", "_sd"))
            guess = spread.coefficients[0].start if spread.coefficients else spread.constants.item()
            if mean.coefficients and guess < PITCH:
                stages.append(Stage(f"{name}_together", TogetherMove(self.target, side)))
        return stages
