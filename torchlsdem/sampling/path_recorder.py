"""What is kept of the paths while sampling, in memory that does not grow with the number of draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.paths.grid import Grid
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.simulate import draw_readings
from torchlsdem.sampling.recorders import Recorder, ThinnedRecorder

if TYPE_CHECKING:
    from torchlsdem.sampling.sampler import Sampler

EVERY = 8  # draws between two looks at the paths; a power of two, like the strides of thinning


def coarse_nodes(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The position, knot and time of the nodes that resolution 1 has too, by subject and then by time."""
    position, knot = grid.nodes()
    kept = position % 2 ** (grid.resolution - 1) == 0
    position, knot = position[kept], knot[kept]
    return position, knot, grid.time[knot] + position * grid.step[knot]


class PathRecorder(Recorder):
    """Running moments over all chains at the `coarse_nodes`, on the model's scale.

    `mean` and `sd` are [node, factor + indicator]: of the states, and of the indicators without their noise.
    The latter are kept too because a subject's intercept or loading and its path err in opposite directions.
    """

    name = "paths"

    def __init__(self) -> None:
        self._count = 0
        self._sums = torch.empty(0)  # [3, quantity, node]: an origin, the deviations from it, their squares
        self._places: tuple[Tensor, Any] | None = None

    @torch.no_grad()
    def record(self, sampler: Sampler, draw: int) -> None:
        if draw % EVERY and draw > EVERY:  # The first few all count, so that a trial run has bands too.
            return
        value = self._measure(sampler)
        if not self._count:
            self._sums = value.new_zeros(3, *value.shape[1:], dtype=torch.float64)
            self._sums[0] = value[0]
        self._sums = self._sums.to(value.device)
        deviation = value.sub_(self._sums[0].to(value.dtype))
        self._sums[1] += deviation.sum(0)
        self._sums[2] += deviation.square_().sum(0)
        self._count += len(value)

    def _measure(self, sampler: Sampler) -> Tensor:
        """[chain, quantity, node]: the long axis comes last, where it vectorizes."""
        target, state = sampler.target, sampler.state
        if self._places is None:
            grid, evaluator = target.grid, target.evaluator
            position, knot, time = coarse_nodes(grid)
            frame = target.problem.frame(grid.row[knot], time)
            sites = evaluator.sites(["measurement"], frame, frame, grid.subject[knot] - grid.subject[0])
            self._places = evaluator.tensor(position * grid.knots + knot), sites
        index, sites = self._places
        values = target.given_parameters(state).values
        path = state.path.flatten(1, 2).transpose(1, 2)
        x = path.gather(2, index.expand(*path.shape[:2], -1))
        intercept, loading = (
            values.at(sites, name)[:, 0].transpose(1, 2) for name in ("intercept", "loading")
        )
        return torch.cat([x, intercept + algebra.matvec(loading[..., None, :], x.mT[:, None])[..., 0]], 1)

    def arrays(self) -> dict[str, np.ndarray]:
        origin, deviations, squares = self._sums.mT.cpu().numpy()
        variance = (squares - deviations**2 / self._count) / max(self._count - 1, 1)
        return {
            "mean": origin + deviations / self._count,
            "sd": np.sqrt(variance.clip(0)).astype(np.float32),
            "count": np.array(self._count),
        }

    def merge(self, parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return parts[0] | {key: np.concatenate([part[key] for part in parts]) for key in ("mean", "sd")}

    def state_dict(self) -> dict[str, Any]:
        return {"count": self._count, "sums": self._sums}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._count, self._sums = state["count"], state["sums"].clone()


class DiscrepancyRecorder(ThinnedRecorder):
    """The paper's χ² of the readings about the path, and that of fresh readings: [chain, kept draw, 2]."""

    name = "discrepancy"

    def __init__(self) -> None:
        super().__init__()
        self._stride = EVERY

    @torch.no_grad()
    def measure(self, sampler: Sampler) -> Tensor:
        law, state = sampler.target.given_parameters(sampler.state), sampler.state
        # Seeded by its place in the record, so that a resumed run needs no generator's state.
        seed = sampler.shard.seed(sampler.settings.seed)
        entropy = [seed, sampler.resolution, self._stride * len(self._values)]
        rng = Randomness.seeded(int(np.random.SeedSequence(entropy).generate_state(1)[0]), sampler.device)
        measurement = law.measurement
        mean, weight = measurement.mean(state.knots), measurement.readings.seen / measurement.noise_var
        both = measurement.readings.y, draw_readings(law, state.path, rng)
        return torch.stack([((y - mean).square_() * weight).sum((1, 2, 3)) for y in both], 1)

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
        state, grid = sampler.state, sampler.target.grid
        if self._last is None:
            knots = np.bincount(grid.subject[~grid.spare] - grid.subject[0])
            self._last = sampler.evaluator.tensor(knots.cumsum() - 1)
        last = state.path[:, 0].index_select(1, self._last)
        return torch.cat([last.double(), state.effects, state.nights.flatten(2)], 2)
