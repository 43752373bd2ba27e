"""Contec ABPM50's .awp, version 2: INI text with a line of hexadecimal digits for each reading."""

import datetime
import re

from torchlsdem.data.delimited import ascii_lines
from torchlsdem.data.formats.format import File, Format, Sheet
from torchlsdem.data.formats.pressure import Pressure, pressure_sheet
from torchlsdem.errors import InputError, warn

_FIELDS = ((0, 4), (4, 6), (6, 8), (8, 10), (10, 12), (14, 18), (18, 22), (22, 26), (26, 30))
_HIGHEST = 400  # mmHg or beats a minute


class Contec(Format):
    def recognizes(self, content: bytes) -> bool:
        return any(line.upper() in ("[PATIENTDATA]", "[ABPMDATA]") for line in ascii_lines(content[:8192]))

    def read(self, file: File) -> Sheet:
        name, section = f"{file.name}, a Contec file,", ""
        keys: dict[str, str] = {}
        records: dict[int, str] = {}
        for number, line in enumerate(ascii_lines(file.content), 1):
            key, _, value = (part.strip() for part in line.partition("="))
            if line.startswith("["):
                section = line.upper()
            elif section == "[ABPMDATA]" and re.fullmatch(r"[0-9]+", key):
                records[number] = value
            else:
                keys[key.casefold()] = value
        if keys.get("fileversion_main") != "2":
            raise InputError(
                f"{name} is not of version 2, the only one that can be read. Export it from the monitor's "
                "program as CSV."
            )
        if keys.get("abpmcount", str(len(records))) != str(len(records)):
            warn(f"{name} has {len(records)} readings, but says {keys['abpmcount']}. Was it cut short?")
        readings = [_reading(line, digits, name) for line, digits in records.items()]
        good = [each for each in readings if each.systolic and each.diastolic]
        if bad := [
            each for each in good if not (each.diastolic < each.systolic and max(each[2:]) < _HIGHEST)
        ]:
            raise InputError(
                f"{name} has the impossible reading {bad[0].systolic}/{bad[0].diastolic}, pulse "
                f"{bad[0].pulse}, "
                f"in row {bad[0].line}. Delete that row, or export the recording as CSV."
            )
        return pressure_sheet("Contec", keys.get("id", ""), good, len(readings) - len(good), _night(keys))


def _reading(line: int, digits: str, name: str) -> Pressure:
    try:
        if not re.fullmatch(r"[0-9A-Fa-f]{30,}", digits):
            raise ValueError("it is not 30 or more hexadecimal digits")
        year, month, day, hour, minute, *values = (int(digits[start:end], 16) for start, end in _FIELDS)
        return Pressure(line, datetime.datetime(year, month, day, hour, minute), *values)
    except ValueError as error:
        raise InputError(f"{name} has a damaged reading in row {line} ({error}). Export it again.") from None


def _night(keys: dict[str, str]) -> dict[str, str]:
    """The schedule that the monitor was programmed with."""
    night = {}
    for column, key in (("bed", "asleep"), ("rise", "awake")):
        clock = f"{keys.get(f'{key}hour', '')}:{keys.get(f'{key}min', '').zfill(2)}"
        if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", clock):
            return {}
        night[column] = clock.zfill(5)
    return night if night["bed"] != night["rise"] else {}
