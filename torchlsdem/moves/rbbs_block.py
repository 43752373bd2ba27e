"""The paper's block sampler: a cell with both of its knots, given the nodes just outside.

The last knot's reading and the node after it are first merged into one Gaussian aim. The first knot is
drawn given the node before it, its reading and that aim. The regularized bridge then walks toward the aim,
and the last knot is drawn given the last step. Blocks of one colour share no node and no transition, so
they move at once, with a decision each.
"""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.equation import pick
from torchlsdem.moves.base import Info, Tuning, choose, metropolis
from torchlsdem.paths.belief import Belief
from torchlsdem.paths.bridge import RegularizedBridge
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import Conditional, State, Target

VAGUE = 1e-3  # the aim's least precision, against the data's: a last knot may have nothing else to go by


class BlockMove:
    def __init__(self, target: Target) -> None:
        self.target, grid, tensor = target, target.grid, target.evaluator.tensor
        count = 3 if (grid.count == 1).any() else 2
        # An empty cell is a block only for a subject with one knot: any other knot ends the block before.
        blocks = np.flatnonzero((grid.count > 0) | grid.first)
        colours = [blocks[blocks % count == colour] for colour in range(count)]
        self.colours = [(tensor(c), tensor(c + (grid.count[c] > 0))) for c in colours if len(c)]
        self.vague = tensor(np.diag(VAGUE / target.problem.scales.spread.numpy() ** 2))

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        law, path, probabilities = self.target.given_parameters(state), state.path, []
        for starts, ends in self.colours:
            path, probability = self._colour(law, path, starts, ends, tuning["alpha"], rng)
            probabilities.append(probability)
        return state._replace(path=path), Info(torch.cat(probabilities, 2).mean())

    def _colour(
        self, law: Conditional, path: Tensor, starts: Tensor, ends: Tensor, alpha: Tensor, rng: Randomness
    ) -> tuple[Tensor, Tensor]:
        target, cells = self.target, self.target.cells.take(starts)
        equation, current = law.equation.in_cells(starts), path.index_select(2, starts)
        normal, last = rng.normal(current), (cells.count - 1).clamp(min=0)
        entry_mean, entry_root = (tensor[:, :, starts] for tensor in law.arrival(path))
        onward, leaving, after = (
            target.cells.take(ends),
            law.equation.at(slice(1)).in_cells(ends),
            path[:, 1:2, ends],
        )
        first_law, last_law = law.knots.take(starts), law.knots.take(ends)

        # Nothing in a proposal may depend on the block's current states, so drifts are taken outside it.
        near = torch.where(onward.live, after, entry_mean)
        ahead, spread = onward.transition(leaving, near)
        evidence = last_law.belief(near).plus(
            2 * near - ahead, algebra.precision_of(spread) * onward.live[..., None]
        )
        aim = evidence.plus(near, self.vague)
        reach = cells.left[0] + alpha * (cells.left[0] - 1).clamp(min=0) * cells.left[0]
        ahead, spread = cells.transition(equation.at(slice(1)), entry_mean)
        distant = algebra.invert(aim.covariance + algebra.square(spread) * reach.clamp(min=1)[..., None])
        opening = first_law.belief(entry_mean).plus(entry_mean, algebra.precision_of(entry_root))
        opening = opening.plus(
            aim.mean - cells.left[0] * (ahead - entry_mean), distant * cells.live[..., None]
        )
        bridge = RegularizedBridge(cells, equation, alpha, (aim.mean, aim.covariance))

        def closing(block: Tensor) -> Belief:
            mean, root = cells.transition(equation.at_each(last), pick(block, last))
            return evidence.plus(mean, algebra.precision_of(root))

        def log_weight(block: Tensor, closes: Belief) -> Tensor:
            start, end = block[:, :1], block[:, -1:]
            leaves = torch.where(onward.live[:, 0], onward.log_step(leaving, end, after), 0)
            rest = (
                bridge.log_weight(block)
                + last_law.measurement.log_density(end)
                + leaves
                - closes.log_density(end)
            )
            opens = first_law.log_arrival(start, entry_mean, entry_root) - opening.log_density(start)
            return opens + torch.where(cells.live[:, 0], rest, 0)

        start = opening.draw(normal[:, :1])
        proposed = bridge.fill(start, start, normal[:, 1:-1])
        closes = closing(proposed)
        proposed = torch.where((cells.left > 0) | ~cells.live, proposed, closes.draw(normal[:, -1:]))
        log_ratio = log_weight(proposed, closes) - log_weight(current, closing(current))
        accepted, probability = metropolis(log_ratio, rng.uniform(*log_ratio.shape))

        block = choose(accepted, proposed, current)
        path = path.index_copy(2, starts, block)
        return target.cells.with_knots(path, path[:, :1].index_copy(2, ends, block[:, -1:])), probability
