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
from torchlsdem.data.times import column_kind

_HISTORIC = re.compile(r"hist[oó]r|storic|verlauf|geçmiş|истор|ретроспект|過去|历史|歷史", re.IGNORECASE)
_AMOUNT = re.compile(r"\((units|grams)\)$", re.IGNORECASE)


class Libre(Layout):
    def recognizes(self, header: Sequence[str]) -> bool:
        units = unit_columns(header)
        if not units or units[0] < 2:
            return False
        # In a language that is not listed: history, scan, test strip and ketones, among 18 or 19 columns.
        is_whole = len(header) in (18, 19) and [n - units[0] for n in units] in (
            [0, 1, 10, 11],
            [0, 1, 11, 12],
            [0, 1, 9, 10],
        )
        return units[0] <= 5 and (is_whole or bool(_HISTORIC.search(header[units[0]])))

    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        units = unit_columns(table.header)
        filled = [n for n in units[:2] if n <= units[0] + 1 and (table.cells[:, n] != "").any()]
        name, before = table.header[(filled or units)[0]], table.cells[:, : units[0]].T
        time = tuple(table.header[n] for n, cells in enumerate(before) if column_kind(cells[:200]) == "date")[
            -1:
        ]
        limits, amounts = {name: sensor_range(name, 500.0)}, tuple(filter(_AMOUNT.search, table.header))
        return replace(table, roles=Roles("FreeStyle Libre", None, time, (name,), limits, events=amounts))
