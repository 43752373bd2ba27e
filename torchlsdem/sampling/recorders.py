"""What is kept of the paths and the subjects while sampling."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.recurrence import Total
from torchlsdem.engine.vectorized import lanes_adjacent
from torchlsdem.model.problem import Problem
from torchlsdem.paths.points import Points, default_times
from torchlsdem.paths.target import take
from torchlsdem.sampling.recording import Recorder, ThinnedRecorder
from torchlsdem.sampling.sampler import Sampler

EVERY = 8  # draws between two looks at the paths; a power of two, like the strides of thinning


class PathRecorder(Recorder):
    """Running moments over all chains at the `default_times`, on the model's scale.

    `mean` and `sd` are [point, factor + indicator]: of the states, and of the indicators without their noise.
    The latter are kept too because a subject's intercept or loading and its path err in opposite directions.
    """

    name = "paths"

    def __init__(self) -> None:
        self._count = 0
        # An origin, the deviations from it, and their squares: padded as the points are, once there are some.
        self._sums = torch.empty(0)
        self._points: Points | None = None

    @torch.no_grad()
    def record(self, sampler: Sampler, draw: int) -> None:
        if draw % EVERY and draw > 2:  # The first few all count, so that a trial run has bands too.
            return
        if self._points is None:
            self._points = Points(sampler.target, default_times(sampler.problem, sampler.settings.step))
            self._sums = self._points.padded(self._sums.to(sampler.device)) if self._count else self._sums
        mean, variance = self._points.moments(sampler.state)
        if not self._count:
            self._sums = lanes_adjacent(torch.cat([mean[:1], 0 * mean[:1], 0 * mean[:1]]).double())
        # The engine adds up along rows, so the chains take their place.
        given = (part.flatten(1, 2)[None] for part in (mean, variance, self._sums[:1]))
        for sums, total in zip(self._sums[1:], sampler.engine.map(_powers)(*given), strict=True):
            sums += total.view_as(sums)
        self._count += len(mean)

    def arrays(self) -> dict[str, np.ndarray]:
        origin, deviations, squares = self.state_dict()["sums"].mT.cpu().numpy()
        variance = (squares - deviations**2 / self._count) / max(self._count - 1, 1)
        return {
            "mean": origin + deviations / self._count,
            "sd": np.sqrt(variance.clip(0)).astype(np.float32),
            "count": np.array(self._count),
        }

    def merge(self, parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return parts[0] | {key: np.concatenate([part[key] for part in parts]) for key in ("mean", "sd")}

    def state_dict(self) -> dict[str, Any]:
        return {
            "count": self._count,
            "sums": self._points.unpadded(self._sums) if self._points else self._sums,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count, self._sums = state["count"], state["sums"].clone()


def _powers(mean: Tensor, variance: Tensor, origin: Tensor) -> tuple[Total, Total]:
    deviation = mean - origin.to(mean.dtype)
    return Total(deviation), Total(variance + deviation.square())


class DiscrepancyRecorder(ThinnedRecorder):
    """The paper's χ² of the readings about the path, and that of fresh readings: [chain, kept draw, 2]."""

    name = "discrepancy"

    def __init__(self) -> None:
        super().__init__()
        self._stride = EVERY

    @torch.no_grad()
    def measure(self, sampler: Sampler) -> Tensor:
        # Seeded by its place in the record, so that a resumed run needs no generator's state.
        seed = sampler.shard.seed(
            sampler.settings.seed, sampler.resolution, 1 + self._stride * len(self._values)
        )
        readings, (measurement, x) = sampler.target.rows.readings, sampler.target.rows.measured(sampler.state)
        mean, weight = measurement.mean(x), readings.seen / measurement.variance
        both = readings.y - mean, measurement.noise(mean, Randomness.seeded(seed, sampler.device))
        return torch.stack([miss.square_().mul_(weight).sum((1, 2, 3, 4)) for miss in both], 1)

    def combine(self, values: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.sum(values, axis=0))


class EndingRecorder(ThinnedRecorder):
    """A few joint draws of all that a forecast starts from: [chain, kept draw, subject, value].

    The values are the subject's last state, its standardized random effects, and its nights.
    """

    name = "endings"
    most_draws = 250
    most_bytes = 16 * 2**20

    def __init__(self) -> None:
        super().__init__()
        self._last: Tensor | None = None

    def measure(self, sampler: Sampler) -> Tensor:
        state, target = sampler.state, sampler.target
        if self._last is None:
            self._last = target.evaluator.tensor(target.slot[sum(target.grid.subjects()) - 1][None])
        return torch.cat(
            [take(state.path, self._last)[:, 0].double(), state.effects, state.nights.flatten(2)], 2
        )


class EffectsRecorder(ThinnedRecorder):
    """Subjects' random effects on the formula's scale: `values` is [chain, kept draw, subject, effect]."""

    name = "effects"

    def measure(self, sampler: Sampler) -> Tensor:
        return sampler.effects()


class NightsRecorder(ThinnedRecorder):
    """Estimated nights, in hours: `values` is [chain, kept draw, subject, day, start or end]."""

    name = "nights"

    def measure(self, sampler: Sampler) -> Tensor:
        return sampler.state.nights


def recorders_for(problem: Problem) -> list[Recorder]:
    recorders: list[Recorder] = [EffectsRecorder()] if problem.effects else []
    if problem.calendar:
        recorders.append(NightsRecorder())
    return [*recorders, PathRecorder(), DiscrepancyRecorder(), EndingRecorder()]
