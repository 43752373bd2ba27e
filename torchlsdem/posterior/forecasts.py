"""Forecasts: each subject's path simulated onward from joint draws of its last state and its parameters."""

import warnings

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.data.timeline import DAY_SECONDS
from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.problem import Problem
from torchlsdem.paths.simulation import draw_paths_within, draw_readings
from torchlsdem.paths.target import take
from torchlsdem.posterior.covariates import out_of_range
from torchlsdem.posterior.replay import Replay, batches, evenly_spaced, path_size, rescheduled

PATHS = 1000  # simulated for each subject
ATTEMPTS = 10
RUNAWAY = 1e6  # of a state's SD in the data: a path that gets so far is on its way to overflowing
LOST_SHARE = 0.01  # of the paths, above which the user is told


def last_rows(problem: Problem) -> np.ndarray:
    return np.bincount(problem.panel.subject).cumsum() - 1


@torch.no_grad()
def forecast_bands(
    replay: Replay, subject: np.ndarray, time: np.ndarray, given: pd.DataFrame, level: float, rng: Randomness
) -> np.ndarray:
    """[mean low high, point, factor + indicator] on the model's scale.

    The points are distinct, sorted, and after their subjects' last rows. `given` has a row for each of the
    panel's subjects, with the columns that are to be set.
    """
    problem, people = replay.problem, np.unique(subject)
    bands = np.empty((3, len(time), len(problem.factors) + len(problem.panel.indicators)))
    lost = 0.0
    for group in batches(len(people), PATHS * bands[0].size // len(people)):
        points = np.isin(subject, people[group])
        values = _simulate(replay, subject[points], time[points], given, rng)
        lost = max(lost, float(values.isnan().double().mean(0).max()))
        ends = np.nanquantile if values.isnan().any() else np.quantile
        bands[0, points] = values.nanmean(0).numpy()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # reported below
            bands[1:, points] = ends(values.numpy(), [0.5 - level / 2, 0.5 + level / 2], axis=0)
    if lost > LOST_SHARE:
        warnings.warn(
            f"Up to {lost:.0%} of a subject's forecast paths overflowed or left the dynamics' domain, and "
            "the forecast leaves them out. Look less far ahead, or fit with a shorter `step`.",
            InputWarning,
            stacklevel=4,
        )
    return bands


def _simulate(
    replay: Replay, subject: np.ndarray, time: np.ndarray, given: pd.DataFrame, rng: Randomness
) -> Tensor:
    """[path, point, factor + indicator]: states and noisy readings, or NaN for a path that was lost."""
    future, asked = _future(replay.problem, subject, time, given)
    target, record, people = replay.target(future), replay.record("endings"), np.unique(subject)
    domain = target.domain
    reach = RUNAWAY * domain.spread
    box = torch.maximum(domain.lower, domain.safe - reach), torch.minimum(domain.upper, domain.safe + reach)
    places = replay.places(record)
    chosen = evenly_spaced(PATHS, len(places))
    theta = replay.theta(places[chosen])
    endings = torch.tensor(record["values"][:, :, people].reshape(len(places), len(people), -1)[chosen])
    q, effects = len(future.factors), len(future.effects)
    parts, strays = [], 0
    for batch in batches(PATHS, path_size(target)):
        start, own_effects, nights = endings[batch].tensor_split([q, q + effects], 2)
        state = target.new_subjects(theta[batch], rng)._replace(effects=own_effects)
        state.nights.flatten(2)[..., : nights.shape[2]] = nights  # Later nights come from the population.
        state = state._replace(path=draw_paths_within(target, state, rng, box, ATTEMPTS, start))
        values, x = target.evaluator(state.theta), take(state.path, target.rows.slots)[:, 0]
        drawn = torch.cat([x, draw_readings(target, state, rng)], 2)[:, asked]
        outside = out_of_range(values, target.lanes.data.steps) | out_of_range(
            values, target.rows.readings.sites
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
    panel, last, daytime = problem.panel, last_rows(problem), problem.dynamics.daytime
    people = np.unique(subject)
    tables = [
        pd.DataFrame({"subject": people, "time": panel.time[last[people]], "asked": False, "day": np.nan}),
        pd.DataFrame({"subject": subject, "time": time, "asked": True, "day": np.nan}),
    ]
    repeats = isinstance(daytime, str) and daytime in panel.columns and daytime not in given
    if repeats and panel.time_unit is not None:
        tables.append(_repeated_days(problem, tables[1].groupby("subject")["time"].max()))
    table = pd.concat(tables).groupby(["subject", "time"], as_index=False).max()
    owner = table["subject"].to_numpy()
    columns = panel.columns.iloc[last[owner]].reset_index(drop=True)
    columns[list(given)] = given.iloc[owner].reset_index(drop=True)
    if repeats:
        columns[daytime] = table.groupby("subject")["day"].ffill().fillna(columns[daytime])
    place = np.searchsorted(people, owner)
    future = rescheduled(problem, last[owner], place, table["time"].to_numpy(), columns)
    return future, np.flatnonzero(table["asked"])


def _repeated_days(problem: Problem, until: pd.Series) -> pd.DataFrame:
    """The turns between day and night in each subject's last 24 hours, repeated daily up to `until`."""
    panel = problem.panel
    assert panel.time_unit is not None
    period, day = DAY_SECONDS / panel.time_unit, panel.columns[problem.dynamics.daytime].to_numpy()
    ends = panel.time[last_rows(problem)][panel.subject]
    limit = until.reindex(panel.subject).to_numpy()
    is_turn = (np.diff(day, prepend=np.nan) != 0) | (np.diff(panel.subject, prepend=-1) != 0)
    rows = np.flatnonzero(is_turn & (panel.time > ends - period) & ~np.isnan(limit))
    counts = ((limit[rows] - panel.time[rows]) // period).astype(int)
    nth = 1 + np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    rows = np.repeat(rows, counts)
    time = panel.time[rows] + nth * period
    return pd.DataFrame({"subject": panel.subject[rows], "time": time, "asked": False, "day": day[rows]})
