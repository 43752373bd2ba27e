"""`torchlsdem init`: a commented study file, guessed from a table's columns."""

import json
import re
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlsdem.data import read
from torchlsdem.data.cells import as_text, is_absent
from torchlsdem.data.files import FileOptions
from torchlsdem.data.names import listing, warn
from torchlsdem.data.tables import Table, load_table
from torchlsdem.data.times import column_kind
from torchlsdem.errors import InputError, InputWarning

_ID_WORDS = {"id", "subject", "subj", "participant", "patient", "person", "individual", "animal", "series"}
_ID_WORDS |= {"pid", "sid", "ppid", "subjid", "usubjid", "subjectid", "userid", "patientid", "participantid"}
# Best first: a table may have both a time and the number of the visit.
_TIME_WORDS = ("time", "timestamp", "t", "date", "seconds", "minutes", "min", "hours", "hour", "days", "day")
_TIME_WORDS_TOO = ("weeks", "week", "months", "month", "years", "year", "wave", "occasion", "visit", "age")
_COUNTS = {"s": "s", "sec": "s", "seconds": "s", "ms": "ms", "min": "min", "minutes": "min", "h": "h"}
_COUNTS |= {"hours": "h"}
_MISSING_CODES = (0, -1, -9, -99, -999, -9999, 99, 999, 9999)


def study_text(path: str | Path) -> str:
    """A study file for the table at `path`. What stops it from being read is noted at its top."""
    table = load_table(path, (), FileOptions())
    if not len(table.rows):
        raise InputError(f"{table.name} has a header but no rows. It needs a row for each reading.")
    names = [name for name in table.header if name and table.header.count(name) == 1]
    id = _guess_id(table, names)
    names = [name for name in names if name != id]
    subject = pd.factorize(table.column(id))[0] if id else np.zeros(len(table.rows), dtype=np.int64)
    kinds = {name: _kind(table, name) for name in names}
    read_as = {name: table.numbers(table.column(name)) for name in names if kinds[name] == "number"}
    numbers = pd.DataFrame(
        {
            name: got.values
            for name, got in read_as.items()
            if np.isfinite(got.values).sum() > got.unreadable.sum()
        },
        index=pd.RangeIndex(len(subject)),
    )
    time = _guess_time(kinds, numbers, subject, table.name)
    data: dict[str, Any] = {"id": id} if id else {}
    data["time"] = time[0] if len(time) == 1 else time
    if len(time) == 1 and time[0] in numbers and (counts := _guess_counts(numbers[time[0]])):
        data["time_is"] = counts

    numbers = numbers.drop(columns=time, errors="ignore")
    varying = [name for name in numbers if (numbers[name].groupby(subject).nunique() > 1).any()]
    daytime = next((name for name in varying if _is_daytime(table, numbers[name])), None)
    measured = [
        name for name in varying if numbers[name].nunique() > 2 and not _is_counter(numbers[name], subject)
    ]
    measured = measured or [name for name in varying if name != daytime]
    if not measured:
        raise InputError(
            f"{table.name} has no column of numbers that changes over time, among {listing(names)}. "
            "It needs a row for each reading, with the subject, the time and what was measured."
        )
    missing = _guess_missing(numbers[measured])
    data["indicators"] = _underived(numbers[measured].mask(numbers[measured].isin(missing)))
    if missing:
        data["missing"] = missing
    others = [name for name in names if name not in (*time, *data["indicators"], daytime)]
    return _render(Path(path), data, daytime, others, _trouble(path, data), time[0] in read_as)


def _words(name: object) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()))


def _kind(table: Table, name: str) -> str:
    cells = [cell for cell in pd.unique(table.column(name)) if not is_absent(cell)]
    return column_kind(np.array(cells, dtype=object)) if cells else "empty"


def _guess_id(table: Table, names: list[str]) -> str | None:
    repeating = [name for name in names if len(set(table.column(name))) < len(table.rows)]
    if named := [name for name in repeating if _words(name) & _ID_WORDS]:
        return named[0]
    for name in repeating:
        cells = table.column(name)
        in_runs = (cells[1:] != cells[:-1]).sum() + 1 == len(set(cells)) <= len(cells) / 2
        is_time = _kind(table, name) != "number" or _words(name) & {*_TIME_WORDS, *_TIME_WORDS_TOO}
        is_label = np.isnan(table.numbers(cells).values).all()
        if name == names[0] and not is_time and (in_runs or is_label):
            return name
    return None


def _guess_time(kinds: dict[str, str], numbers: pd.DataFrame, subject: np.ndarray, where: str) -> list[str]:
    dates, clocks = ([name for name in kinds if kinds[name] == kind] for kind in ("date", "clock"))
    dates = [name for name in dates if not _words(name) & {"birth", "birthday", "dob", "born"}]
    clocks = [name for name in clocks if not _words(name) & {"bed", "bedtime", "rise", "wake", "sleep"}]
    if clocks:
        days = [name for name in numbers if _words(name) in ({"day"}, {"date"}, {"study", "day"})]
        return [*(dates or days)[:1], clocks[0]]
    if dates:
        return dates[:1]
    named = [name for word in (*_TIME_WORDS, *_TIME_WORDS_TOO) for name in numbers if word in _words(name)]
    rising = [name for name in numbers if (numbers[name].groupby(subject).diff().dropna() >= 0).all()]
    for name in (*named, *rising):
        if (numbers[name].groupby(subject).nunique() > 1).any():
            return [name]
    raise InputError(
        f"{where} has no column that looks like time, among {listing(kinds)}. It needs a row for each "
        "reading (not a column for each occasion), and a column of dates, of clock times, or of numbers "
        'called "time".'
    )


def _guess_counts(time: pd.Series) -> str | None:
    low, high = time.min(), time.max()
    if 19000101 <= low <= high <= 21001231 or any(
        5e8 * unit < low <= high < 4e9 * unit for unit in (1, 1000)
    ):
        return "date"
    return next((unit for word, unit in _COUNTS.items() if word in _words(time.name)), None)


def _is_daytime(table: Table, column: pd.Series) -> bool:
    """Whether 1 surely means awake: a column called "asleep" holds the opposite."""
    spelled = {as_text(cell).casefold() for cell in table.column(str(column.name))}
    named = _words(column.name) & {"wake", "awake", "daytime"} or spelled & {"wake", "awake", "night"}
    return set(column.dropna()) == {0, 1} and bool(named)


def _is_counter(column: pd.Series, subject: np.ndarray) -> bool:
    return bool((column.groupby(subject).diff().dropna() == 1).all())


def _guess_missing(numbers: pd.DataFrame) -> list[int]:
    """The usual codes for "no reading" that lie far outside every column in which they occur."""
    rest = numbers.mask(numbers.isin(_MISSING_CODES))
    codes = []
    for code in _MISSING_CODES:
        holders = rest.loc[:, (numbers == code).any()]
        outside = (code < holders.min()) | (code > holders.max())
        if holders.shape[1] and outside.all() and ((holders.mean() - code).abs() > 4 * holders.std()).any():
            codes.append(code)
    return codes


def _underived(numbers: pd.DataFrame) -> list[str]:
    """Leave out sums and differences of earlier columns, which have no noise of their own."""
    kept: list[str] = []
    for name in numbers:
        rows = numbers[[*kept, name]].dropna()
        if len(kept) >= 2 and len(rows) > 10 * len(kept):
            centred = (rows - rows.mean()).to_numpy()
            earlier, column = centred[:, :-1], centred[:, -1]
            residual = column - earlier @ np.linalg.lstsq(earlier, column)[0]
            if residual @ residual < 0.005 * (column @ column):
                continue
        kept.append(name)
    return kept


def _trouble(path: str | Path, data: dict[str, Any]) -> str | None:
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            read(path, **data)
    except InputError as error:
        warn(f"The study file needs an edit before it works. {error}")
        return str(error)
    return None


def _line(key: str, value: object, comment: str, active: bool = True) -> str:
    return (
        f"{'' if active else '# '}{key} = {json.dumps(value, ensure_ascii=False)}".ljust(34)
        + f"  # {comment}"
    )


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _render(
    path: Path,
    data: dict[str, Any],
    daytime: str | None,
    others: list[str],
    trouble: str | None,
    counted: bool,
) -> str:
    def key(name: str, example: object, comment: str) -> str:
        return _line(name, data.get(name, example), comment, name in data)

    if daytime:
        dynamics = f'dynamics = {{ name = "dual_ou", daytime = {json.dumps(daytime, ensure_ascii=False)} }}'
        dynamics += "  # daytime is 1 when awake"
    else:
        dynamics = _line("dynamics", "ou", 'or "neural", or { name = "dual_ou", daytime = "a 0/1 column" }')
    lines = [
        "# Guessed from the table's columns. Check each line, then run `torchlsdem inspect` on this file.",
        *(_comment(f"TO FIX: {trouble}") if trouble else []),
        "",
        "[data]",
        _line("file", path.as_posix(), "relative to this study file"),
        key("subjects", "people.csv", "a row for each subject, joined on id"),
        key("id", "subject", "who was measured; without it, the table is one series"),
        key("time", None, "numbers, date-times, or a date and a clock column"),
        key("time_is", "min", 'what the numbers count: "s", "min", "h", "d", or "date" for Unix time')
        if counted
        else key("day_first", True, "whether 01/02/2024 is in February, if the dates do not settle it"),
        key("time_unit", "1h", "one unit of model time; rates are per this unit"),
        key("indicators", None, "what was measured"),
        key("missing", [-999], 'values of an indicator that mean "no reading"'),
        *(_comment(f"Columns not used: {listing(others, 40)}.") if others else []),
        "",
        "[model]",
        dynamics,
        _line(
            "random", ["day_level" if daytime else "level"], "parameters that vary by subject", active=False
        ),
        "",
        "[model.formulas]",
        _line("day_level" if daytime else "level", "sex + scale(age)", "covariates", active=False),
        "",
        "[sampler]",
        _line(
            "step", 0.1 if counted else "5min", "longest time step; the default suits the model", active=False
        ),
        _line("chains", 4, "more chains give a surer R-hat"),
        _line("seed", 1, "the same seed gives the same draws"),
    ]
    # PowerShell's redirection decodes output by the console's code page, and only ASCII survives them all.
    return re.sub(r"[^\n -~]", _escaped, "\n".join(lines) + "\n")


def _escaped(letter: re.Match[str]) -> str:
    return f"\\u{code:04x}" if (code := ord(letter[0])) < 2**16 else f"\\U{code:08x}"
