"""What the abbreviation of a time zone stands for."""

import datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

# The usual meanings, some of which the database shares with another zone, and names that it lacks.
_HOURS: dict[str, float] = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_HOURS |= {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_HOURS |= {"PDT": -7, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "MEZ": 1, "MESZ": 2}
_HOURS |= {"SGT": 8, "MYT": 8, "PHT": 8, "ICT": 7, "NPT": 5.75, "TRT": 3, "BRT": -3, "BRST": -2, "ART": -3}
_HOURS |= {"CLT": -4, "CLST": -3, "COT": -5, "PET": -5, "UYT": -3, "IRST": 3.5}


def abbreviation_offsets(name: str, years: set[int]) -> set[float]:
    """The seconds ahead of UTC that it has meant in these years. More than one makes it ambiguous."""
    if name.upper() in _HOURS:
        return {_HOURS[name.upper()] * 3600}
    return {offset for year in years for known, offset in _in_use(year) if known == name.upper()}


@cache
def _in_use(year: int) -> set[tuple[str, float]]:
    found = set()
    for zone in map(ZoneInfo, available_timezones()):
        for moment in (datetime.datetime(year, month, 15, tzinfo=zone) for month in (1, 7, 12)):
            found.add(
                (
                    (moment.tzname() or "").upper(),
                    (moment.utcoffset() or datetime.timedelta()).total_seconds(),
                )
            )
    return found
