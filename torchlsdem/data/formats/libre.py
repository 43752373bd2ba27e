"""FreeStyle Libre's exports, from LibreView or the older desktop program, in any language.

The time comes before the sensor's regular readings, and scans just after them. The numbers in the type of
record differ between versions, so a row is a reading if that column is filled.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from torchlsdem.data.formats.glucose import sensor_range, unit_columns
from torchlsdem.data.formats.layout import Layout
from torchlsdem.data.tables import Roles, Table
from torchlsdem.data.time.time_column import column_kind

_HISTORIC = re.compile(r"hist[oó]r|storic|verlauf|geçmiş|истор|ретроспект|過去|历史|歷史", re.IGNORECASE)
_PLACES = {(0, 1, 9, 10), (0, 1, 10, 11), (0, 1, 11, 12)}
_AMOUNT = re.compile(r"\((units|grams)\)$", re.IGNORECASE)


class Libre(Layout):
    def recognizes(self, header: Sequence[str]) -> bool:
        units = unit_columns(header)
        # In a language that is not listed: history, scan, test strip and ketones, among 18 or 19 columns.
        is_whole = len(header) in (18, 19) and tuple(n - units[0] for n in units) in _PLACES
        return is_whole or any(_HISTORIC.search(header[n]) for n in units)

    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        header, units = table.header, unit_columns(table.header)
        regular = next((n for n in units if _HISTORIC.search(header[n])), units[0])
        filled = [n for n in (regular, regular + 1) if n in units and (table.cells[:, n] != "").any()]
        name = header[(filled or [regular])[0]]
        dates = [
            title
            for title, cells in zip(header, table.cells[:200].T, strict=True)
            if column_kind(cells) == "date"
        ]
        time = tuple(dates[:1])
        limits, amounts = {name: sensor_range(name, 500.0)}, tuple(filter(_AMOUNT.search, table.header))
        return replace(table, roles=Roles("FreeStyle Libre", None, time, (name,), limits, events=amounts))
