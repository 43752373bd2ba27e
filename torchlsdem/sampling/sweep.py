"""Which moves make up an iteration of each method, in order. A new move is registered here."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from torchlsdem.moves.base import Tuning
from torchlsdem.moves.centred import CentredMove
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.whitened import WhitenedMove, Whitening
from torchlsdem.paths.target import Target
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.stages import Parts, Stage

FALLBACK = 100  # the default method runs the paper's local moves once in this many iterations
WORTH_WHITENING = 4.0  # the gain in variance, in some direction, that repays whitening the drift's parameters
HELD_BACK = 5.0  # a coordinate's variance, over that given the whitened paths, at which it counts as slow


def build_sweep(
    target: Target,
    settings: Settings,
    lane_length: int,
    in_drift: frozenset[str],
    compiler: Compiler,
    packed: bool = False,
) -> list[Stage]:
    """`in_drift` names the parameters and weights that enter the drift and not the diffusion."""
    parts = Parts(target, settings, in_drift, compiler)
    if settings.method == "paper":
        stages = parts.local(1) + parts.drift() + parts.centred_effects() + parts.population()
    else:
        stages = parts.local(FALLBACK) + _default(parts, Whitening(target, lane_length, compiler, packed))
    stages += parts.nights()
    return stages


def _default(parts: Parts, whitening: Whitening) -> list[Stage]:
    """The moves take turns, so that each parameter makes one trajectory per new path. Two would undo each
    other, since trajectories run past a quarter turn to make successive draws anticorrelated.

    Whitening all parameters is best where the paths are uncertain. Moving the drift given the paths is far
    cheaper, and then only the rest need whitening.
    """
    paths = parts.paths("whole_path", whitening.lane_length)
    effects, population = parts.whitened_effects(whitening), parts.population()
    if parts.has_network:
        return paths + parts.whitened(whitening) + parts.drift() + effects + population
    if effects:
        # The effects' SDs make the posterior far from Gaussian, so the steps are cautious. Only where lanes
        # are packed do many of them pay. Random levels leave the drift less to go on, so it moves more often.
        whitened = parts.whitened_all(whitening, 2.4, 8 if whitening.packed else 3, acceptance=0.92)
        drift = parts.drift(2.2, 3, acceptance=0.96)
        short = parts.paths("short_path", max(whitening.lane_length // 4, 2))
        return short + drift + paths + _even(whitened) + _odd(drift + effects + population)
    if not parts.in_drift:
        return paths + parts.whitened(whitening)
    return paths + _even(parts.whitened_all(whitening)) + _odd(parts.whitened(whitening) + parts.drift())


def _even(stages: list[Stage]) -> list[Stage]:
    return [replace(stage, every=2) for stage in stages]


def _odd(stages: list[Stage]) -> list[Stage]:
    return [replace(stage, every=2, phase=1) for stage in stages]


def whitening_pays(stages: list[Stage], tunings: Mapping[str, Tuning]) -> bool:
    """Whether the drift's parameters have much more room to move in whitened form than given the paths.

    Random effects need `whitened_all` in any case. It then pays unless it leaves the drift far slower than
    all else, with much less room than the chains have been seen to use.
    """
    moves = {stage.name: stage.move for stage in stages}
    wide, narrow = moves.get("whitened_all"), moves.get("drift")
    if not (isinstance(wide, WhitenedMove) and isinstance(narrow, CentredMove)):
        return True
    root = tunings["whitened_all"]["root"][:, torch.isin(wide.block.coordinates, narrow.block.coordinates)]
    if "effects" in moves:
        mean, spread = (tunings["theta"][key][:, narrow.block.coordinates] for key in ("mean", "spread"))
        seen = mean.var(0, correction=int(len(mean) > 1)) + spread.square().mean(0)
        return bool((seen / root.square().sum(2).mean(0)).max() < HELD_BACK)
    gains = torch.linalg.matrix_norm(torch.linalg.solve(tunings["drift"]["root"], root), 2) ** 2
    return bool(gains.median() > WORTH_WHITENING)


def lightened(stages: list[Stage]) -> list[Stage]:
    """The sweep in which the turns of `whitened_all` go to cheaper moves: all, or with effects half."""
    named = {stage.name: stage for stage in stages}
    if "effects" not in named:
        kept = [stage for stage in stages if stage.name != "whitened_all"]
        return [replace(stage, every=1, phase=0) if stage.phase else stage for stage in kept]
    short, paths, drift = (
        replace(named.pop(name), every=1, phase=0) for name in ("short_path", "whole_path", "drift")
    )
    for name in {"whitened_all", "effects", "population"} & set(named):
        named[name] = replace(named[name], every=4, phase=2 * named[name].phase)
    return [short, drift, paths, drift, *_odd([short, drift]), *named.values()]
