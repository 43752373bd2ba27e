"""Tuning a Hamiltonian move: when its metric learns, its step size and its number of leapfrog steps."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.moves.hamiltonian import Decisions, Integrator, Trajectory
from torchlsdem.moves.metric import DenseMetric, Metric
from torchlsdem.moves.move import SETTLING, Move, Progress
from torchlsdem.paths.target import State

LONGEST_STEP = 1.9  # radians; with its jitter a step must stay well short of π
EARLY = 25  # runs of a move in which a chain may still be far out, and tunes alone and boldly
REFIT_EVERY = 3  # runs
LEAST_ACCEPTANCE = 0.7  # where it has no more steps to add, so that shorter ones would shorten the trajectory
SURPRISE = 10.0  # the factor by which a pair's curvature may differ from the metric's and still count in full


@dataclass(frozen=True)
class TuningGoals:
    length: float = 1.5  # of a trajectory, in radians: π / 2 gives a Gaussian an independent draw
    most_steps: int = 8
    acceptance: float = 0.78
    fewest_steps: int = 1
    pooled: bool = True  # whether the chains share a metric, once they have had time to meet
    shares_steps: bool = False  # and a step size too, as many chains do
    learns_metric: bool = True  # not where the coordinates are white already
    metric: type[Metric] = DenseMetric
    slowest: float = 0.5  # the share of its batch whose steps may be too short to reach the length


class HamiltonianTuning(NamedTuple):
    integrator: Integrator
    limit: Tensor  # the longest step that keeps up acceptance. The step must also fit the length


class HamiltonianMove(Move[HamiltonianTuning, Trajectory]):
    goals: TuningGoals

    @abstractmethod
    def widths(self, state: State) -> Tensor:
        """[..., d]: first guesses at the SDs, with the move's batch shape."""

    def start(self, state: State) -> HamiltonianTuning:
        return first_tuning(self.widths(state), self.goals)

    def adapt(self, tuning: HamiltonianTuning, report: Trajectory, progress: Progress) -> HamiltonianTuning:
        return adapted(tuning, report, progress, self.goals)

    def brief(self, report: Trajectory) -> Decisions:
        return Decisions(report.acceptance, report.probability)


def first_tuning(widths: Tensor, goals: TuningGoals) -> HamiltonianTuning:
    step = widths.new_full(widths.shape[:-1], 0.05 if goals.learns_metric else 0.5)
    return HamiltonianTuning(Integrator(goals.metric.first(widths), step, 2), step)


def adapted(
    tuning: HamiltonianTuning, report: Trajectory, progress: Progress, goals: TuningGoals
) -> HamiltonianTuning:
    """The tuning after one more trajectory: first the limit on the step, then the metric, then the steps."""
    (metric, _, steps), (runs, share), probability = tuning.integrator, progress, report.probability
    is_early = runs <= EARLY
    pools = goals.pooled and not is_early
    is_cut_short = tuning.limit * goals.most_steps < goals.length
    wanted = torch.where(is_cut_short, min(goals.acceptance, LEAST_ACCEPTANCE), goals.acceptance)
    if pools and goals.shares_steps:
        probability = probability.mean(0)
    change = min(progress.gain, 1.1 - share) * (probability - wanted)
    # A chain that is far out rejects everything until its step has fallen by orders of magnitude.
    limit = tuning.limit * torch.where((probability == 0) & is_early, 0.25, change.exp())
    if pools:
        # A chain that ends warm-up in a rough corner must not keep a tiny step for the rest of the run.
        usual = limit.log().mean(0).exp()
        limit = usual.expand_as(limit) if goals.shares_steps else torch.maximum(limit, 0.6 * usual)
    if goals.learns_metric and share < SETTLING:
        metric = metric.having_seen(*_differences(report, metric), 1 - 1 / progress.memory, pools)
        if runs % REFIT_EVERY == 0:
            metric, stiffest = metric.refitted(progress.memory * steps * (len(limit) if pools else 1))
            limit = limit * stiffest.sqrt().clamp(min=1) if is_early else limit
    if share < SETTLING:
        needed = math.ceil(
            goals.length
            / max(float(limit.flatten().kthvalue(math.ceil(goals.slowest * limit.numel())).values), 1e-9)
            - 0.1
        )
        steps = min(max(needed, goals.fewest_steps), goals.most_steps, 2 + runs // 4)
    # The limit may pass the step size only as far as would save one step.
    limit = limit.clamp(max=min(LONGEST_STEP, 1.1 * goals.length / max(steps - 1, 1)))
    return HamiltonianTuning(Integrator(metric, limit.clamp(max=goals.length / steps), steps), limit)


def _differences(report: Trajectory, metric: Metric) -> tuple[Tensor, Tensor]:
    """Each pair counts the same, however long its step. One far from the metric's curvature counts less, or
    a single diverging trajectory would narrow the metric for the rest of warm-up."""
    positions, gradients = report.positions.diff(dim=-2), report.forces.diff(dim=-2)
    moved = metric.white_lengths(positions)
    turned = metric.white_forces(gradients).norm(dim=-1)
    size = torch.maximum(moved * turned, torch.maximum(moved, turned).square() / SURPRISE)
    usable = (size.isfinite() & (moved * turned > 0))[..., None]
    weight = size.rsqrt()[..., None]
    return torch.where(usable, positions * weight, 0), torch.where(usable, gradients * weight, 0)
