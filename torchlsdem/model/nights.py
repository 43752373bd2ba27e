"""When it is night: from a column, from bed and rise times, or estimated.

An estimated night has a start and an end for each subject and day, drawn from normal populations on the
clock. A day is the 24 hours around the usual night. A night that ends before it starts, or lies outside the
recording, has no effect, which is how a subject comes to have none.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from torchlsdem.data import Panel, clock_hours
from torchlsdem.data.names import matching
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.blocks import Declaration
from torchlsdem.model.builtin import around
from torchlsdem.model.densities import quantiles
from torchlsdem.model.model import Model

ESTIMATED = "estimated"
MEANS = ("night_start", "night_end")
USUAL_NIGHT = (23.0, 7.0)


def daytime_columns(daytime: Any, panel: Panel) -> list[str]:
    """The columns that the `daytime` option names."""
    if daytime is None or daytime == ESTIMATED:
        return []
    if isinstance(daytime, str):
        return [daytime]
    if not isinstance(daytime, Mapping) or set(daytime) != {"bed", "rise"}:
        raise InputError(
            '`daytime` is a column that is 1 by day, "estimated", or a table of clock times or columns such '
            f'as {{ bed = "23:00", rise = "07:00" }}, not {daytime!r}.'
        )
    return [
        value
        for value in daytime.values()
        if isinstance(value, str) and (matching(value, list(panel.columns)) or not value[:1].isdigit())
    ]


def given_daytime(daytime: Any, held: pd.DataFrame, moving: pd.DataFrame) -> np.ndarray:
    """1 by day and 0 by night, at the rows of either frame. Estimated nights count as day here."""
    if isinstance(daytime, str) and daytime != ESTIMATED:
        return np.asarray(held[daytime], dtype=float)
    if "daytime" in held or daytime == ESTIMATED:
        return np.asarray(held["daytime"], dtype=float) if "daytime" in held else np.ones(len(held))
    if "hour" not in moving:
        raise InputError("Bed and rise times need data whose time has a clock. Give `daytime` as a column.")
    bed, rise = (_hours(daytime[key], moving) for key in ("bed", "rise"))
    # The tolerance puts a step that starts exactly at bedtime in the night, whatever the rounding.
    return np.asarray((moving["hour"].to_numpy() - bed + 1e-9) % 24 >= (rise - bed) % 24, dtype=float)


def turns_of_day(daytime: Any, panel: Panel, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The bed and rise times that fall between two rows: the earlier row of each, and its model time."""
    if not isinstance(daytime, Mapping) or panel.time_unit is None:
        return np.zeros(0, int), np.zeros(0)
    unit, margin = panel.time_unit / 3600, 1e-3  # hours: so near a row, a turn counts as at it
    waits = [(_hours(daytime[key], rows) - rows["hour"].to_numpy() - margin) % 24 + margin for key in daytime]
    row, wait = np.tile(np.arange(len(rows)), 2), np.concatenate(waits)
    counts = np.ceil((np.r_[panel.gaps[1:], 0][row] * unit - margin - wait) / 24).clip(0).astype(int)
    days = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    row = np.repeat(row, counts)
    return row, panel.time[row] + (np.repeat(wait, counts) + 24 * days) / unit


def _hours(value: Any, frame: pd.DataFrame) -> np.ndarray:
    if value not in frame:
        return clock_hours([value])
    codes, distinct = pd.factorize(frame[value])
    return np.asarray(clock_hours(distinct)[codes])


def check_daytime(daytime: Any, panel: Panel, rows: pd.DataFrame) -> None:
    if daytime is None or daytime == ESTIMATED:
        return
    day = given_daytime(daytime, rows, rows)
    for row in np.flatnonzero(~np.isin(day, (0, 1)))[:1]:
        raise InputError(
            f"{daytime!r} must be 1 by day and 0 by night, but it is {day[row]:g} in "
            f"{panel.describe_row(row)}."
        )
    for part in [part for part, value in (("night", 0), ("day", 1)) if value not in day]:
        message = f"The data have no {part} readings, so the {part} parameters are only their prior."
        warnings.warn(message, InputWarning, stacklevel=2)


class ExpectedNight(NamedTuple):
    """Where estimated nights are looked for."""

    start: float  # hours of the clock
    end: float
    hours: float  # in a unit of model time


@dataclass(frozen=True)
class Calendar:
    """Places model time in days, for estimated nights. Hours count from the midnight before a day's night."""

    origin: np.ndarray  # [subject]: the hour of the first row, within the subject's day 0
    hours: float  # in a unit of model time
    usual: tuple[float, float]  # the centres of the priors on a night's start and end
    # Added to `night_start` and `night_end`, since the end may be given as an hour of the next day.
    shift: tuple[float, float]
    has_clock: bool
    days: int
    expected: ExpectedNight

    @classmethod
    def build(
        cls, panel: Panel, level: np.ndarray, model: Model, saved: ExpectedNight | None = None
    ) -> "Calendar":
        """`level` is an indicator, [row], that says where to look for the night if there is no clock."""
        subjects = np.arange(len(panel.ids))
        hours = 24 / (panel.time.max() or 1) if panel.time_unit is None else panel.time_unit / 3600
        night = given = _given_night(model)
        if saved is not None:
            night, hours = (saved.start, saved.end), saved.hours
        if panel.clock is not None:
            origin, (start, end) = panel.clock[np.searchsorted(panel.subject, subjects)], night or USUAL_NIGHT
        else:
            zero, one = (panel.data_time(subjects, np.full(len(subjects), time)) for time in (0.0, 1.0))
            if zero.dtype.kind != "f":
                raise InputError('daytime = "estimated" needs times of day, and the data have only dates.')
            origin = zero / (one - zero) * hours
            start, end = night or _guess_night((origin[panel.subject] + panel.time * hours) % 24, level)
            if given is None:
                _warn_of_guess(panel, start, end)
        shift = -24.0 * math.floor((end - start) / 24)
        opens = (start + end + shift) / 2 - 12
        origin = (origin - opens) % 24 + opens
        days = int(((origin[panel.subject] + panel.time * hours - opens) // 24).max()) + 1
        expected = ExpectedNight(start, end, float(hours))
        return cls(origin, hours, (start, end + shift), (0.0, shift), panel.clock is not None, days, expected)

    def day(self, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        day = (self.origin[subject] + time * self.hours - (sum(self.usual) / 2 - 12)) // 24
        return np.asarray(np.clip(day, 0, self.days - 1), dtype=np.int64)

    def hour(self, subject: np.ndarray, day: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.asarray(self.origin[subject] + time * self.hours - 24 * day)

    def time(self, subject: np.ndarray, day: np.ndarray, hour: np.ndarray) -> np.ndarray:
        return np.asarray((hour + 24 * day - self.origin[subject]) / self.hours)

    def declare(self) -> list[Declaration]:
        declarations = []
        for name, usual, shift in zip(MEANS, self.usual, self.shift, strict=True):
            centre = torch.tensor(usual - shift, dtype=torch.float64)
            declarations += [
                Declaration(name, "nights", (1,), [""], dist.Normal(centre, 1.5 if self.has_clock else 2.5)),
                Declaration(f"{name}_sd", "nights", (1,), [""], around(1.0, 0.5)),
            ]
        return declarations


def _given_night(model: Model) -> tuple[float, float] | None:
    """Where the user's fixed values or priors put the night. One end alone stands for a night of 8 hours."""
    hours: list[float | None] = []
    for name in MEANS:
        given = model.fixed.get(name, model.priors.get(name))
        while isinstance(given, Mapping | list | tuple) and len(given) == 1:
            (given,) = given.values() if isinstance(given, Mapping) else given
        given = quantiles(given)[1] if isinstance(given, Distribution) else given
        hours.append(float(given) if isinstance(given, Real) and math.isfinite(given) else None)
    start, end = hours
    if start is None:
        return None if end is None else ((end - 8) % 24, end)
    return start, (start + 8) % 24 if end is None else end


def _guess_night(hour: np.ndarray, level: np.ndarray) -> tuple[float, float]:
    """The third of the day in which `level` is lowest."""
    deviation = np.nan_to_num(level - np.nanmean(level))
    start = float(min(np.arange(0, 24, 0.5), key=lambda start: deviation[(hour - start) % 24 < 8].sum()))
    return start, start + 8


def _warn_of_guess(panel: Panel, start: float, end: float) -> None:
    guessed = " With no `time_unit`, the longest recording is taken to be a day." * (panel.time_unit is None)
    warnings.warn(
        f"The time has no clock, so nights are looked for around {start:g} to {end:g} hours into the "
        f"day, where the first indicator is lowest. Priors on night_start and night_end move them.{guessed}",
        InputWarning,
        stacklevel=2,
    )
