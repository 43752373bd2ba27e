"""A jump in how fast one of a subject's states moves, where the Kalman filter integrates out the paths.

A state's *pace* scales its own rate and its diffusion together, which keeps its spread. Once it forgets
between two readings, the data cannot tell any faster pace from another. So the likelihood has a plateau
beside its peak, and with the population's law that can make a second mode, which trajectories seldom reach.

Each subject picks a state at random, and proposes its pace from the population's law along that line. The
data's precision in the other states' effects on it falls in proportion to the pace. So those are carried
along, at the same place in their normal stand-ins. The effects that only shift the mean are integrated out.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.ou import is_ou
from torchlsdem.model.problem import Problem
from torchlsdem.moves.filtered import fresh_noise
from torchlsdem.moves.move import Acceptance, Approximation, Move, choose, metropolis
from torchlsdem.paths.filtered import FilteredTarget
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.paths.target import State
from torchlsdem.transforms.white_paths import learned_effects, white_subjects

JUMPS = 2  # in one run. The first costs two passes of the filter, and each further one a single pass


class Pace(NamedTuple):
    """Places among a subject's effects."""

    line: tuple[int, int]  # of a state's log rate and log diffusion
    carried: tuple[int, ...]  # of the cross-effects on it


def paces(problem: Problem) -> list[Pace]:
    """Of each state whose log rate and log diffusion are both random."""
    places = {(e.parameter, e.entry): place for place, e in enumerate(problem.effects) if e.slope is None}
    q, found = len(problem.factors) * is_ou(problem.dynamics), []
    for state in range(q):
        rate, noise = line = ("rate", state * (q + 1)), ("diffusion_var", state)
        if all(key in places and problem.parameters[key[0]].is_log(key[1]) for key in line):
            row = [("rate", state * q + other) for other in range(q) if other != state]
            found.append(Pace((places[rate], places[noise]), tuple(places[k] for k in row if k in places)))
    return found


class StandIn(NamedTuple):
    """Of each deviation by itself, [chain, subject, effect]: its prior, and the learned likelihood."""

    prior: Tensor  # a precision
    point: Tensor
    precision: Tensor
    score: Tensor  # at a deviation of 0

    def at(self, deviations: Tensor, line: Tensor, carried: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and precision at this pace. Only those of the carried deviations depend on it."""
        kept = (-0.5 * carried * (line * (deviations - self.point)).sum(2, keepdim=True)).exp()
        precision = self.prior + kept * self.precision
        return kept * self.score / precision, precision

    def jumped(self, deviations: Tensor, line: Tensor, carried: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        """To the pace whose standard score is `new`. Also the proposal's part of the log ratio."""
        length = (line * self.prior).sum(2).sqrt()
        old = (line * self.prior * deviations).sum(2) / length
        moved = deviations + line * ((new - old) / length)[..., None]
        (mean, precision), (new_mean, new_precision) = (
            self.at(x, line, carried) for x in (deviations, moved)
        )
        stretch = (precision / new_precision).sqrt()
        return new_mean + stretch * (moved - mean), stretch.log().sum(2) + 0.5 * (new.square() - old.square())


class PaceMove(Move[None, Acceptance]):
    def __init__(self, target: FilteredTarget) -> None:
        self.target, places = target, range(len(target.problem.effects))
        self._learned = target.space.index(set(learned_effects(target)))
        self._lines, self._carried = (  # [pace, effect]
            target.space.tensor([float(place in own) for own in kind for place in places]).view(len(kind), -1)
            for kind in zip(*paces(target.problem), strict=True)
        )

    def __call__(
        self, state: State, tuning: None, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Acceptance]:
        target = self.target
        white = white_subjects(target, state, approximation.reference, approximation.effects)
        learned, held = white.transforms[0], (*fresh_noise(target, state, rng), state.path)
        spread = target.space.spread(target.tables(state.theta), 1)

        def weighed(effects: Tensor) -> tuple[Tensor, Tensor]:
            """With the shifts drawn afresh, and the log density without those."""
            moved = state._replace(effects=effects)
            found = white.at(state.theta, (learned.whiten(learned.law(moved, None), moved), *held))
            return found.state.effects, torch.stack(found.by_subject).sum(0)

        mean = target.kalman.population.own(state.theta, torch.zeros_like(state.effects))
        stand_in = self._stand_in(mean, spread.sds, approximation.effects)
        (effects, log_density), probabilities = weighed(state.effects), []
        for _ in range(JUMPS):
            pick, uniform = rng.uniform(2, *log_density.shape)
            choice = (pick * len(self._lines)).long().flatten()
            line, carried = (x.index_select(0, choice).view_as(effects) for x in (self._lines, self._carried))
            deviations, log_ratio = stand_in.jumped(
                spread.deviations(effects), line, carried, rng.normal(pick)
            )
            proposed, at_proposed = weighed(spread.effects(deviations))
            accepted, probability = metropolis(log_ratio + at_proposed - log_density, uniform)
            effects, log_density = (
                choose(accepted, proposed, effects),
                at_proposed.where(accepted, log_density),
            )
            probabilities.append(probability)
        effects = choose(effects.isfinite().all(2), effects, state.effects)
        return state._replace(effects=effects), Acceptance(torch.stack(probabilities).mean())

    def _stand_in(self, mean: Tensor, sds: Tensor, learned: EffectsLikelihood) -> StandIn:
        point, score, precision = (
            torch.zeros_like(mean).index_copy(2, self._learned, part[:, :, 0])
            for part in (learned.point, learned.score, learned.precision.diagonal(0, -2, -1).clamp(min=0))
        )
        return StandIn(sds.square().reciprocal(), point - mean, precision, score + precision * (point - mean))
