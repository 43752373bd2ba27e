"""Subjects' latent paths and predictive bands, within their recordings and past them."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special, stats

from torchlsdem.data import Panel
from torchlsdem.data.names import subject_positions
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.paths.points import default_times
from torchlsdem.posterior.covariates import Covariates, given_covariates
from torchlsdem.posterior.fit import Fit
from torchlsdem.posterior.forecasts import forecast_bands, last_rows
from torchlsdem.posterior.replay import (
    Replay,
    batches,
    evenly_spaced,
    randomness,
    whole_number,
    within_one_process,
)

NOISE_DRAWS = 200
ROUNDING = 1e-6  # of the median gap: how far outside a recording a time still counts as inside


def paths(
    fit: Fit, subjects: Any = None, times: Any = None, *, level: float = 0.95, seed: int = 0
) -> pd.DataFrame:
    """Posterior means and bands, with a row for each subject, time, and factor or indicator.

    The columns are `id`, `time` (the data's own), `t` (model time), `kind`, `name`, `mean`, `low` and `high`.
    A "factor" is on the model's scale. An "indicator" is in its own units, and its band is that of a new
    reading, noise included.

    Args:
        subjects: An id or a list of them. By default all.
        times: On the data's own scale. Where that is dates, numbers are taken as model time since each
            subject's first row. By default, the rows' times, with each gap cut into parts no longer than the
            run's `step`, or than a quarter of the median gap. Times past a subject's last row are forecast.
        level: The probability inside the bands.
        seed: Fixes the forecasts.
    """
    replay, level, rng = Replay(fit), _probability(level), randomness(seed)
    problem, panel = replay.problem, replay.problem.panel
    people = np.sort(_people(panel, subjects))
    if times is None:
        subject, time = _nodes(replay)
        subject, time = (array[np.isin(subject, people)] for array in (subject, time))
    else:
        each = _model_times(panel, people, times)
        subject, time = np.repeat(people, each.shape[1]), each.ravel()
    tolerance = ROUNDING * panel.median_gap
    before, after = time < -tolerance, time > panel.time[last_rows(problem)][subject] + tolerance
    bands = np.full((3, len(time), len(problem.factors) + len(panel.indicators)), np.nan)
    if before.any():
        warnings.warn(
            f"Some times are before the first row of subject {panel.ids[subject[before][0]]!r}. The model "
            "starts there, so their values are NaN.",
            InputWarning,
            stacklevel=2,
        )
    if (within := ~before & ~after).any():
        bands[:, within] = _smoothed(replay, subject[within], time[within], level)
    if after.any():
        unchanged = pd.DataFrame(index=range(len(panel.ids)))
        bands[:, after] = forecast_bands(replay, subject[after], time[after], unchanged, level, rng)
    return _table(replay, subject, time, bands)


def forecast(
    fit: Fit,
    horizon: str | float,
    subjects: Any = None,
    covariates: Covariates = None,
    *,
    points: int = 48,
    level: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """A table like that of `paths`, at evenly spaced times after each subject's last row.

    Args:
        horizon: How far ahead: a duration such as "6h", or model time.
        covariates: Values that hold from the last row on: one, or one for each of `subjects`, by column.
            Other columns keep their last values, but a `daytime` column repeats the subject's last 24
            hours if the data say how long a day is.
        points: How many times for each subject.
    """
    replay, level = Replay(fit), _probability(level)
    problem, panel = replay.problem, replay.problem.panel
    people = _people(panel, subjects)
    given = given_covariates(problem, covariates, len(people)).set_axis(people).reindex(range(len(panel.ids)))
    ahead = np.linspace(0, panel.duration(horizon, "horizon"), whole_number("points", points, 1) + 1)[1:]
    subject = np.repeat(np.sort(people), points)
    time = panel.time[last_rows(problem)][subject] + np.tile(ahead, len(people))
    return _table(
        replay, subject, time, forecast_bands(replay, subject, time, given, level, randomness(seed))
    )


def path_moments(replay: Replay, subject: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The recorded mean and SD, [point, factor + indicator], interpolated between the recorded nodes."""
    record, (node_subject, node_time) = replay.record("paths"), _nodes(replay)
    left = _preceding(node_subject, node_time, subject, time)
    right = np.minimum(left + 1, np.searchsorted(node_subject, subject, "right") - 1)
    width = node_time[right] - node_time[left]
    share = ((time - node_time[left]) / np.where(width > 0, width, np.inf)).clip(0, 1)[:, None]
    mean, variance = (a[left] + share * (a[right] - a[left]) for a in (record["mean"], record["sd"] ** 2))
    return mean, np.sqrt(variance)


def _nodes(replay: Replay) -> tuple[np.ndarray, np.ndarray]:
    """The subject and time of each recorded point."""
    with within_one_process():
        points = default_times(replay.problem, replay.fit.settings.step)
    return points.subject, points.time


def _preceding(subjects: np.ndarray, times: np.ndarray, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each point, the last of its subject's sorted entries that is not later."""
    # Complex numbers sort by their real part, and then by their imaginary one.
    return np.searchsorted(subjects + 1j * times, subject + 1j * time.clip(0), "right") - 1


def _smoothed(replay: Replay, subject: np.ndarray, time: np.ndarray, level: float) -> np.ndarray:
    """[mean low high, point, factor + indicator], taking each state's posterior as normal."""
    problem, q = replay.problem, len(replay.problem.factors)
    mean, sd = path_moments(replay, subject, time)
    noise_var, *noise_df = _noise(replay, subject, time)
    half = special.ndtri(0.5 + level / 2) * np.hstack([sd[:, :q], np.sqrt(sd[:, q:] ** 2 + noise_var)])
    if noise_df:
        half[:, q:] *= _widening(noise_var / (sd[:, q:] ** 2 + noise_var + 1e-300), noise_df[0], level)
    bands = np.stack([mean, mean - half, mean + half])
    bands[..., :q] = bands[..., :q].clip(problem.lower.numpy(), problem.upper.numpy())
    return bands


def _noise(replay: Replay, subject: np.ndarray, time: np.ndarray) -> list[np.ndarray]:
    """[point, indicator]: the posterior mean of `noise_var` and, for Student-t noise, of `noise_df`."""
    problem, evaluator, record = replay.problem, replay.evaluator, replay.record("endings")
    q, places = len(problem.factors), replay.places(record)
    chosen = np.unique(evenly_spaced(NOISE_DRAWS, len(places)))
    endings = record["values"].reshape(len(places), len(problem.panel.ids), -1)[chosen]
    theta = replay.theta(places[chosen])
    effects = torch.tensor(endings[:, None, :, q : q + len(problem.effects)])
    frame = problem.frame(_preceding(problem.panel.subject, problem.panel.time, subject, time), time)
    names = [name for name in ("noise_var", "noise_df") if name in problem.blocks]
    means = [np.empty((len(time), len(problem.panel.indicators))) for _ in names]
    for batch in batches(len(time), len(chosen) * len(problem.panel.indicators)):
        sites = evaluator.sites(["measurement"], frame.iloc[batch])
        values = evaluator(theta, effects[:, :, subject[batch]])
        for name, mean in zip(names, means, strict=True):
            mean[batch] = values.at(sites, name).mean((0, 1)).numpy()
    return means


def _widening(share: np.ndarray, df: np.ndarray, level: float) -> np.ndarray:
    """The quantile of √(1 − share) normal + √share Student-t, over the normal's own.

    A Student-t is a normal whose precision is χ²(df) / df, so the sum is a mixture of normals too.
    """
    cases, which = np.unique(np.c_[share.round(2).ravel(), df.round(1).ravel()], axis=0, return_inverse=True)
    shape, scores = share.shape, np.linspace(-6, 6, 121)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    share, df = cases[:, :1], cases[:, 1:].clip(0.1)
    spread = np.sqrt(1 - share + share * df / stats.chi2.ppf(special.ndtr(scores), df))
    low, high = (special.ndtri(0.5 + level / 2) * end for end in (spread.min(1), spread.max(1)))
    for _ in range(40):
        middle = np.sqrt(low * high)
        is_short = special.ndtr(middle[:, None] / spread) @ weights < 0.5 + level / 2
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(low[which.reshape(shape)] / special.ndtri(0.5 + level / 2))


def _table(replay: Replay, subject: np.ndarray, time: np.ndarray, bands: np.ndarray) -> pd.DataFrame:
    problem, panel, q = replay.problem, replay.problem.panel, len(replay.problem.factors)
    bands[..., q:] = bands[..., q:] * problem.scale + problem.centre
    names, kinds = [*problem.factors, *panel.indicators], ["factor"] * q + ["indicator"] * len(problem.scale)
    places = {"id": np.array(panel.ids, object)[subject], "time": panel.data_time(subject, time), "t": time}
    return pd.DataFrame(
        {column: values.repeat(len(names)) for column, values in places.items()}
        | {"kind": np.tile(kinds, len(time)), "name": np.tile(names, len(time))}
        | {column: values.ravel() for column, values in zip(("mean", "low", "high"), bands, strict=True)}
    )


def _people(panel: Panel, subjects: Any) -> np.ndarray:
    """Positions among the panel's ids, in the order given."""
    if subjects is None:
        return np.arange(len(panel.ids))
    people = subject_positions(subjects, panel.ids)
    if len(set(people)) < len(people):
        raise InputError("`subjects` must list no id twice. Leave it out for all.")
    return np.array(people)


def _model_times(panel: Panel, people: np.ndarray, times: Any) -> np.ndarray:
    """[person, time]: sorted, and each once."""
    origin, timeline = panel.data_time(people, np.zeros(len(people)))[:, None], panel.timeline
    given = np.atleast_1d(np.asarray(times))
    try:
        if given.dtype.kind in "iuf" and timeline.is_dated:
            found = np.tile(given.astype(float), (len(people), 1))
        elif timeline.is_dated:
            dates = pd.to_datetime(given, format="ISO8601").tz_localize(None).to_numpy()
            found = (dates - origin) / np.timedelta64(1, "s") / timeline.per_unit
        else:
            found = (given.astype(float) - origin) * (1 if timeline.kind == "number" else 3600)
            found = found / timeline.per_unit
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if given.ndim > 1 or not given.size or not np.isfinite(found).all():
        kinds = (
            "dates such as '2024-03-01 14:05', or numbers in model time" if timeline.is_dated else "numbers"
        )
        raise InputError(f"`times` must be a list of {kinds}, with none missing, not {times!r}.")
    return found[:, np.unique(found[0], return_index=True)[1]]


def _probability(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"`level` is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
