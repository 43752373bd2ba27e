"""Which moves make up an iteration of each method, in order. A new move is registered here."""

from dataclasses import dataclass, field

from torch import Tensor

from torchlsdem.moves.base import Move
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.effects import CentredEffectsMove, PopulationMove
from torchlsdem.moves.nights import NightsMove
from torchlsdem.moves.rbbs_block import BlockMove
from torchlsdem.moves.rbbs_step import StepMove
from torchlsdem.moves.whitened import WhitenedEffectsMove, WhitenedMove, Whitening
from torchlsdem.moves.whole_path import WholePathMove
from torchlsdem.paths.target import Target
from torchlsdem.sampling.adaptation import AlphaTuner, HamiltonianTuner, StrideTuner, Tuner, Untuned
from torchlsdem.sampling.settings import Settings

FALLBACK = 50  # the default method runs the paper's local moves once in this many iterations


@dataclass(frozen=True)
class Stage:
    name: str
    move: Move
    tuner: Tuner = field(default_factory=Untuned)
    every: int = 1
    paths_only: bool = False


def build_sweep(
    target: Target, settings: Settings, lane_length: int, in_drift: frozenset[str], compiler: Compiler
) -> list[Stage]:
    """`in_drift` names the parameters and weights that enter the drift and not the diffusion."""
    space, problem, is_paper = target.space, target.problem, settings.method == "paper"
    widths = space.guess()[1].expand(settings.chains, -1)
    networks = in_drift & {weight.name for weight in problem.weights}
    nights = set(target.evaluator.names("nights"))
    every = 1 if is_paper else FALLBACK
    rare = compiler if is_paper else Compiler()  # Moves that seldom run do not repay their compilation.

    def tuner(coordinates: Tensor, length: float = 1.5, most_leaps: int = 8) -> HamiltonianTuner:
        return HamiltonianTuner(widths[:, coordinates], length, most_leaps)

    stages = [
        Stage("rbbs_step", StepMove(target, rare), AlphaTuner(settings.alpha), every, paths_only=True),
        Stage("rbbs_block", BlockMove(target), AlphaTuner(settings.alpha), every, paths_only=True),
    ]
    if len(scales := space.where(lambda name: name not in in_drift | nights)):
        stages.append(Stage("scales", CentredMove(target, scales, rare), tuner(scales), every))
    whitening = Whitening(target, lane_length, compiler)
    if not is_paper:
        stages.append(
            Stage("whole_path", WholePathMove(target, lane_length, compiler), StrideTuner(), paths_only=True)
        )
        if len(chosen := space.where(lambda name: name not in networks | nights)):
            stages.append(Stage("whitened", WhitenedMove(whitening, chosen, compiler), tuner(chosen)))
    if len(drift := space.where(lambda name: name in in_drift)):
        move = CentredMove(target, drift, compiler, drift_only=True)
        stages.append(Stage("drift", move, tuner(drift, 3.0, 24) if networks else tuner(drift)))
    if problem.effects:
        each = HamiltonianTuner(
            widths.new_ones(settings.chains, target.subjects, len(problem.effects)), most_leaps=3
        )
        stages.append(
            Stage(
                "effects",
                CentredEffectsMove(target, compiler) if is_paper else WhitenedEffectsMove(whitening),
                each,
            )
        )
        population = PopulationMove(target, compiler)
        if len(population.coordinates):
            stages.append(Stage("population", population, tuner(population.coordinates)))
    if target.windows:
        stages.append(Stage("nights", NightsMove(target, compiler)))
    return stages
