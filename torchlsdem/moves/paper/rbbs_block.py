"""The block RBBS, the paper's second local sampler (section 4.1.1): the path between two readings.

A block x_0 … x_n has both readings' nodes, and lies between nodes a and b, which stay. The last reading and b
are merged into one Gaussian aim for x_n, with mean e and covariance R. With f and Σ taken at the node before,
the regularized Brownian bridge (`paths/bridge.py`) then proposes each node in turn:

    q(x_0) ∝ p(x_0 | a) × bridge_n(x_0) × its reading's Gaussian stand-in                         `_open`
    q(x_j) ∝ p(x_j | x_(j−1)) × bridge_(n−j)(x_j)                                                 `_advance`
    q(x_n) ∝ p(x_n | x_(n−1)) × its reading's stand-in × p(b | x_n), linearized                   `_close`

    bridge_m(x) = N(e | x + m f h, R + Σ h (m + α m²))

The block is accepted with probability min(1, w* / w), where

    w = p(x_0 | a) ∏ p(x_j | x_(j−1)) p(b | x_n) p(y_0 | x_0) p(y_n | x_n) / ∏ q(x_j).

Blocks of one colour share no node and no step, so they move at once, as the lanes of one padded tensor, with
a decision each.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.recurrence import Recurrence, Total
from torchlsdem.moves.move import Acceptance, Approximation, choose, metropolis
from torchlsdem.moves.paper.alpha import AlphaTuning, BridgeMove
from torchlsdem.paths.bridge import aiming, arriving, leaving
from torchlsdem.paths.gaussian import Information, Normal
from torchlsdem.paths.grid import Grid, expand
from torchlsdem.paths.lanes import Placement, stacked
from torchlsdem.paths.node_model import Node, NodeInputs, NodeModel
from torchlsdem.paths.schemes import Step
from torchlsdem.paths.target import Lanes, State, Target, put, take

LONGEST_BLOCK = 8  # steps at resolution 1. Longer gaps are cut, or they would cost every block their padding
ENDS_COST = 6  # the work on a block's ends, in steps
LEAST_PRECISION = (
    1e-3  # the aim's least precision, against the data's: a last node may have nothing else to go by
)


def blocks_of(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each block's first node and number of steps. A subject with one node has a block of none."""
    opens, scale = np.flatnonzero(grid.opens_gap), 2 ** (grid.resolution - 1)
    steps = np.diff(opens, append=grid.nodes) * ~np.r_[grid.first[opens[1:]], True] // scale
    longest = min(range(1, LONGEST_BLOCK + 1), key=lambda n: (n + ENDS_COST) * (-(-steps // n)).sum())
    pieces = np.maximum(-(-steps // longest), grid.first[opens])
    gap, rank = expand(pieces)
    done, upto = (scale * (k * steps[gap] // pieces[gap]) for k in (rank, rank + 1))
    return opens[gap] + done, upto - done


class Colour:
    def __init__(self, target: Target, start: np.ndarray, steps: np.ndarray) -> None:
        grid, by_node = target.grid, target.evaluator.by_node
        order = np.argsort(target.slot[start])  # Neighbouring lanes then come from nearby memory.
        start, steps = start[order], steps[order]
        first = Placement.of_runs(start, 1 + 0 * steps)
        last = Placement.of_runs(start + steps, steps.clip(max=1))
        inner = Placement.of_runs(start + (steps > 1), (steps - 1).clip(0))
        self.lanes = [
            Lanes(target, part, readings=part is first or part is last)
            for part in (first, first.following(grid), inner, last, last.following(grid))
        ]
        self.left = by_node((last.node - np.r_[first.node, inner.node]).clip(1.0)[..., None])
        # Padding repeats the last inner node, so that one row holds it for all blocks.
        trail = inner._replace(real=np.broadcast_to(first.real, inner.real.shape))
        self.slots = target.slots(stacked(first.preceding(grid), first, trail, last, last.following(grid)))
        self.sources, self.count = target.sources(stacked(first, inner, last)), len(start)


class BlockMove(BridgeMove):
    def __init__(self, target: Target, alpha: float | None = None) -> None:
        self.given_alpha, self.kernels = alpha, target.node_model.kernels(BlockKernels)
        start, steps = blocks_of(target.grid)
        count = min(3 if (steps == 1).any() else 2, len(start))
        self.colours = [Colour(target, start[k::count], steps[k::count]) for k in range(count)]

    def __call__(
        self, state: State, tuning: AlphaTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Acceptance]:
        probabilities = []
        for colour in self.colours:
            path, probability = self._update(state, colour, tuning.alpha, rng)
            state = state._replace(path=path)
            probabilities.append(probability[..., : colour.count])
        return state, Acceptance(torch.cat(probabilities, 2).mean())

    def _update(self, state: State, colour: Colour, alpha: Tensor, rng: Randomness) -> tuple[Tensor, Tensor]:
        first, second, inner, last, outside = (lanes.given(state) for lanes in colour.lanes)
        old, kernels = take(state.path, colour.slots), self.kernels
        before, block, after = old[:, :1], old[:, 1:-1], old[:, -1:]
        normal, known = rng.normal_by_node(block), (colour.lanes[0].known, colour.lanes[3].known)

        aim = kernels.aim(first, last, outside, before, block[:, -1:], after, known[1])
        start, opening = kernels.open(
            first, second, aim, colour.left[:, :1], alpha, before, block[:, :1], known[0], normal[:, :1]
        )
        trail, walking = kernels.walk(
            start, inner, aim, colour.left[:, 1:], alpha, normal[:, 1:-1], block[:, :-2], block[:, 1:-1]
        )
        end, closing = kernels.close(
            last, outside, aim, trail[:, -1:], block[:, -2:-1], block[:, -1:], after, known[1], normal[:, -1:]
        )

        accepted, probability = kernels.decide(opening, walking, closing, rng.uniform(*opening.shape))
        return put(
            state.path, choose(accepted, torch.cat([trail, end], 1), block), colour.sources
        ), probability


class Aim(NamedTuple):
    """What the last reading and the node after it say of a block's last node."""

    base: Tensor
    evidence: Information
    mean: Tensor
    covariance: Tensor


class BlockKernels:
    """Each gives its part of the proposal, and of log (w* / w).

    Nothing in a proposal may depend on the block's current states, but for those that are known.
    """

    def __init__(self, node_model: NodeModel) -> None:
        self.node_model, self.varies = node_model, node_model.scheme.varying_covariance
        self.aim, self.open = node_model.engine.map(self._aim), node_model.engine.map(self._open)
        self.close, self.decide = node_model.engine.map(self._close), node_model.engine.map(_decision)
        self.walk = node_model.engine.scan(Recurrence(lambda *row: row, self._advance, self._walked))

    def _aim(
        self,
        first: NodeInputs,
        last: NodeInputs,
        outside: NodeInputs,
        before: Tensor,
        end: Tensor,
        after: Tensor,
        known: Tensor,
    ) -> Aim:
        node, onward = self.node_model.at(last), self.node_model.at(outside)
        near = choose(
            outside.data.real, onward.jumped(after, -1), self.node_model.at(first).arrival(before).mean
        )
        base = torch.where(known, end, near)
        ahead = leaving(onward.step(near), near, after, base, 0.0).times(outside.data.real)
        evidence = node.evidence_about(base).plus(ahead)
        vague = Information.of(
            near - base, algebra.diagonal_matrix(node.domain.spread.square() / LEAST_PRECISION)
        )
        normal = evidence.plus(vague).normal(base, known)
        return Aim(base, evidence, normal.mean, normal.covariance)

    def _open(
        self,
        first: NodeInputs,
        second: NodeInputs,
        aim: Aim,
        left: Tensor,
        alpha: Tensor,
        before: Tensor,
        current: Tensor,
        known: Tensor,
        normal: Tensor,
    ) -> tuple[Tensor, Tensor]:
        node, onward = self.node_model.at(first), self.node_model.at(second)
        entry = node.arrival(before)
        base, step = torch.where(known, current, entry.mean), onward.step(entry.mean)
        shift = step.mean - onward.jumped(entry.mean)
        toward = aiming(shift, step.covariance, left, aim.mean, aim.covariance, onward.jumped(base), alpha)
        evidence = arriving(entry, base).plus(node.evidence_about(base)).plus(toward.times(second.data.real))
        proposal = evidence.normal(base, known)
        proposed = proposal.draw(normal)
        new, old = (
            _log_weight(node, entry, proposal, x, False) + node.log_evidence(x) for x in (proposed, current)
        )
        return proposed, node.masked(new - old)

    def _bridge(
        self, x: Tensor, inner: NodeInputs, aim: Aim, left: Tensor, alpha: Tensor
    ) -> tuple[Node, Step, Normal]:
        node = self.node_model.at(inner)
        step = node.step(x)
        toward = aiming(
            step.mean - node.jumped(x), step.covariance, left, aim.mean, aim.covariance, step.mean, alpha
        )
        return node, step, arriving(step, step.mean).plus(toward).normal(step.mean)

    def _advance(self, x: Tensor, row: tuple) -> Tensor:
        inner, aim, left, alpha, normal, *_ = row
        return choose(inner.data.real, self._bridge(x, inner, aim, left, alpha)[2].draw(normal), x)

    def _walked(self, before: Tensor, x: Tensor, row: tuple, *_: object) -> Total:
        inner, aim, left, alpha, _, old_before, old = row
        new, was = (
            _log_weight(*self._bridge(a, inner, aim, left, alpha), b, self.varies)
            for a, b in ((before, x), (old_before, old))
        )
        return Total(torch.where(inner.data.real, new - was, 0))

    def _close(
        self,
        last: NodeInputs,
        outside: NodeInputs,
        aim: Aim,
        before: Tensor,
        old_before: Tensor,
        current: Tensor,
        after: Tensor,
        known: Tensor,
        normal: Tensor,
    ) -> tuple[Tensor, Tensor]:
        node, onward = self.node_model.at(last), self.node_model.at(outside)
        steps = node.step(before), node.step(old_before)
        proposals = [arriving(step, aim.base).plus(aim.evidence).normal(aim.base, known) for step in steps]
        proposed = proposals[0].draw(normal)
        new, old = (
            _log_weight(node, step, proposal, x, self.varies)
            + node.log_evidence(x)
            + onward.masked(onward.log_arrival(onward.step(x), after))
            for step, proposal, x in zip(steps, proposals, (proposed, current), strict=True)
        )
        return proposed, node.masked(new - old)


def _decision(opening: Tensor, walking: Tensor, closing: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    return metropolis(opening + walking + closing, uniform)


def _log_weight(node: Node, step: Step, proposal: Normal, x: Tensor, normalized: bool) -> Tensor:
    return node.log_arrival(step, x, normalized) - proposal.log_density(x, normalized)
