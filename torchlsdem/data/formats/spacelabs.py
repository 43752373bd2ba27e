"""Spacelabs 90207 and 90217's .abp: text whose lines mean what their position says.

The id is on line 2, the first date on line 18, and the readings from line 52: hour, minute, systolic, two
further pressures, pulse and two codes. Which of the two is the mean pressure is not documented, so the rows
must agree that the same one is the higher.
"""

import datetime
import re

from torchlsdem.data.delimited import ascii_lines
from torchlsdem.data.formats.format import File, Format, Sheet
from torchlsdem.data.formats.pressure import Pressure, pressure_sheet
from torchlsdem.errors import InputError, warn

_READING = re.compile(r"([0-9]{1,2}),([0-9]{1,2})" + r",([0-9]{1,3})" * 4 + r"(?:,([^,]*)(?:,.*)?)?")
_DATE = re.compile(r"([0-9]{1,2})([./-])([0-9]{1,2})\2([0-9]{4})")


def _lines(content: bytes) -> list[str]:
    """A spreadsheet that saves the file again pads its lines, drops quotes, and may change the delimiter."""
    return [re.sub(r" *[,;\t] *", ",", line.replace('"', "")).strip(",") for line in ascii_lines(content)]


class Spacelabs(Format):
    def recognizes(self, content: bytes) -> bool:
        lines = _lines(content[:16384])
        first = next(
            (n for n, line in enumerate(lines) if _READING.fullmatch(line) or line[:5] == "<XML>"), 0
        )
        # No table has so many lines of at most one cell above its rows, and no header.
        is_positional = first >= 30 and lines[:first].count("") >= 20
        return is_positional or b"<XML><PATIENTINFO>" in content[-16384:]

    def read(self, file: File) -> Sheet:
        name, lines = f"{file.name}, a Spacelabs file,", _lines(file.content)
        # The readings are the lines around the first that is whole.
        first = next((n for n, line in enumerate(lines) if _READING.fullmatch(line)), len(lines))
        while first > 0 and lines[first - 1].count(",") >= 3:
            first -= 1
        if not 18 < first < len(lines):
            raise InputError(f"{name} has no readings where they are expected. Export it as CSV.")
        day, readings, failed = _first_day(lines[17], name, file.options.day_first), [], 0
        last = day
        for number, line in enumerate(lines[first:], first + 1):
            if line.startswith("<XML"):
                break
            match = _READING.fullmatch(line)
            if (
                not line
                or re.fullmatch(r"[0-9]+(,[0-9]+){3}", line)
                and lines[number:][:1]
                and lines[number][:4] == "<XML"
            ):
                continue
            if match is None or int(match[1]) > 23 or int(match[2]) > 59:
                raise InputError(f"{name} has a damaged reading in row {number}. Export it again.")
            hour, minute, systolic, one, other, pulse = map(int, match.groups()[:6])
            time = last.replace(hour=hour, minute=minute)
            last = time + datetime.timedelta(days=time < last)
            if match[7] or not (one and other):  # The systolic field then holds the error's number.
                failed += 1
            else:
                readings.append(Pressure(number, last, systolic, one, other, pulse))
        if lines[first - 1].isdecimal() and int(lines[first - 1][:9]) > len(readings) + failed:
            warn(
                f"{name} has {len(readings) + failed} readings, but says {lines[first - 1]}. Was it cut "
                "short?"
            )
        return pressure_sheet("Spacelabs", lines[1], _in_order(readings, name), failed, {})


def _first_day(text: str, name: str, day_first: bool | None) -> datetime.datetime:
    try:
        if match := _DATE.fullmatch(text):
            day, month = int(match[1]), int(match[3])
            if day_first is None and match[2] != "." and day != month and max(day, month) <= 12:
                raise InputError(f"{name} starts on {text}, which may be day-first or not. Set `day_first`.")
            day, month = (month, day) if day_first is False or month > 12 else (day, month)
            text = f"{match[4]}-{month:02}-{day:02}"
        return datetime.datetime.strptime(text, "%Y-%m-%d").replace(year=min(int(text[:4]), 9000))
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{name} has no date in row 18, where its first day is expected.") from None


def _in_order(readings: list[Pressure], name: str) -> list[Pressure]:
    higher = [each for each in readings if each.diastolic > each.mean]
    lower = [each for each in readings if each.diastolic < each.mean]
    odd = [each for each in readings if each.systolic < max(each.diastolic, each.mean)]
    if odd or (higher and lower) or (readings and not higher and not lower):
        raise InputError(
            f"{name} does not show which of its fields are the systolic, mean and diastolic pressures: in "
            "row "
            f"{(odd or min(higher, lower, key=len) or readings)[0].line} they are not in the order of size "
            "that "
            "the other rows have. Export it as CSV, with named columns."
        )
    return (
        [each._replace(diastolic=each.mean, mean=each.diastolic) for each in readings] if higher else readings
    )
