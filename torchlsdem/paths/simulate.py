"""Drawing paths and readings from the model, on the same Euler grid that inference uses."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.data import Panel
from torchlsdem.errors import InputError
from torchlsdem.model import algebra
from torchlsdem.model.model import Model
from torchlsdem.model.names import unknown
from torchlsdem.model.problem import Problem
from torchlsdem.model.record import Record
from torchlsdem.model.sites import Evaluator
from torchlsdem.paths.grid import Grid
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import Conditional, State, Target

STEPS_IN_A_GAP = 32
ATTEMPTS = 100


def draw_paths(law: Conditional, chains: int, rng: Randomness) -> Tensor:
    """Paths from the prior, all subjects at once. One that leaves the domain is not redrawn."""
    target, grid = law.target, law.target.grid
    mean, root = law.initial
    like = target.given.expand(chains, 1, -1, -1)
    spread = root * (target.problem.model.initial != "factor_score")
    start = torch.where(target.first[:, None], mean + algebra.matvec(spread, rng.normal(like)), like)
    path = start.repeat(1, grid.positions + 1, 1, 1)
    knots = np.flatnonzero(grid.first)
    while len(knots := knots[grid.count[knots] > 0]):
        index = target.evaluator.tensor(knots)
        cells, equation, x = target.cells.take(index), law.equation.in_cells(index), path[:, :1, index]
        for j in range(grid.positions):
            mean, root = cells.transition(equation.at(slice(j, j + 1)), x)
            x = torch.where(cells.left[j] > 0, mean + algebra.matvec(root, rng.normal(x)), x)
            path[:, j + 1, index] = x[:, 0]
        path[:, :, index + 1] = x
        knots = knots + 1
    return path


def draw_readings(law: Conditional, path: Tensor, rng: Randomness) -> Tensor:
    """[chain, repeat, indicator, knot], whether or not the data have a reading there."""
    target, measurement = law.target, law.measurement
    mean = measurement.mean(path[:, :1]).expand(len(path), *target.readings.y.shape[1:])
    noise = rng.normal(mean) * law.values.at(target.reading_sites, "noise_var").transpose(2, 3).sqrt()
    if measurement.noise_df is not None:
        half = (measurement.noise_df / 2).expand(mean.shape)
        noise = noise * (half / rng.gamma(half)).sqrt()
    return mean + noise


def by_row(target: Target, readings: Tensor) -> np.ndarray:
    """From the layout of `draw_readings` to the panel's, [chain, row, indicator], with its gaps and units."""
    problem, (repeat, knot) = target.problem, np.nonzero(target.grid.readings >= 0)
    values = np.full((len(readings), *problem.y.shape), np.nan)
    values[:, target.grid.readings[repeat, knot]] = readings.transpose(2, 3).cpu().numpy()[:, repeat, knot]
    return np.where(np.isnan(problem.y), np.nan, values * problem.scale + problem.centre)


def draw_cohorts(target: Target, theta: Tensor, rng: Randomness) -> tuple[State, Tensor]:
    """New subjects for each θ, and their readings. A subject who leaves the domain gets a new path."""
    state = target.new_subjects(theta, rng)
    law = target.given_parameters(state)
    path, lost = state.path, torch.ones(1, 1, 1, 1, dtype=torch.bool, device=theta.device)
    for _ in range(ATTEMPTS):
        path = torch.where(lost, draw_paths(law, len(theta), rng), path)
        inside = target.domain.confine(0 * path.sum(-1), path).sum(1, keepdim=True)
        lost = ~target.by_subject(inside).isfinite()[:, None, target.step_sites.subject, None]
        if not lost.any():
            return state._replace(path=path), draw_readings(law, path, rng)
    raise InputError(
        "The simulated paths keep overflowing or leaving the dynamics' domain. Check the parameters' values, "
        "or use a shorter `step`."
    )


def simulate(
    model: Model,
    data: Panel,
    values: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    step: str | float | None = None,
) -> pd.DataFrame:
    """A simulated table with the subjects, times, covariates and missing readings of `data`.

    `values` gives parameters as `fixed` does, in the indicators' own units: nothing is standardized. Any
    that it leaves out take a typical value of their prior. `step` defaults to a 32nd of the median gap.
    """
    panel = replace(data, standardize=False)
    problem = Problem(model, panel)
    evaluator = Evaluator(problem, torch.device("cpu"), torch.float64)
    length = problem.panel.median_gap / STEPS_IN_A_GAP if step is None else problem.panel.duration(step)
    target = Target(evaluator, Grid.build(problem.panel, length, cell=STEPS_IN_A_GAP))
    _, readings = draw_cohorts(
        target, _theta(evaluator, values or {}), Randomness.seeded(seed, evaluator.device)
    )
    return problem.panel.to_frame(by_row(target, readings)[0])


def _theta(evaluator: Evaluator, values: Mapping[str, Any]) -> Tensor:
    record, labels = Record(evaluator), evaluator.problem.labels
    draw = record(evaluator.space.guess()[0][None])
    for name, given in values.items():
        rows = labels.index[labels["parameter"] == name]
        if not len(rows):
            raise unknown("free parameter in `values`:", name, labels["parameter"].unique())
        for row, value in _spread(labels.loc[rows], given, name).items():
            draw[0, row] = value
    theta = record.theta(draw)
    if not evaluator.space.log_prior(theta).isfinite().all():
        raise InputError("`values` puts a parameter outside its range, or where its prior has no mass.")
    return theta


def _spread(labels: pd.DataFrame, given: Any, name: str) -> dict[int, float]:
    """A number goes to the intercepts, a list to them in order, and a table to the entries or terms named."""
    if isinstance(given, Mapping):
        found: dict[int, float] = {}
        for key, inner in given.items():
            named = labels[(labels["index"] == key) | (labels["term"] == key)]
            if named.empty:
                raise unknown(
                    f"entry or term of {name}:", key, sorted({*labels["index"], *labels["term"]} - {""})
                )
            found |= _spread(named, inner, name)
        return found
    rows = labels.index[labels["term"] == labels["term"].iloc[0]]
    if np.ndim(given) > 1 or np.size(given) not in (1, len(rows)):
        raise InputError(f"Give {name} as one number, a list of {len(rows)}, or a table by entry.")
    return dict(zip(rows, np.broadcast_to(np.asarray(given, float), len(rows)).tolist(), strict=True))
