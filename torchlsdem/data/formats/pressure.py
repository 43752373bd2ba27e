"""The table that the files of blood pressure monitors become."""

import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torchlsdem.data.delimited import Row
from torchlsdem.data.formats.format import Sheet
from torchlsdem.data.tables import Roles


class Pressure(NamedTuple):
    line: int
    time: datetime.datetime
    systolic: int
    diastolic: int
    mean: int
    pulse: int


def pressure_sheet(
    monitor: str, id: str, readings: Sequence[Pressure], failed: int, night: Mapping[str, str]
) -> Sheet:
    """`night` has the bed and rise times, if the file does. A 0 is a value that the monitor did not get."""
    rows: list[Row] = [(0, ["ID", "time", "systolic", "diastolic", "MAP", "heart_rate", *night])]
    for line, time, *values in readings:
        rows.append((line, [id, time.isoformat(), *(value or "" for value in values), *night.values()]))
    indicators = ("systolic", "diastolic", "heart_rate")
    roles = Roles(
        monitor, "ID" if id else None, ("time",), indicators, daytime={name: name for name in night}
    )
    return Sheet(rows, roles=roles, dropped={"the monitor's reading failed": failed})
