"""A jump in how fast one of a subject's states moves, where the Kalman filter integrates out the paths.

A state's *pace* scales its own rate and its diffusion together, which keeps its spread. Once it forgets
between two readings, the data cannot tell any faster pace from another. So the likelihood has a plateau
beside its peak, and with the population's law that can make a second mode, which trajectories seldom reach.

Each subject picks a state, most often one whose pace its data say little of, and proposes a pace from the
population's law along that line. The effects that only shift the mean are integrated out.
"""

import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.dynamics.ou import is_ou
from torchlsdem.model.problem import Problem
from torchlsdem.moves.filtered import fresh_noise
from torchlsdem.moves.move import Acceptance, Approximation, Move, choose, metropolis
from torchlsdem.paths.filtered import FilteredTarget
from torchlsdem.paths.target import State
from torchlsdem.transforms.white_paths import learned_effects, white_subjects

JUMPS = 2  # in one run. The first costs two passes of the filter, and each further one a single pass


def paces(problem: Problem) -> list[tuple[int, int]]:
    """For each state whose log rate and log diffusion are both random, the places of those effects."""
    places = {
        (effect.parameter, effect.entry): place
        for place, effect in enumerate(problem.effects)
        if effect.slope is None and problem.parameters[effect.parameter].is_log(effect.entry)
    }
    q = len(problem.factors) * is_ou(problem.dynamics)
    pairs = [(("rate", state * (q + 1)), ("diffusion_var", state)) for state in range(q)]
    return [(places[rate], places[noise]) for rate, noise in pairs if {rate, noise} <= places.keys()]


class PaceMove(Move[None, Acceptance]):
    def __init__(self, target: FilteredTarget) -> None:
        self.target, places = target, range(len(target.problem.effects))
        lines = [[float(place in pair) for place in places] for pair in paces(target.problem)]
        self._lines = target.space.tensor(lines)  # [pace, effect]
        self._learned_lines = self._lines.index_select(1, target.space.index(set(learned_effects(target))))

    def __call__(
        self, state: State, tuning: None, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Acceptance]:
        target, lines = self.target, self._learned_lines
        white = white_subjects(target, state, approximation.reference, approximation.effects)
        learned, held = white.transforms[0], (*fresh_noise(target, state, rng), state.path)
        spread = target.space.spread(target.tables(state.theta), 1)

        def weighed(effects: Tensor) -> tuple[Tensor, Tensor]:
            """With the shifts drawn afresh, and the log density without those."""
            moved = state._replace(effects=effects)
            found = white.at(state.theta, (learned.whiten(learned.law(moved, None), moved), *held))
            return found.state.effects, torch.stack(found.by_subject).sum(0)

        prior = spread.sds.square().reciprocal() @ self._lines.T
        data = ((approximation.effects.precision[:, :, 0] @ lines.T) * lines.T).sum(2)
        shares = (prior / (prior + data.clamp(min=0))).square().cumsum(2)
        (effects, log_density), probabilities = weighed(state.effects), []
        for _ in range(JUMPS):
            pick, uniform = rng.uniform(2, *log_density.shape)
            choice = (shares[..., :-1] < pick[..., None] * shares[..., -1:]).sum(2)
            line = self._lines.index_select(0, choice.flatten()).view_as(effects)
            deviations, length = spread.deviations(effects), (line / spread.sds).norm(dim=2)
            old, new = (line * deviations / spread.sds.square()).sum(2) / length, rng.normal(length)
            proposed, at_proposed = weighed(
                spread.effects(deviations + line * ((new - old) / length)[..., None])
            )
            log_ratio = at_proposed - log_density + 0.5 * (new.square() - old.square())
            accepted, probability = metropolis(log_ratio, uniform)
            effects, log_density = (
                choose(accepted, proposed, effects),
                at_proposed.where(accepted, log_density),
            )
            probabilities.append(probability)
        effects = choose(effects.isfinite().all(2), effects, state.effects)
        return state._replace(effects=effects), Acceptance(torch.stack(probabilities).mean())
