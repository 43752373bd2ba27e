"""Which moves make up an iteration of each method, in order. A new move is registered here."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchlsdem.moves.base import Move, Tuning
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

FALLBACK = 100  # the default method runs the paper's local moves once in this many iterations
WORTH_WHITENING = 4.0  # the gain in variance, in some direction, that repays whitening the drift's parameters


@dataclass(frozen=True)
class Stage:
    name: str
    move: Move
    tuner: Tuner = field(default_factory=Untuned)
    every: int = 1  # it runs when the iteration's number leaves `phase` on division by this
    phase: int = 0
    paths_only: bool = False


def build_sweep(
    target: Target,
    settings: Settings,
    lane_length: int,
    in_drift: frozenset[str],
    compiler: Compiler,
    packed: bool = False,
) -> list[Stage]:
    """`in_drift` names the parameters and weights that enter the drift and not the diffusion.

    The default method takes turns. Even iterations move all parameters in whitened form, which is best
    where the paths are uncertain. Odd ones move the drift given the paths, which is far cheaper, and whiten
    only the rest. Each parameter so makes one trajectory per new path: two would undo each other, since
    trajectories run past a quarter turn to make successive draws anticorrelated.
    """
    space, problem, is_paper = target.space, target.problem, settings.method == "paper"
    networks = in_drift & {weight.name for weight in problem.weights}
    nights = set(target.evaluator.names("nights"))
    drift = space.where(lambda name: name in in_drift)
    scales = space.where(lambda name: name not in in_drift | nights)
    widths = space.guess()[1].expand(settings.chains, -1)
    # Chains tune together, unless they differ in their data or in the order of a network's units.
    pooled = problem.replicates is None and not problem.weights
    whitening = Whitening(target, lane_length, compiler, packed)

    def tuner(coordinates: Tensor, length: float, most_leaps: int = 8) -> HamiltonianTuner:
        return HamiltonianTuner(widths[:, coordinates], length, most_leaps, pooled)

    every = 1 if is_paper else FALLBACK
    rare = compiler if is_paper else Compiler()  # Moves that seldom run do not repay their compilation.
    stages = [
        Stage("rbbs_step", StepMove(target, rare), AlphaTuner(settings.alpha), every, paths_only=True),
        Stage("rbbs_block", BlockMove(target), AlphaTuner(settings.alpha), every, paths_only=True),
    ]
    if len(scales):
        stages.append(Stage("scales", CentredMove(target, scales, rare), tuner(scales, 1.8), every))

    takes_turns = not is_paper and len(drift) > 0 and not networks
    odd = (2, 1) if takes_turns else (1, 0)
    if not is_paper:
        paths = WholePathMove(target, lane_length, compiler)
        stages.append(Stage("whole_path", paths, StrideTuner(), paths_only=True))
        if takes_turns:
            both = space.where(lambda name: name not in nights)
            stages.append(Stage("whitened_all", WhitenedMove(whitening, both, compiler), tuner(both, 2.2), 2))
        if len(scales):
            stages.append(
                Stage("whitened", WhitenedMove(whitening, scales, compiler), tuner(scales, 1.8, 4), *odd)
            )
    if len(drift):
        move = CentredMove(target, drift, compiler, drift_only=True)
        stages.append(Stage("drift", move, tuner(drift, 4.0, 24) if networks else tuner(drift, 2.5), *odd))

    if problem.effects:
        units = widths.new_ones(settings.chains, target.subjects, len(problem.effects))
        each = HamiltonianTuner(units, 1.7, 3, pooled)
        effects = CentredEffectsMove(target, compiler) if is_paper else WhitenedEffectsMove(whitening)
        stages.append(Stage("effects", effects, each, *odd))
        population = PopulationMove(target, compiler)
        if len(population.coordinates):
            # Its steps cost little, and its curvature changes with the SDs: so many steps, tuned by chain.
            careful = HamiltonianTuner(widths[:, population.coordinates], 2.2, 6, acceptance=0.92)
            stages.append(Stage("population", population, careful))
    if target.windows:
        stages.append(Stage("nights", NightsMove(target, compiler)))
    return stages


def whitening_pays(stages: list[Stage], tunings: Mapping[str, Tuning]) -> bool:
    """Whether the drift's parameters have much more room to move in whitened form than given the paths."""
    moves = {stage.name: stage.move for stage in stages}
    wide, narrow = moves.get("whitened_all"), moves.get("drift")
    if not (isinstance(wide, WhitenedMove) and isinstance(narrow, CentredMove)):
        return True
    root = tunings["whitened_all"]["root"][:, torch.isin(wide.block.coordinates, narrow.block.coordinates)]
    gains = torch.linalg.matrix_norm(torch.linalg.solve(tunings["drift"]["root"], root), 2) ** 2
    return bool(gains.median() > WORTH_WHITENING)


def lightened(stages: list[Stage]) -> list[Stage]:
    """The sweep without `whitened_all`, whose turns go to the cheaper moves."""
    has_effects = any(stage.name == "effects" for stage in stages)
    every = {"drift": 1, "whitened": 1 + has_effects}
    kept = [stage for stage in stages if stage.name != "whitened_all"]
    return [replace(s, every=every[s.name], phase=0) if s.name in every else s for s in kept]
