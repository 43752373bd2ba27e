"""Forecasts: each subject's path simulated onward from joint draws of its last state and its parameters."""

import warnings

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError, warn
from torchlsdem.model.problem import Problem
from torchlsdem.paths.simulation import draw_paths_within, draw_readings
from torchlsdem.paths.target import take
from torchlsdem.posterior.fitted import FittedModel, batches, evenly_spaced, path_size, rescheduled
from torchlsdem.posterior.scenarios import out_of_range

PATHS = 1000  # simulated for each subject
ATTEMPTS = 10
RUNAWAY = 1e6  # of a state's SD in the data: a path that gets so far is on its way to overflowing
LOST_SHARE = 0.01  # of the paths, above which the user is told


def last_rows(problem: Problem) -> np.ndarray:
    return np.bincount(problem.panel.subject).cumsum() - 1


@torch.no_grad()
def forecast_bands(
    fitted: FittedModel,
    subject: np.ndarray,
    time: np.ndarray,
    given: pd.DataFrame,
    level: float,
    rng: Randomness,
) -> np.ndarray:
    """[mean low high, point, factor + indicator] on the model's scale.

    The points are distinct, sorted, and after their subjects' last rows. `given` has a row for each of the
    panel's subjects, with the columns that are to be set.
    """
    problem, people = fitted.problem, np.unique(subject)
    bands = np.empty((3, len(time), len(problem.factors) + len(problem.panel.indicators)))
    lost = 0.0
    for group in batches(len(people), PATHS * bands[0].size // len(people)):
        points = np.isin(subject, people[group])
        values = _simulate(fitted, subject[points], time[points], given, rng)
        lost = max(lost, float(values.isnan().double().mean(0).max()))
        ends = np.nanquantile if values.isnan().any() else np.quantile
        bands[0, points] = values.nanmean(0).numpy()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # reported below
            bands[1:, points] = ends(values.numpy(), [0.5 - level / 2, 0.5 + level / 2], axis=0)
    if lost > LOST_SHARE:
        warn(
            f"Up to {lost:.0%} of a subject's forecast paths overflowed or left the dynamics' domain, and "
            "the forecast leaves them out. Look less far ahead, or fit with a shorter `step`."
        )
    return bands


def _simulate(
    fitted: FittedModel, subject: np.ndarray, time: np.ndarray, given: pd.DataFrame, rng: Randomness
) -> Tensor:
    """[path, point, factor + indicator]: states and noisy readings, or NaN for a path that was lost."""
    future, asked = _future(fitted.problem, subject, time, given)
    target, record, people = fitted.target(future), fitted.record("endings"), np.unique(subject)
    domain = target.domain
    reach = RUNAWAY * domain.spread
    box = torch.maximum(domain.lower, domain.safe - reach), torch.minimum(domain.upper, domain.safe + reach)
    places = fitted.places(record)
    chosen = evenly_spaced(PATHS, len(places))
    theta = fitted.theta(places[chosen])
    endings = torch.tensor(record["values"][:, :, people].reshape(len(places), len(people), -1)[chosen])
    q, effects = len(future.factors), len(future.effects)
    parts, strays = [], 0
    for batch in batches(PATHS, path_size(target)):
        start, own_effects, latent = endings[batch].tensor_split([q, q + effects], 2)
        state = target.new_subjects(theta[batch], rng)._replace(effects=own_effects)
        state.latent.flatten(2)[..., : latent.shape[2]] = latent  # Later ones come from the population.
        state = state._replace(path=draw_paths_within(target, state, rng, box, ATTEMPTS, start))
        values, x = target.evaluator(state.theta), take(state.path, target.rows.slots)[:, 0]
        drawn = torch.cat([x, draw_readings(target, state, rng)], 2)[:, asked]
        outside = out_of_range(values, target.lanes.data.steps) | out_of_range(
            values, target.rows.readings.design_points
        )
        for rows in outside.values():
            drawn[rows] = torch.nan
        strays += int(torch.stack([*outside.values()]).any(0).sum()) if outside else 0
        parts.append(drawn)
    if strays > PATHS / 2:
        raise InputError(
            f"At these covariates and times, most draws put one of {', '.join(outside)} outside its range. "
            "Stay nearer to the fitted values, or fit a positive parameter on the log scale with `log`."
        )
    return torch.cat(parts)


def _future(
    problem: Problem, subject: np.ndarray, time: np.ndarray, given: pd.DataFrame
) -> tuple[Problem, np.ndarray]:
    """The problem from each subject's last row onward, and which of its rows are the points asked for."""
    panel, last, column = problem.panel, last_rows(problem), problem.input.column
    people = np.unique(subject)
    tables = [
        pd.DataFrame({"subject": people, "time": panel.time[last[people]], "asked": False, "value": np.nan}),
        pd.DataFrame({"subject": subject, "time": time, "asked": True, "value": np.nan}),
    ]
    changes = (
        None
        if column in given
        else problem.input.continued(panel, tables[1].groupby("subject")["time"].max())
    )
    if changes is not None:
        tables.append(changes.assign(asked=False))
    table = pd.concat(tables).groupby(["subject", "time"], as_index=False).max()
    owner = table["subject"].to_numpy()
    columns = panel.columns.iloc[last[owner]].reset_index(drop=True)
    columns[list(given)] = given.iloc[owner].reset_index(drop=True)
    if changes is not None:
        columns[column] = table.groupby("subject")["value"].ffill().fillna(columns[column])
    place = np.searchsorted(people, owner)
    future = rescheduled(problem, last[owner], place, table["time"].to_numpy(), columns)
    return future, np.flatnonzero(table["asked"])
