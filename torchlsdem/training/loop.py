"""Adam on minibatches of subjects, with a learning rate that falls whenever the score has stopped rising.

The steps come in *windows*. Each ends with a score of its mean θ, under noise that is the same every time.
No decision depends on the clock or on the number of steps asked for, so a resumed run is the unbroken one.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.padding import padded_lanes
from torchlsdem.engine.randomness import Randomness
from torchlsdem.training.bound import Bound
from torchlsdem.training.objective import Objective

WINDOW = 50  # steps
RAMP = 20  # steps over which the learning rate first rises
BATCH_NODES, FEWEST_SUBJECTS = 1500, 8
SCORED_NODES = 50_000  # of the training subjects, where none are held out
SCORE_DRAWS = 4
LEAST_GAIN, LEAST_GAIN_BY_ROW = 0.5, 2e-4  # in the log density, from one window to the next
PATIENCE = 2  # windows without that
FALL, FALLS = 3.0, 3  # by how much the learning rate then falls, and how often before the end
MOST_STEPS = 20_000
CLIP = 3.0  # a gradient's norm, over the usual one
VISITS = 3  # to the scored subjects before each score


class Scored(NamedTuple):
    """The subjects whose score steers the loop."""

    bound: Bound
    subjects: np.ndarray
    is_held_out: bool

    @property
    def rows(self) -> int:
        return int(np.bincount(self.bound.target.problem.panel.subject)[self.subjects].sum())


@dataclass
class Progress:
    """All of it is saved."""

    step: int = 0
    falls: int = 0
    waited: int = 0  # windows since the score last rose
    best_score: float = -np.inf
    best_step: int = 0
    usual_norm: float = 0.0
    lost: float = 0.0  # the share of the subjects that the last window had to leave out
    history: list[dict[str, float]] = field(default_factory=list)  # a row for each window


def usual_batch(nodes_by_subject: np.ndarray) -> int:
    wanted = padded_lanes(max(round(BATCH_NODES / nodes_by_subject.mean()), FEWEST_SUBJECTS))
    return min(wanted, len(nodes_by_subject))


def of_training(bound: Bound, subjects: np.ndarray) -> Scored:
    count = max(int(SCORED_NODES / bound.nodes_by_subject[subjects].mean()), FEWEST_SUBJECTS)
    return Scored(bound, subjects[np.unique(np.linspace(0, len(subjects) - 1, count).astype(int))], False)


class Loop:
    def __init__(
        self,
        objective: Objective,
        subjects: np.ndarray,
        scored: Scored,
        batch_size: int,
        learning_rate: float,
    ) -> None:
        self.objective, self.subjects, self.scored = objective, subjects, scored
        self.batch_size, self.first_rate = min(batch_size, len(subjects)), learning_rate
        self.optimizer = torch.optim.Adam(objective.parameters(), learning_rate, betas=(0.9, 0.99))
        self.progress, self.best = Progress(), objective.theta.detach()
        self._rows = int(np.bincount(objective.panel.subject)[subjects].sum())
        self._sums = self.best.new_zeros(len(self.best) + 2)  # in this window: of θ, the loss and `lost`

    @property
    def has_settled(self) -> bool:
        return self.progress.falls > FALLS

    @property
    def learning_rate(self) -> float:
        return (
            self.first_rate
            * min((self.progress.step + 1) / RAMP, 1)
            / FALL ** min(self.progress.falls, FALLS)
        )

    def estimate(self) -> Tensor:
        """The best window's θ on held-out subjects, and else the last one's, even if it is not full."""
        count = self.progress.step % WINDOW
        if count and not (self.scored.is_held_out and self.progress.history):
            return self._sums[:-2] / count
        return self.best

    def _batch(self) -> np.ndarray:
        """Each epoch has an order of its own. Its last batch is filled up from its first."""
        count = len(self.subjects)
        epoch, place = divmod(self.progress.step, -(-count // self.batch_size))
        order = np.random.default_rng([self.objective.settings.seed, epoch]).permutation(self.subjects)
        return np.take(order, place * self.batch_size + np.arange(self.batch_size), mode="wrap")

    def advance(self) -> None:
        """One step, and the score if it ends a window."""
        objective, progress = self.objective, self.progress
        self.optimizer.param_groups[0]["lr"] = self.learning_rate
        self.optimizer.zero_grad()
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            loss = objective.loss(self._batch(), self.subjects, self._rows)
            loss.backward()  # type: ignore[no-untyped-call]
        most = CLIP * progress.usual_norm or np.inf
        norm = float(torch.nn.utils.clip_grad_norm_(objective.parameters(), most))
        if np.isfinite(norm):
            progress.usual_norm += (min(norm, most) - progress.usual_norm) * (
                0.1 if progress.usual_norm else 1
            )
            self.optimizer.step()
        progress.step += 1
        self._sums += torch.cat(
            [objective.theta.detach(), loss.detach()[None], loss.new_full((1,), objective.lost)]
        )
        if progress.step % WINDOW == 0:
            self._end_window()

    def _end_window(self) -> None:
        progress, means, rate = self.progress, self._sums / WINDOW, self.learning_rate
        theta, (loss, progress.lost), self._sums = (
            means[:-2],
            means[-2:].tolist(),
            torch.zeros_like(self._sums),
        )
        score, rows = self._score(theta), self.scored.rows
        progress.history.append(
            {"step": progress.step, "loss": loss, "score": score / rows, "learning_rate": rate}
        )
        has_risen = score > progress.best_score + max(LEAST_GAIN, LEAST_GAIN_BY_ROW * rows)
        if score >= progress.best_score or not self.scored.is_held_out:
            self.best, progress.best_step = theta, progress.step
        progress.best_score = max(progress.best_score, score)
        progress.waited = 0 if has_risen else progress.waited + 1
        if progress.waited == PATIENCE:
            progress.falls, progress.waited = progress.falls + 1, 0

    def _score(self, theta: Tensor) -> float:
        """The subjects' log likelihood. That of training subjects has their share of the log prior too."""
        bound, subjects, is_held_out = self.scored
        if is_held_out or self.batch_size * WINDOW < VISITS * len(self.subjects):
            for _ in range(VISITS):
                bound.visit(theta[None], subjects, self.objective.rng, learns=True)
        noise = Randomness.seeded(self.objective.settings.seed, bound.device)
        logs = bound.log_likelihoods(theta[None], subjects, noise, SCORE_DRAWS)
        # A subject whose draws all left the domain counts as the worst of the others.
        total = float(logs.where(logs.isfinite(), logs.nan_to_num(neginf=torch.inf).min()).sum())
        if not is_held_out:
            total += float(bound.log_prior(theta[None], self.subjects)) * len(subjects) / len(self.subjects)
        return total if np.isfinite(total) and bool(logs.isfinite().any()) else -np.inf

    def state_dict(self) -> dict[str, Any]:
        return {
            "objective": self.objective.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "progress": dict(vars(self.progress)),
            "best": self.best,
            "sums": self._sums,
            "held_out": None if self.scored.bound is self.objective.bound else self.scored.bound.state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.objective.load_state_dict(state["objective"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.progress = Progress(**state["progress"])
        self.best, self._sums = (state[name].to(self.best.device) for name in ("best", "sums"))
        if state["held_out"] is not None:
            self.scored.bound.restore(state["held_out"])
