"""Tuning a Hamiltonian move: its metric, its step size and its number of leapfrog steps.

The metric comes from the trajectories themselves. Each leapfrog step gives a difference in position s and a
difference in gradient g, and for a Gaussian g = −H s. So H solves H (Σ s sᵀ) H = Σ g gᵀ, which has exactly
one positive definite solution. That is the curvature of the conditional law that the move samples, needs no
converged draws, and stays positive where the Hessian does not.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.moves.hamiltonian import Integrator, Trajectory
from torchlsdem.moves.move import SETTLING, Move, Progress
from torchlsdem.paths.target import State

LONGEST_STEP = 1.9  # radians; with its jitter a step must stay well short of π
APART = 25  # runs of a move before the chains pool what they have learned
LEAST_ACCEPTANCE = 0.7  # where it has no more steps to add, so that shorter ones would shorten the trajectory
SURPRISE = 10.0  # the factor by which a pair's curvature may differ from the metric's and still count in full


@dataclass(frozen=True)
class TuningGoals:
    length: float = 1.5  # of a trajectory, in radians: π / 2 gives a Gaussian an independent draw
    most_steps: int = 8
    acceptance: float = 0.78
    fewest_steps: int = 1
    pooled: bool = True  # whether the chains share a metric, once they have had time to meet
    learns_metric: bool = True  # not where the coordinates are white already


class HamiltonianTuning(NamedTuple):
    integrator: Integrator
    limit: Tensor  # the longest step that keeps up acceptance. The step must also fit the length
    position_squares: Tensor  # Σ s sᵀ
    gradient_squares: Tensor  # Σ g gᵀ


class HamiltonianMove(Move[HamiltonianTuning, Trajectory]):
    goals: TuningGoals

    @abstractmethod
    def widths(self, state: State) -> Tensor:
        """[..., d]: first guesses at the SDs, with the move's batch shape."""

    def start(self, state: State) -> HamiltonianTuning:
        return first_tuning(self.widths(state), self.goals)

    def adapt(self, tuning: HamiltonianTuning, report: Trajectory, progress: Progress) -> HamiltonianTuning:
        return adapted(tuning, report, progress, self.goals)


def first_tuning(widths: Tensor, goals: TuningGoals) -> HamiltonianTuning:
    root = torch.diag_embed(widths)
    step = widths.new_full(widths.shape[:-1], 0.05 if goals.learns_metric else 0.5)
    return HamiltonianTuning(Integrator(root, step, 2), step, torch.zeros_like(root), torch.zeros_like(root))


def adapted(
    tuning: HamiltonianTuning, report: Trajectory, progress: Progress, goals: TuningGoals
) -> HamiltonianTuning:
    (root, _, steps), (count, share), probability = tuning.integrator, progress, report.probability
    is_cut_short = tuning.limit * goals.most_steps < goals.length
    wanted = torch.where(is_cut_short, min(goals.acceptance, LEAST_ACCEPTANCE), goals.acceptance)
    change = min(progress.gain, 1.1 - share) * (probability - wanted)
    # A chain that is far out rejects everything until its step has fallen by orders of magnitude.
    limit = tuning.limit * torch.where((probability == 0) & (count < 20), 0.25, change.exp())
    pools, squares = goals.pooled and count > APART, tuning[2:]
    if pools:
        # A chain that ends warm-up in a rough corner must not keep a tiny step for the rest of the run.
        limit = torch.maximum(limit, 0.6 * limit.log().mean(0).exp())
    if goals.learns_metric and share < SETTLING:
        keep = 1 - 1 / progress.memory
        sums = [
            keep * old + new.mT @ new for old, new in zip(squares, _differences(report, root), strict=True)
        ]
        squares = tuple(each.mean(0).expand_as(each) if pools else each for each in sums)  # type: ignore[assignment]
        if count % (3 if count <= 30 else 6) == 0:
            root, stiffest = _refit(
                root, *squares, pairs=progress.memory * steps * (len(root) if pools else 1)
            )
            limit = limit * stiffest.sqrt().clamp(min=1) if count <= 30 else limit
    if share < SETTLING:
        needed = max(math.ceil(goals.length / max(float(limit.median()), 1e-9) - 0.1), goals.fewest_steps)
        steps = max(1 if count > 15 else 2, min(needed, goals.most_steps, 2 + count // 4))
    # The limit may pass the step size only as far as would save one step.
    limit = limit.clamp(max=min(LONGEST_STEP, 1.1 * goals.length / max(steps - 1, 1)))
    return HamiltonianTuning(Integrator(root, limit.clamp(max=goals.length / steps), steps), limit, *squares)


def _differences(report: Trajectory, root: Tensor) -> list[Tensor]:
    """Each pair counts the same, however long its step. One far from the metric's curvature counts less, or
    a single diverging trajectory would narrow the metric for the rest of warm-up."""
    positions, gradients = report.positions.diff(dim=-2), report.forces.diff(dim=-2)
    moved = torch.linalg.solve_ex(root, positions.mT).result.norm(dim=-2)
    turned = (gradients @ root).norm(dim=-1)
    size = torch.maximum(moved * turned, torch.maximum(moved, turned).square() / SURPRISE)
    usable = (size.isfinite() & (moved * turned > 0))[..., None]
    return [torch.where(usable, change * size.rsqrt()[..., None], 0) for change in (positions, gradients)]


def _refit(root: Tensor, positions: Tensor, gradients: Tensor, pairs: float) -> tuple[Tensor, Tensor]:
    """The new root, and the largest curvature in the old one's units."""
    inverse, size = torch.linalg.inv_ex(root).inverse, root.shape[-1]
    eye = torch.eye(size, dtype=root.dtype, device=root.device)

    def shrunk(matrix: Tensor) -> Tensor:  # toward its diagonal, the more so the fewer the pairs
        return matrix + eye * (matrix * (0.3 * size / pairs) + 1e-12)

    positions, gradients = shrunk(inverse @ positions @ inverse.mT), shrunk(root.mT @ gradients @ root)
    lower = torch.linalg.cholesky_ex(positions).L
    values, vectors = algebra.eigh((lower.mT @ gradients @ lower).nan_to_num(1.0, 1.0, 1.0))
    change = lower @ vectors * values.clamp(min=1e-300)[..., None, :] ** -0.25
    # The symmetric root keeps the axes where they were, and no direction widens by more than tenfold at once.
    values, vectors = algebra.eigh((change @ change.mT).nan_to_num(1.0, 1.0, 1.0))
    values = values.clamp(1e-8, 100)
    return root @ (vectors * values.sqrt()[..., None, :]) @ vectors.mT, 1 / values[..., 0]
