"""A fit's draws, turned back into the model that gave them, on the data's schedule or on another one."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.engine.capacity import available_threads
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.problem import Problem
from torchlsdem.paths.grid import MAX_STEPS, TooManySteps
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.target import Target
from torchlsdem.runs.finished import Run

CPU = torch.device("cpu")
BATCH_NUMBERS = 2**23  # in the largest tensor of a batch of draws


class FittedModel:
    """Works on the CPU, so that a seed gives one answer wherever the run was sampled."""

    def __init__(self, fit: Run, dtype: torch.dtype = torch.float64) -> None:
        self.fit, self.problem = fit, fit.problem
        self.evaluator = Evaluator(self.problem, CPU, dtype)
        compiles = fit.settings.compile is not False and not fit.scheme.traits.mistraced
        self.engine = Engine(CPU, compiles, available_threads(), quiet=True)
        self.draws = fit.draws.reshape(-1, fit.draws.shape[-1])  # chain after chain

    def theta(self, places: np.ndarray) -> Tensor:
        """[place, coordinate], for places among `draws`."""
        return DrawLayout(self.evaluator).theta(torch.tensor(self.draws[places]))

    def spaced(self, count: int) -> np.ndarray:
        """The places of so many evenly spaced draws."""
        return evenly_spaced(count, len(self.draws))

    def places(self, record: dict[str, np.ndarray]) -> np.ndarray:
        """The places of a thinned record's values, once its chains are put end to end."""
        chains, count, _ = self.fit.draws.shape
        return (count * np.arange(chains)[:, None] + record["draw"]).ravel()

    def record(self, name: str) -> dict[str, np.ndarray]:
        if name not in self.fit.records:
            raise InputError(
                f"The run in {self.fit.folder} was saved without its record of {name}. Fit it again."
            )
        return self.fit.records[name]

    def target(self, problem: Problem | None = None) -> Target:
        """With the run's scheme and step. `problem` comes from `rescheduled`, and θ keeps the meaning that
        it has on the fitted data."""
        evaluator, scheme = copy.copy(self.evaluator), self.fit.scheme
        evaluator.problem = problem or self.problem
        scheme, resolution = replace(scheme, problem=evaluator.problem), self.fit.resolution
        with within_one_process():
            return Target(NodeModel(evaluator, scheme, self.engine), scheme.gaps().grid(resolution))


@contextmanager
def within_one_process() -> Iterator[None]:
    """Ranks may have shared a grid that is too large for one."""
    try:
        yield
    except TooManySteps:
        raise InputError(
            f"This needs more than {MAX_STEPS:,} time steps, the limit for one process. The estimates are "
            "not affected. Simulate or forecast fewer subjects or a shorter time; for checks and "
            "comparisons, fit fewer subjects or fewer `resolutions`."
        ) from None


def rescheduled(
    problem: Problem, rows: np.ndarray, subject: np.ndarray, time: np.ndarray, columns: pd.DataFrame
) -> Problem:
    """The same model for other subjects and times. Each new row is patterned on one of the data's `rows`."""
    panel = problem.panel
    models = panel.subject[rows[np.flatnonzero(np.diff(subject, prepend=-1))]]
    clock = None
    if panel.clock is not None and panel.time_unit is not None:
        clock = panel.clock[rows] + (time - panel.time[rows]) * panel.time_unit / 3600
    patterned = replace(
        panel,
        ids=tuple(panel.ids[model] for model in models),
        id_parts=tuple(panel.id_parts[model] for model in models),
        subject=subject,
        time=time,
        clock=clock,
        columns=columns.reset_index(drop=True),
        values=panel.values[rows],
        censored=panel.censored[rows],
        timeline=panel.timeline.take(rows).later(time - panel.time[rows]),
        source_rows=panel.source_rows[rows],
    )
    return problem.with_rows(rows, patterned)


def evenly_spaced(count: int, among: int) -> np.ndarray:
    """`count` positions below `among`, which repeat if there are too few."""
    return np.arange(count) * among // count


def batches(count: int, numbers_each: int) -> list[slice]:
    """Slices of `count` items, of about equal size, that hold a bounded amount of memory."""
    parts = min(max(-(-count * numbers_each // BATCH_NUMBERS), 1), count)
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]


def path_size(target: Target) -> int:
    """The numbers in one draw's path or readings, whichever are more."""
    problem = target.problem
    return len(problem.factors) * max(target.layout.node.size, problem.y.size)


def randomness(seed: int) -> Randomness:
    return Randomness.seeded(whole_number("seed", seed, 0), CPU)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    return int(value)
