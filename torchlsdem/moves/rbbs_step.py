"""The paper's one-step sampler: single nodes, each given its two neighbours and any reading.

Nodes that share no transition move at once: the odd positions inside the cells, the even ones, and then
every other knot.
"""

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.moves.base import Info, Tuning, choose, mean_over, metropolis
from torchlsdem.moves.compiler import Compiler
from torchlsdem.paths.bridge import bridge_step
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import Conditional, State, Target


class StepMove:
    def __init__(self, target: Target, compiler: Compiler) -> None:
        self.target, self.update = target, compiler(self._update)
        self.even = torch.arange(target.grid.knots, device=target.first.device) % 2 == 0

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        like = state.path[:, :-1]
        path, acceptance = self.update(
            state, tuning["alpha"], rng.normal(like), rng.uniform(*like.shape[:-1])
        )
        return state._replace(path=path), Info(acceptance)

    def _update(self, state: State, alpha: Tensor, normal: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        target, law, path = self.target, self.target.given_parameters(state), state.path
        probabilities = torch.zeros_like(normal[..., 0])
        for start in range(1, min(3, target.cells.positions)):
            at = slice(start, target.cells.positions, 2)
            inner, probabilities[:, at] = self._inner(law, path, at, alpha, normal[:, at], uniform[:, at])
            path = path.slice_scatter(inner, 1, at.start, at.stop, 2)
        # The number of knots is even, so neighbours never have the same parity.
        for turn in (self.even, ~self.even):
            knots, probability = self._knots(
                law, path, alpha, normal[:, :1], torch.where(turn, uniform[:, :1], 1)
            )
            path = target.cells.with_knots(path, knots)
            probabilities[:, :1] += torch.where(turn, probability, 0)
        real = torch.cat([~target.known.all(-1)[None], target.cells.left[1:-1, :, 0] > 0])
        return path, mean_over(real, probabilities)

    def _inner(
        self, law: Conditional, path: Tensor, at: slice, alpha: Tensor, normal: Tensor, uniform: Tensor
    ) -> tuple[Tensor, Tensor]:
        cells, behind = self.target.cells, slice(at.start - 1, at.stop - 1, 2)
        before, current, after = path[:, behind], path[:, at], path[:, at.start + 1 :: 2]
        entering, leaving = law.equation.at(behind), law.equation.at(at)
        mean, root = bridge_step(entering, before, after, 2.0, cells.step, alpha)

        def log_weight(x: Tensor) -> Tensor:
            steps = cells.log_step(entering, before, x) + cells.log_step(leaving, x, after)
            return steps - algebra.normal_log_density(x - mean, root)

        proposed = mean + algebra.matvec(root, normal)
        accepted, probability = metropolis(log_weight(proposed) - log_weight(current), uniform)
        return choose(accepted & (cells.left[at, :, 0] > 0), proposed, current), probability

    def _knots(
        self, law: Conditional, path: Tensor, alpha: Tensor, normal: Tensor, uniform: Tensor
    ) -> tuple[Tensor, Tensor]:
        cells, equation = self.target.cells, law.equation.at(slice(1))
        current, after = path[:, :1], path[:, 1:2]
        mean, root = law.arrival(path)
        ahead, spread = cells.transition(equation, mean)
        onward = algebra.precision_of(spread) * (cells.live / (1 + alpha))[..., None]
        belief = (
            law.knots.belief(mean).plus(mean, algebra.precision_of(root)).plus(after - (ahead - mean), onward)
        )

        def log_weight(x: Tensor) -> Tensor:
            leaving = torch.where(cells.live[:, 0], cells.log_step(equation, x, after), 0)
            return law.knots.log_arrival(x, mean, root) + leaving - belief.log_density(x)

        proposed = belief.draw(normal)
        accepted, probability = metropolis(log_weight(proposed) - log_weight(current), uniform)
        return choose(accepted, proposed, current), probability
