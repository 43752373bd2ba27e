"""Guessing who was measured and when: `wide`, `id` and `time`, with the settings that they need."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchlsdem.cli.guess.columns import Columns, is_called, mentions, varies_within, words
from torchlsdem.cli.guess.draft import Draft
from torchlsdem.data.beeps import is_beep_name, looks_like_beeps
from torchlsdem.data.names import listing, matching
from torchlsdem.data.tables import Table
from torchlsdem.data.times import TimeOptions, read_timeline
from torchlsdem.data.visits import VISIT_WORDS, restarting_column
from torchlsdem.data.wide import find_stacks, interval_columns, lengthen
from torchlsdem.errors import InputError

SUBJECT_WORDS = {
    "subject",
    "subj",
    "sub",
    "participant",
    "patient",
    "person",
    "individual",
    "respondent",
    "user",
}
SUBJECT_WORDS |= {
    "pid",
    "sid",
    "ppid",
    "pp",
    "ppn",
    "vp",
    "usubjid",
    "pat",
    "pt",
    "proband",
    "animal",
    "series",
}
_NOT_SUBJECTS = {
    "device",
    "beep",
    "row",
    "record",
    "transmitter",
    "sensor",
    "survey",
    "question",
    "item",
    "obs",
}
# Best first: a table may have both a time and the number of the visit.
_TIME_WORDS = (
    "time",
    "timestamp",
    "datetime",
    "t",
    "zeit",
    "tijd",
    "date",
    "seconds",
    "sec",
    "minutes",
    "minute",
)
_TIME_WORDS_TOO = ("min", "hours", "hour", "days", "day", "weeks", "week", "months", "month", "years", "year")
TIME_WORDS = (*_TIME_WORDS, *_TIME_WORDS_TOO, "wave", "occasion", "visit", "age")
_ROW_KINDS = {"amt", "dose", "evid", "mdv", "cmt", "dvid", "type", "event", "variable"}
_DAY_WORDS = {"day", "days", "date", "study", "tag", "dag"}
_NOT_TIMES = {"birth", "birthday", "birthdate", "dob", "born", "bed", "bedtime", "rise", "wake", "sleep"}
_NOT_TIMES |= {"duration", "latency", "reaction", "interval", "lag", "zone", "offset"}
_ANSWERED = {"response", "answered", "answer", "start", "started", "actual", "completed", "submitted"}
_PLANNED = {"scheduled", "planned", "issued", "sent", "expiry", "expires", "upload", "uploaded", "nominal"}
_COUNTS = {"s": "s", "sec": "s", "seconds": "s", "ms": "ms", "min": "min", "minutes": "min", "h": "h"}
_COUNTS |= {"hours": "h"}
_MARKS = ("T", "wave", "W", "visit", "V", "week", "day", "time")  # as in mood_T1
_PATTERNS = [f"{{indicator}}{joint}{mark}{{time}}" for mark in (*_MARKS, "") for joint in "_. "]
_PATTERNS += [*(f"{mark}{{time}}_{{indicator}}" for mark in _MARKS), "{indicator}{time}"]


class Occasions(NamedTuple):
    subject: np.ndarray  # [row] from 0
    time: np.ndarray  # [row] in any unit; NaN where there is none
    names: list[str]  # the columns that they come from


def guess_wide(columns: Columns, draft: Draft) -> Table | None:
    """The long form of a table that has a row for each subject and a column for each occasion."""
    table, ids = columns.table, _named_ids(columns)
    if table.roles.name or any(_repeats(columns, name) for name in ids):
        return None
    found = {}
    for pattern in _PATTERNS:
        stacks = find_stacks(table.header, pattern)
        found[pattern] = {stem: stack for stem, stack in stacks.items() if stem.casefold() != "dt"}
    pattern = max(found, key=lambda pattern: sum(map(len, found[pattern].values())))
    stacks = found[pattern]
    stacked = {table.header[position] for stack in stacks.values() for position in stack.values()}
    times = [name for name in columns.kinds if name not in stacked and _may_be_time(columns, name)]
    # Q1, Q2, ... beside a time are the items of one series.
    if not stacks or times and not (ids and (len(stacks) > 1 or pattern in _PATTERNS[: 3 * len(_MARKS)])):
        return None
    occasions = sorted({occasion for stack in stacks.values() for occasion in stack})
    time = next((stem for word in TIME_WORDS for stem in stacks if is_called(stem, {word})), None)
    doubt = ""
    if time is None and interval_columns(table.header, "dT", occasions):
        time = "dT"
    elif time is None:
        time, doubt = "time", "the numbers in the columns' names are taken as the times."
        while matching(time, table.header):
            time += "_"
    draft.set("wide", pattern, "each row is taken as a subject." * (not ids))
    draft.set("time", time, doubt)
    return lengthen(table, pattern, [time], [stem for stem in stacks if stem != time])


def guess_occasions(columns: Columns, draft: Draft) -> Occasions:
    table, roles = columns.table, columns.table.roles
    ids = _guess_id(columns, draft)
    subject = _subjects(columns, ids, "wide" in draft.values)
    known = [draft.values["time"]] if "wide" in draft.values else list(roles.time)
    names = known if known and set(known) <= set(columns.kinds) else _guess_time(columns, subject, ids, draft)
    draft.set("time", names[0] if len(names) == 1 else names)
    if len(names) == 2 and looks_like_beeps(table, names[1]):
        draft.suggest(
            "beeps",
            "3h",
            'when did the beeps come? Give their spacing, or clock times like ["9:00", "13:00"]. Until '
            f"then {names[1]!r} is read as hours.",
        )
    if len(names) == 1 and names[0] in columns.numbers:
        counts = _guess_counts(names[0], columns.numbers[names[0]])
        draft.set("time_is", counts) if counts else draft.suggest("time_is", "min")
    time = _times(columns, names, subject, draft)
    if not roles.limits and "wide" not in draft.values:
        # Doses may be listed apart from the readings, so only the readings' order counts.
        known = [columns.filled[name] for name in roles.indicators if name in columns.kinds]
        read_at = np.where(np.any(known, axis=0), time, np.nan) if known else time
        for _ in range(2):  # A subject's column without a telling name, and then a visit's.
            others = [
                name
                for name in columns.kinds
                if name not in (*ids, *names) and not mentions(name, _ROW_KINDS)
            ]
            if part := _separating_column(
                columns, others, subject, read_at, len(names) == 1 and columns.kinds[names[0]] == "clock"
            ):
                ids = [*(ids or [table.files.column] if table.files else ids), part]
                draft.doubt("id", f"each {part!r} is taken as a series of its own.")
                subject = _subjects(columns, ids, False)
    if ids:
        draft.set("id", ids[0] if len(ids) == 1 else ids)
    return Occasions(subject, time, [*ids, *names, *(table.files[:1] if table.files else ())])


def _named_ids(columns: Columns) -> list[str]:
    """Best first."""
    names = [name for name in columns.kinds if columns.filled[name].mean() > 0.5]
    ids = [name for name in names if mentions(name, {"id", "uuid"}) and not mentions(name, _NOT_SUBJECTS)]
    plain = [
        name
        for name in names
        if is_called(name, SUBJECT_WORDS | {"code", "name"}) and mentions(name, SUBJECT_WORDS)
    ]
    # PP is also the pulse pressure, so a column with a short name must stay the same for stretches of rows.
    plain = [name for name in plain if len(name) > 3 or (np.diff(columns.codes(name)) != 0).mean() < 0.5]
    return list(dict.fromkeys([*(n for n in ids if words(n) == {"id"} or n in plain), *plain, *ids]))


def _repeats(columns: Columns, name: str) -> bool:
    return bool(len(np.unique(columns.codes(name))) <= 0.9 * len(columns.table.rows))


def _guess_id(columns: Columns, draft: Draft) -> list[str]:
    table = columns.table
    if table.roles.name:
        found = [table.roles.id] if table.roles.id in columns.kinds else []
    else:
        found = [name for name in _named_ids(columns) if _repeats(columns, name)]
    if table.files:
        file = table.files.column
        pairs = pd.DataFrame({"file": columns.codes(file), "id": columns.codes(found[0]) if found else -1})
        pairs = pairs.drop_duplicates()
        # Monitors often give every patient the same id, or none.
        if pairs["file"].is_unique and (not pairs["id"].is_unique or (pairs["id"] < 0).any()):
            draft.doubt(
                "id",
                f"{found[0]!r} is not different in every file, so the files' names are used."
                if found
                else "",
            )
            return []
    if found or table.roles.name or not columns.kinds:
        if len(found) > 1 and (columns.codes(found[0]) != columns.codes(found[1])).any():
            draft.doubt("id", f"it could also be {listing(found[1:], 3)}.")
        return [str(name) for name in found[:1]]
    first = next(iter(columns.kinds))
    codes = columns.codes(first)
    in_runs = (np.diff(codes) != 0).sum() + 1 == len(set(codes)) <= len(codes) / 2
    if (
        _repeats(columns, first)
        and not _may_be_time(columns, first)
        and (in_runs or columns.kinds[first] == "text")
    ):
        draft.doubt("id", "no column is called an id, so the first was taken.")
        return [first]
    return []


def _subjects(columns: Columns, ids: list[str], is_wide: bool) -> np.ndarray:
    table = columns.table
    keys = [columns.codes(name) for name in ids or (table.files[:1] if table.files else ())]
    keys += [table.rows] * (is_wide and not ids)
    return np.unique(np.column_stack([0 * table.rows, *keys]), axis=0, return_inverse=True)[1].ravel()


def _may_be_time(columns: Columns, name: str) -> bool:
    is_named = mentions(name, set(TIME_WORDS) - {"age"})
    return (columns.kinds[name] in ("date", "clock") or is_named) and not mentions(name, _NOT_TIMES)


def _guess_time(columns: Columns, subject: np.ndarray, ids: list[str], draft: Draft) -> list[str]:
    names = [name for name in columns.kinds if name not in ids and not mentions(name, _NOT_TIMES)]
    # The fuller half of the rows have readings, and need a time.
    fullness = np.sum([columns.filled[name] for name in columns.kinds], axis=0)
    needed = fullness >= np.median(fullness)

    def distinct(*parts: str) -> float:
        """The share of rows that these columns tell apart within subjects."""
        keys = np.column_stack([subject, *map(columns.codes, parts)])[needed]
        return len(np.unique(keys, axis=0)) / len(keys)

    def best(kind: str) -> list[str]:
        def merit(name: str) -> tuple[bool, float, int]:
            preference = mentions(name, _ANSWERED) - mentions(name, _PLANNED)
            return bool(columns.filled[name][needed].all()), round(distinct(name), 1), preference

        found = [name for name in names if columns.kinds[name] == kind]
        if kind == "date":
            found += [
                name
                for name in numbers
                if _may_be_time(columns, name) and _guess_counts(name, columns.numbers[name]) == "date"
            ]
        return sorted(found, key=merit, reverse=True)

    numbers = [
        name for name in names if name in columns.numbers and varies_within(columns.numbers[name], subject)
    ]
    named = [name for word in TIME_WORDS for name in numbers if word in words(name)]
    if not ids and _named_ids(columns):  # With a row for each subject, an age is no time.
        named = [name for name in named if not mentions(name, {"age"})]
        numbers = [name for name in numbers if name not in _named_ids(columns)]
    # "Cups per day" mentions a time, but does not tell the rows apart.
    named = [name for name in named if is_called(name, TIME_WORDS) or distinct(name) > 0.8]
    named = sorted(dict.fromkeys(named), key=lambda name: not is_called(name, {*TIME_WORDS, *_COUNTS}))
    dates, clocks = best("date"), [name for name in best("clock") if distinct(name) > distinct()]
    days = dates or [name for name in numbers if is_called(name, _DAY_WORDS)]
    within = [
        name for name in named if is_called(name, {"time", "hour", "h", "of", "day"}) and name not in days
    ]
    within = [
        name for name in within if np.nanmin(columns.numbers[name]) >= 0 and _is_clock(columns.numbers[name])
    ]
    within = [
        *clocks,
        *within,
        *(name for name in numbers if is_beep_name(name) and np.nanmax(columns.numbers[name]) < 49),
    ]
    if dates and distinct(dates[0]) > 0.9 and not (clocks and not _has_clock(columns, dates[0])):
        rivals = [name for name in dates[1:] if distinct(name) > 0.9]
        draft.doubt("time", f"it could also be {listing(rivals, 3)}." * bool(rivals))
        return dates[:1]
    if days and within and not dates and _wraps(columns, days[0], within[0], subject):
        return [days[0], within[0]]
    if named and not dates and not clocks and distinct(named[0]) > 0.9:
        draft.doubt(
            "time", "no column is plainly called a time." * (not is_called(named[0], {*TIME_WORDS, *_COUNTS}))
        )
        return named[:1]
    if (
        days
        and within
        and (clocks or distinct(days[0], within[0]) > max(map(distinct, (days[0], within[0]))))
    ):
        return [days[0], within[0]]
    if found := [name for name in (*clocks, *dates, *named) if distinct(name) > distinct()]:
        return found[:1]
    for name in numbers:
        steps = pd.Series(columns.numbers[name]).groupby(subject).diff().dropna()
        if (steps >= 0).all():
            draft.doubt("time", "no column is called a time, and this one never falls.")
            return [name]
    raise InputError(
        f"{columns.table.name} has no column that looks like time, among {listing(columns.kinds)}. It "
        "needs a "
        'column of dates, of clock times, or of numbers called "time"; or a column for each occasion, named '
        "like mood_T1, mood_T2."
    )


def _wraps(columns: Columns, day: str, within: str, subject: np.ndarray) -> bool:
    """Whether a time falls back just where the day goes on."""
    if within not in columns.numbers:
        return False
    steps = pd.DataFrame({name: columns.numbers[name] for name in (day, within)}).groupby(subject).diff()
    falls = steps[within] < 0
    return bool(falls.any() and (steps[day][falls] > 0).all())


def _has_clock(columns: Columns, name: str) -> bool:
    if name in columns.numbers:
        return bool(np.nanmax(columns.numbers[name]) > 1e8)
    texts = pd.Series(pd.unique(columns.cells[name])[:500]).astype(str)
    return bool(texts.str.extract(r"(\d+:\d\d)")[0].nunique() > 1)


def _is_clock(values: np.ndarray) -> bool:
    """Hours, or hours and minutes as in 1405."""
    high = np.nanmax(values)
    return bool(high <= 24 or high <= 2400 and np.nanmax(values % 100) < 60 and not np.nanmax(values % 1))


def _guess_counts(name: str, time: np.ndarray) -> str | None:
    time = time[time != 0] if np.nanmax(time) > 1e8 else time  # 0 is "never" among Unix times.
    low, high = np.nanmin(time), np.nanmax(time)
    is_unix = any(5e8 * unit < low <= high < 4e9 * unit for unit in (1, 1000))
    is_excel = 30000 < low <= high < 60000 and mentions(name, {"date", "timestamp", "datetime"})
    if is_unix or is_excel or 19000101 <= low <= high <= 21001231:
        return "date"
    return next((unit for word, unit in _COUNTS.items() if word in words(name)), None)


def _times(columns: Columns, names: list[str], subject: np.ndarray, draft: Draft) -> np.ndarray:
    """As `read` will have them. Where it cannot, the rows' order stands in, and the trial says why."""
    rows = np.all([columns.filled[name] for name in names], axis=0)
    found = {}
    for day_first in (None, True, False):
        with suppress(InputError):
            options = TimeOptions(time_is=draft.values.get("time_is"), day_first=day_first)
            timeline, _ = read_timeline(columns.table.take(rows), names, subject[rows], options)
            found[day_first] = np.full(len(rows), np.nan)
            found[day_first][rows] = timeline.stamps.astype(float)
        if None in found or not rows.any():
            return found.get(None, np.arange(len(rows), dtype=float))
    if len(found) == 2 and rows.sum() >= 10:
        spans = {
            key: pd.Series(time[rows]).groupby(subject[rows]).agg(np.ptp).sum() for key, time in found.items()
        }
        order = bool(spans[True] <= spans[False])
        if spans[order] == spans[not order] or 5 * spans[order] < spans[not order]:
            how = "changes no gap" if spans[True] == spans[False] else "would put months between days"
            draft.set("day_first", order, f"the dates do not settle it. The other order {how}.")
            return found[order]
    if found:
        draft.suggest("day_first", True, "is 01/02/2024 in February? The dates do not settle it.")
    return np.arange(len(rows), dtype=float)


def _separating_column(
    columns: Columns, names: list[str], subject: np.ndarray, time: np.ndarray, is_clock: bool
) -> str | None:
    """One that parts a subject's rows into recordings which overlap in time, or lie far apart."""
    rows = np.flatnonzero(~np.isnan(time))
    subject, time = subject[rows], time[rows]
    order = np.lexsort((time, subject))
    gaps = np.where(np.diff(subject[order]) == 0, np.diff(time[order]), np.nan)
    full = [name for name in names if columns.filled[name][rows].all()]
    if found := restarting_column({name: columns.cells[name][rows] for name in full}, subject, time):
        return found
    for name in [name for name in full if mentions(name, VISIT_WORDS) and (gaps > 0).any()]:
        changes = (np.diff(columns.codes(name)[rows][order]) != 0) & ~np.isnan(gaps)
        others = gaps[~changes & (gaps > 0)]
        if changes.any() and len(others) >= 2 * changes.sum():
            # Visits follow a pause that is long beside the usual gap, and beside a night.
            is_apart = np.median(gaps[changes]) > max(5 * np.median(others), 2 * np.quantile(others, 0.98))
            if is_clock or is_apart:
                return name
    if np.nanmean(np.r_[gaps == 0, 0]) > 0.4:  # Sorted by time, so that no restart shows.
        for name in [
            name for name in full[:50] if columns.kinds[name] == "text" or mentions(name, SUBJECT_WORDS)
        ]:
            keys = pd.DataFrame({"subject": subject, "part": columns.codes(name)[rows], "time": time})
            if not keys.duplicated().any() and 2 * keys["part"].nunique() <= len(keys):
                return name
    return None
