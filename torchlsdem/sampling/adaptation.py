"""Tuners: how warm-up sets each move's tuning from its reports. None of them looks at the clock."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from torchlsdem.moves.base import Info, Tuning
from torchlsdem.paths.target import State

SETTLING = 0.85  # the share of warm-up after which metrics and α are left alone
LONGEST_STEP = 1.9  # radians; with its jitter a step must stay well short of π
APART = 25  # runs of a move before the chains pool what they have learned
ACCEPTANCE = 0.78  # of a Hamiltonian move
LEAST_ACCEPTANCE = 0.7  # where it has no more steps to add, so that shorter ones would shorten the trajectory
SURPRISE = 10.0  # the factor by which a pair's curvature may differ from the metric's and still count in full
ALPHAS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


class Tuner(Protocol):
    def start(self, state: State) -> dict[str, Any]: ...

    def adapt(self, tuning: Tuning, info: Info, count: int, progress: float) -> dict[str, Any]:
        """The entries to change, after the move's `count`-th run, `progress` of the way through warm-up."""


def gain(count: int) -> float:
    return 2 / math.sqrt(count + 3)


def memory(count: int) -> float:
    """How many runs an average remembers. It grows, so that the chain's approach is forgotten."""
    return 2 + 0.25 * count


@dataclass(frozen=True)
class Untuned:
    def start(self, state: State) -> dict[str, Any]:
        return {}

    def adapt(self, tuning: Tuning, info: Info, count: int, progress: float) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class AlphaTuner:
    """Tries each α in turn, and keeps the one that is accepted most."""

    given: float | None

    def start(self, state: State) -> dict[str, Any]:
        return {
            "alpha": state.path.new_full((), self.given or 0.0),
            "scores": state.path.new_zeros(len(ALPHAS)),
        }

    def adapt(self, tuning: Tuning, info: Info, count: int, progress: float) -> dict[str, Any]:
        if self.given is not None:
            return {}
        alphas, scores = tuning["scores"].new_tensor(ALPHAS), tuning["scores"]
        scores = torch.where(
            alphas == tuning["alpha"], torch.lerp(scores, info.acceptance, 0.5 if count > 7 else 1), scores
        )
        alpha = alphas[count % len(ALPHAS)] if progress < SETTLING else alphas[scores.argmax()]
        return {"alpha": alpha, "scores": scores}


@dataclass(frozen=True)
class StrideTuner:
    """Shortens the whole-path move's stride at the knots where less than this share is accepted."""

    acceptance: float = 0.4

    def start(self, state: State) -> dict[str, Any]:
        return {"stride": torch.ones_like(state.knots[..., 0])}

    def adapt(self, tuning: Tuning, info: Info, count: int, progress: float) -> dict[str, Any]:
        change = gain(count) * (info.details["probability"] - self.acceptance)
        return {"stride": (tuning["stride"] * change.exp()).clamp(0.01, 1.0)}


@dataclass(frozen=True)
class HamiltonianTuner:
    """The metric, the step and the number of steps.

    The metric comes from the trajectories themselves. Each leapfrog step gives a change of position s and a
    change of force g, and for a Gaussian g = −H s. So H solves H (Σ s sᵀ) H = Σ g gᵀ, which has exactly one
    positive definite solution. That is the curvature of the conditional law that the move samples, needs no
    converged draws, and stays positive where the Hessian does not.
    """

    widths: Tensor  # [..., d]: first guesses at the SDs, with the move's batch shape
    length: float = 1.5  # of a trajectory, in radians: π / 2 gives a Gaussian an independent draw
    most_leaps: int = 8
    pooled: bool = False  # whether the chains share a metric, once they have had time to meet
    acceptance: float = ACCEPTANCE
    learns_metric: bool = True  # not where the coordinates are white already
    fewest_leaps: int = 1

    def start(self, state: State) -> dict[str, Any]:
        root = torch.diag_embed(self.widths)
        sums = {"moves": torch.zeros_like(root), "turns": torch.zeros_like(root)}
        step = torch.full_like(root[..., 0, 0], 0.05 if self.learns_metric else 0.5)
        return {"root": root, "step": step, "limit": step, "leaps": 2, **sums}

    def adapt(self, tuning: Tuning, info: Info, count: int, progress: float) -> dict[str, Any]:
        """`limit` is the longest step that keeps up acceptance. The step must also fit the length."""
        root, probability = tuning["root"], info.details["probability"]
        is_cut_short = tuning["limit"] * self.most_leaps < self.length
        wanted = torch.where(is_cut_short, min(self.acceptance, LEAST_ACCEPTANCE), self.acceptance)
        change = min(gain(count), 1.1 - progress) * (probability - wanted)
        # A chain that is far out rejects everything until its step has fallen by orders of magnitude.
        limit = tuning["limit"] * torch.where((probability == 0) & (count < 20), 0.25, change.exp())
        moves, turns = (info.details[key].diff(dim=-2) for key in ("positions", "forces"))
        # Each pair counts the same, however long its step. One far from the metric's curvature counts less,
        # or a single diverging trajectory would narrow the metric for the rest of warm-up.
        moved, turned = torch.linalg.solve_ex(root, moves.mT).result.norm(dim=-2), (turns @ root).norm(dim=-1)
        size = torch.maximum(moved * turned, torch.maximum(moved, turned).square() / SURPRISE)
        usable = (size.isfinite() & (moved * turned > 0))[..., None]
        moves, turns = (torch.where(usable, change * size.rsqrt()[..., None], 0) for change in (moves, turns))
        keep = 1 - 1 / memory(count)
        sums = {
            "moves": keep * tuning["moves"] + moves.mT @ moves,
            "turns": keep * tuning["turns"] + turns.mT @ turns,
        }
        if self.pooled and count > APART:
            sums = {key: value.mean(0).expand_as(value) for key, value in sums.items()}
            # A chain that ends warm-up in a rough corner must not keep a tiny step for the rest of the run.
            limit = torch.maximum(limit, 0.6 * limit.log().mean(0).exp())
        if self.learns_metric and progress < SETTLING and count % (3 if count <= 30 else 6) == 0:
            pairs = memory(count) * tuning["leaps"] * (len(root) if self.pooled and count > APART else 1)
            root, stiffest = _refit(root, **sums, pairs=pairs)
            limit = limit * stiffest.sqrt().clamp(min=1) if count <= 30 else limit
        leaps = tuning["leaps"]
        if progress < SETTLING:
            needed = max(math.ceil(self.length / max(float(limit.median()), 1e-9) - 0.1), self.fewest_leaps)
            leaps = max(1 if count > 15 else 2, min(needed, self.most_leaps, 2 + count // 4))
        # The limit may pass the step only as far as would save one leap.
        limit = limit.clamp(max=min(LONGEST_STEP, 1.1 * self.length / max(leaps - 1, 1)))
        step = limit.clamp(max=self.length / leaps)
        return {"root": root, "step": step, "limit": limit, "leaps": leaps, **sums}


def _refit(root: Tensor, moves: Tensor, turns: Tensor, pairs: float) -> tuple[Tensor, Tensor]:
    """The new root, and the largest curvature in the old one's units."""
    inverse, size = torch.linalg.inv_ex(root).inverse, root.shape[-1]
    eye = torch.eye(size, dtype=root.dtype, device=root.device)

    def shrunk(matrix: Tensor) -> Tensor:  # toward its diagonal, the more so the fewer the pairs
        return matrix + eye * (matrix * (0.3 * size / pairs) + 1e-12)

    moves, turns = shrunk(inverse @ moves @ inverse.mT), shrunk(root.mT @ turns @ root)
    lower = torch.linalg.cholesky_ex(moves).L
    values, vectors = torch.linalg.eigh((lower.mT @ turns @ lower).nan_to_num(1.0, 1.0, 1.0))
    change = lower @ vectors * values.clamp(min=1e-300)[..., None, :] ** -0.25
    # The symmetric root keeps the axes where they were, and no direction widens by more than tenfold at once.
    values, vectors = torch.linalg.eigh((change @ change.mT).nan_to_num(1.0, 1.0, 1.0))
    values = values.clamp(1e-8, 100)
    return root @ (vectors * values.sqrt()[..., None, :]) @ vectors.mT, 1 / values[..., 0]


def running_moments(
    old: Tuning, value: Tensor, least_spread: Tensor | float, count: int
) -> dict[str, Tensor]:
    """A mean and SD that forget the distant past. Those of the knots are the surrogate's reference."""
    weight, deviation = 1 / memory(count), value - old["mean"]
    spread = torch.lerp(old["spread"].square(), deviation.square(), weight).sqrt()
    return {"mean": old["mean"] + weight * deviation, "spread": spread.clamp(min=least_spread)}
