"""m-Path's export: a row for each beep, and a column for each item, named `<label>_<type>`.

Its times count seconds as Unix does, but on the phone's own clock, and 0 means that there is none.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlsdem.data.formats.layout import Layout
from torchlsdem.data.names import matching
from torchlsdem.data.tables import Roles, Table

_PERSONAL = ("alias", "initials", "code", "legacyCode", "accountCode")
_SCALE = re.compile(r".+_(slider\w*|likert|yesno|\w*smiley\w*|number\w*)", re.IGNORECASE)


class MPath(Layout):
    def recognizes(self, header: Sequence[str]) -> bool:
        return {"connectionid", "timestampstart"} <= {name.casefold() for name in header}

    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        def spelled(name: str) -> list[str]:
            return [table.header[position] for position in matching(name, table.header)[:1]]

        cells = table.cells.copy()
        stamps = [n for n, name in enumerate(table.header) if "timestamp" in name.casefold()]
        cells[:, stamps] = np.where((cells[:, stamps] == 0) | (cells[:, stamps] == "0"), "", cells[:, stamps])
        for name in [name for name in _PERSONAL if not matching(name, wanted)]:
            cells[:, matching(name, table.header)] = ""
        offsets = {table.header[n]: offset for n in stamps for offset in spelled("timeZoneOffset")}
        items = tuple(filter(_SCALE.fullmatch, table.header))
        roles = Roles(
            "m-Path", spelled("connectionId")[0], (*spelled("timeStampStart"),), items, offsets=offsets
        )
        return replace(table, cells=cells, roles=roles)
