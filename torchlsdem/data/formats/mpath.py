"""m-Path's export: a row for each beep, and a column for each item, named `<label>_<type>`.

Its times count seconds as Unix does, but on the phone's own clock, and 0 means that there is none.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlsdem.data.formats.layout import Layout
from torchlsdem.data.names import letters_of, matching
from torchlsdem.data.tables import Roles, Table

_PERSONAL = ("alias", "initials", "code", "legacyCode", "accountCode")
_SCALE = re.compile(r".+[_ ](slider[^_]*|likert|yes ?no|[^_]*smiley[^_]*|number[^_]*)", re.IGNORECASE)


class MPath(Layout):
    def recognizes(self, header: Sequence[str]) -> bool:
        return {"connectionid", "timestampstart"} <= set(map(letters_of, header))

    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        def spelled(name: str) -> list[str]:
            return [own for own in table.header if letters_of(own) == letters_of(name)][:1]

        cells = table.cells.copy()
        stamps = [n for n, name in enumerate(table.header) if "timestamp" in letters_of(name)]
        cells[:, stamps] = np.where((cells[:, stamps] == 0) | (cells[:, stamps] == "0"), "", cells[:, stamps])
        for name in [name for name in _PERSONAL if not matching(name, wanted)]:
            cells[:, [table.header.index(own) for own in spelled(name)]] = ""
        offsets = {table.header[n]: offset for n in stamps for offset in spelled("timeZoneOffset")}
        items = tuple(filter(_SCALE.fullmatch, table.header))
        roles = Roles(
            "m-Path", spelled("connectionId")[0], (*spelled("timeStampStart"),), items, offsets=offsets
        )
        return replace(table, cells=cells, roles=roles)
