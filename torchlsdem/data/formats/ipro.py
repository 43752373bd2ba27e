"""Medtronic's iPro2 and CareLink exports: sensor glucose beside the raw signal and the meter's readings."""

import re
from collections.abc import Sequence
from dataclasses import replace

from torchlsdem.data.formats.glucose import sensor_range, unit_columns
from torchlsdem.data.formats.layout import Layout
from torchlsdem.data.names import name_key
from torchlsdem.data.tables import Roles, Table
from torchlsdem.data.time.time_column import column_kind


def _sensor(header: Sequence[str]) -> list[str]:
    return [header[n] for n in unit_columns(header) if re.search("sensor|capteur", name_key(header[n]))]


class IPro(Layout):
    def recognizes(self, header: Sequence[str]) -> bool:
        return any("isig" in name.casefold() for name in header) and bool(_sensor(header))

    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        table = table.only(table.cells[:, 0] != "-------", "titles of sections")
        kinds = {name: column_kind(table.cells[:, n]) for n, name in enumerate(table.header[:5])}
        dates, clocks = ([name for name in kinds if kinds[name] == kind] for kind in ("date", "clock"))
        stamps = [name for name in dates if name_key(name) == "timestamp"]
        name, time = _sensor(table.header)[0], tuple(stamps or [*dates[:1], *clocks[:1]])
        return replace(
            table, roles=Roles("Medtronic", None, time, (name,), {name: sensor_range(name, 400.0)})
        )
