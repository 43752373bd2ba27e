"""Dexcom Clarity's export, in any language.

The first rows have no time. They name the patient, and put the alerts' thresholds in the glucose column.
Calibrations put finger-stick values there. Insulin and meals have rows and columns of their own.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from torchlsdem.data.cells import as_text, each_distinct, is_absent
from torchlsdem.data.formats.glucose import sensor_range, unit_columns
from torchlsdem.data.formats.layout import Layout
from torchlsdem.data.tables import Roles, Table

_TIME = re.compile(r"mm[\W_]\w\w ?t ?\w\w[\W_]mm[\W_]ss", re.IGNORECASE)  # as in (JJJJ-MM-TTThh:mm:ss)
_EVENT = re.compile(r"event|ereignis|[ée]v[ée]nement|gebeurtenis|h[äæe]ndelse|tapahtuma|zdarze|událost", re.I)
_CALIBRATION = re.compile(r"[ck]alib|[ée]talon|ijk", re.IGNORECASE)
_AMOUNT = re.compile(r"\((u|e|ie|ui|g|gram\w*)\)$", re.IGNORECASE)


class Dexcom(Layout):
    def recognizes(self, header: Sequence[str]) -> bool:
        return any(map(_TIME.search, header)) and bool(unit_columns(header))

    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        header = table.header
        time, glucose = (
            next(n for n, name in enumerate(header) if _TIME.search(name)),
            unit_columns(header)[0],
        )
        # The type of event follows the time, unless someone has moved or deleted columns.
        event = next(
            (n for n, name in enumerate(header) if _EVENT.search(name)),
            time + 1 if glucose == time + 6 else None,
        )
        if event is not None:
            kinds = table.cells[:, event]
            timed, filled = (~each_distinct(is_absent, table.cells[:, n], bool) for n in (time, glucose))
            counts = Counter(kinds[timed & filled])
            sensed = [kind for kind, _ in counts.most_common() if not _CALIBRATION.search(as_text(kind))]
            is_reading = kinds == ("EGV" if "EGV" in counts or not sensed else sensed[0])
            table = table.only(
                is_reading | (timed & ~filled), "calibrations, alerts and the patient's details"
            )
        name, amounts = header[glucose], tuple(filter(_AMOUNT.search, header))
        limits = {name: sensor_range(name, 400.0)}
        return replace(
            table, roles=Roles("Dexcom Clarity", None, (header[time],), (name,), limits, events=amounts)
        )
