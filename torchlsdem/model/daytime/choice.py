"""From a dynamics' `daytime` option to its input."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchlsdem.data import Panel
from torchlsdem.data.names import matching
from torchlsdem.errors import InputError, warn
from torchlsdem.model.daytime.estimated import ESTIMATED, EstimatedNights, ExpectedNight
from torchlsdem.model.daytime.known import DAYTIME, BedAndRise, DaytimeColumn
from torchlsdem.model.defaults import Defaults, differs_from_run, reading_defaults
from torchlsdem.model.inputs import Input
from torchlsdem.model.model import Model


def input_columns(daytime: Any, panel: Panel) -> list[str]:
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


def bind_input(model: Model, panel: Panel, y: np.ndarray, saved: Defaults | None) -> Input:
    """`y` is [row, indicator]."""
    daytime = model.dynamics.daytime
    if saved and (saved.input is not None) != (daytime == ESTIMATED):
        raise differs_from_run("whether nights are estimated")
    if daytime is None:
        return Input()
    if daytime == ESTIMATED:
        with reading_defaults():
            expected = ExpectedNight(**saved.input) if saved and saved.input is not None else None
        return EstimatedNights.build(panel, y[:, 0], model, expected)
    known = DaytimeColumn(daytime) if isinstance(daytime, str) else BedAndRise(daytime)
    if known.column:
        panel.check_numbers([known.column])
    day = known.at(panel.frame(np.arange(len(panel.time))))[DAYTIME]
    for row in np.flatnonzero(~np.isin(day, (0, 1)))[:1]:
        raise InputError(
            f"{daytime!r} must be 1 by day and 0 by night, but it is {day[row]:g} in "
            f"{panel.describe_row(row)}."
        )
    for part in [part for part, value in (("night", 0), ("day", 1)) if value not in day]:
        message = f"The data have no {part} readings, so the {part} parameters are only their prior."
        warn(message)
    return known
