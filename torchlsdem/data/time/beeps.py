"""Diaries whose time is a day and the number of a beep within it."""

from collections.abc import Sequence

import numpy as np

from torchlsdem.data.cells import tidy
from torchlsdem.data.names import name_key, words_of
from torchlsdem.data.tables import Table
from torchlsdem.data.time.clocks_and_durations import duration_seconds, hours_of
from torchlsdem.data.time.timeline import DAY_SECONDS
from torchlsdem.errors import InputError

_ADVICE = 'Give their clock times, like beeps = ["9:00", "13:00", "17:00"], or their spacing: beeps = "3h".'
_BEEP_WORDS = ("beep", "prompt", "signal", "ping", "moment", "notification", "slot")
_MOST_BEEPS = 16  # in a day: a count that goes higher is more likely the hour


def is_beep_name(name: str) -> bool:
    return any(word in name_key(name) for word in _BEEP_WORDS)


def looks_like_beeps(table: Table, name: str) -> bool:
    """Whether a column beside a day holds 1, 2, 3, ..., and nothing says that they are hours."""
    numbers = table.numbers(table.column(name))
    values = np.unique(numbers.values[~np.isnan(numbers.values)])
    if numbers.unreadable.any() or not len(values) or (values % 1).any():
        return False
    is_count = values[0] in (0, 1) and len(values) > 1 and values[-1] <= min(len(values), _MOST_BEEPS)
    return is_beep_name(name) or bool(is_count and not words_of(name) & {"hour", "hours", "hr", "h"})


def beeps_as_hours(table: Table, time: Sequence[str]) -> str | None:
    """The warning for a time whose second column is to be read as hours, if it seems to hold beeps."""
    if len(time) == 2 and looks_like_beeps(table, time[1]):
        return f"Column {time[1]!r} was read as the hour of the day, but seems to number beeps. {_ADVICE}"
    return None


def beep_seconds(table: Table, name: str, beeps: str | Sequence[object]) -> np.ndarray:
    """[row] seconds since midnight. With a spacing alone, the day's first beep is put at midnight."""
    numbers = table.numbers(cells := table.column(name))
    if complaint := table.complaint(name, cells, numbers):
        raise InputError(complaint)
    index = numbers.values - (0 if numbers.values.min() == 0 else 1)
    if isinstance(beeps, str):
        spacing = duration_seconds(beeps, "beeps")
        seconds, count = index * spacing, np.ceil(DAY_SECONDS / spacing)
    else:
        hours = [hours_of(tidy(time)) for time in beeps] if isinstance(beeps, list | tuple) else []
        if not hours or None in hours:
            raise InputError(f"beeps = {beeps!r} does not say when the beeps came. {_ADVICE}")
        clocks, count = np.array(hours, dtype=float) * 3600, len(hours)
        clocks[1:] += DAY_SECONDS * (np.diff(clocks) < 0).cumsum()  # The last may come after midnight.
        seconds = clocks[np.nan_to_num(index).clip(0, count - 1).astype(int)]
    if (bad := ~((index % 1 == 0) & (index >= 0) & (index < count))).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.where(row, name)}: {cells[row]!r} is not one of the {count:g} beeps that `beeps` gives "
            "a day. Number them from 1 within each day."
        )
    return np.asarray(seconds)
