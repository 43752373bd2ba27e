"""`read`: a long table of readings, and perhaps a table of subjects, to a checked panel."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from torchlsdem.data.cells import as_text, is_absent, is_number, number
from torchlsdem.data.covariates import join_subjects, loose_id, read_covariates
from torchlsdem.data.files import MAX_FILE_SIZE, FileOptions
from torchlsdem.data.indicators import NO_LIMITS, checked_limits, missing_codes, out_of_range, read_indicator
from torchlsdem.data.names import find_column, listing, natural_key, warn
from torchlsdem.data.panel import Panel
from torchlsdem.data.tables import Source, Table, load_table
from torchlsdem.data.times import TimeOptions, read_timeline
from torchlsdem.data.visits import check_visits
from torchlsdem.errors import InputError, either, unknown

Codes = float | str | Sequence[float | str]
_ORIGINS = ("first_reading", "first_row", "zero")


def read(
    source: Source,
    *,
    subject_table: Source | None = None,
    subjects: Source | None = None,
    id: str | Sequence[str] | None = None,
    time: str | Sequence[str],
    time_unit: str | None = None,
    time_is: str | None = None,
    time_origin: Literal["first_reading", "first_row", "zero"] = "first_reading",
    indicators: str | Sequence[str],
    missing: Codes | Mapping[str, Codes] = (),
    limits: Mapping[str, Sequence[float | None]] | None = None,
    standardize: bool | Literal["auto"] = "auto",
    day_first: bool | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    subjects_sheet: str | None = None,
    max_gap: str | float | None = None,
    max_file_size: float = MAX_FILE_SIZE,
) -> Panel:
    """Read a long table, with a row for each reading.

    Args:
        source: A CSV, TSV, Excel or Parquet file, or a DataFrame.
        subject_table, subjects: Two names for a table with a row for each subject, joined on `id`.
        id: The column or columns that name the subject. None for one series.
        time: A number, date-time or clock column, or a date column and a clock column.
        time_unit: What one unit of model time is. "1h" unless time is a plain number.
        time_is: What a numeric time column counts ("s", "min", "h", "d"), or "date" for Unix times and
            Excel's day numbers.
        time_origin: Where a formula's `t` is 0: at each subject's first row that the model keeps, at its
            first row with or without a reading, or at the time column's own zero.
        indicators: The measured columns.
        missing: Further values of an indicator that mean "no reading", for all or by indicator.
        limits: By indicator, the range that can be measured. A reading at or past an end is censored there.
        standardize: Whether the model sees standardized indicators. "auto" leaves it to the dynamics.
        day_first: Whether 01/02/2024 is in February. Needed only if the column does not settle it.
        time_zone: Where the clocks were, such as "Europe/London".
        decimal: The decimal mark, "." or ",". Needed only if the file does not settle it.
        encoding: The encoding of text files that have no byte-order mark.
        sheet: The workbook's sheet. By default, the one that has the named columns.
        subjects_sheet: The same for the subject table.
        max_gap: The longest gap within a subject that is not a mistyped date: a duration or model time.
        max_file_size: The largest file to read, in MiB once unpacked.
    """
    subjects = either(subject_table=subject_table, subjects=subjects)
    id_names = [] if id is None else _names(id, "id")
    time_names, indicator_names = _names(time, "time"), _names(indicators, "indicators")
    named = [*id_names, *time_names, *indicator_names]
    _check_settings(time_names, standardize, day_first, decimal, max_file_size)
    if time_origin not in _ORIGINS:
        raise unknown("`time_origin`", time_origin, _ORIGINS)
    codes, ranges = missing_codes(missing, indicator_names), checked_limits(limits, indicator_names)
    if subjects is not None and not id_names:
        raise InputError(
            "A subject table is joined on the id. Set `id` to the column that names the subject."
        )
    options = FileOptions(sheet, encoding, decimal, max_file_size)

    table = load_table(source, named, options)
    positions = [find_column(name, table.header, table.name) for name in named]
    if repeated := [name for name, at in zip(named, positions, strict=True) if positions.count(at) > 1]:
        raise InputError(f"Column {repeated[0]!r} is named twice among `id`, `time` and `indicators`.")
    everyone = _id_parts(table, id_names)
    table, dropped, unplaced = _placed_rows(table, id_names, time_names, indicator_names)
    measured = {name: read_indicator(table, name, codes[name], ranges.get(name, NO_LIMITS)) for name in codes}
    values = np.column_stack([each.values for each in measured.values()])
    censored = np.column_stack([each.censored for each in measured.values()])

    parts = _id_parts(table, id_names)
    has_reading = ~np.isnan(values).all(axis=1)
    id_parts = sorted(
        {parts[row] for row in np.flatnonzero(has_reading)}, key=lambda p: [*map(natural_key, p)]
    )
    if not id_parts:
        raise InputError(
            f"{table.name} has no readings of {listing(indicator_names)}. Check the file and `missing`."
        )
    ids = _ids(id_parts, table.name)
    index = {key: position for position, key in enumerate(id_parts)}
    subject = np.array([index.get(key, -1) for key in parts], dtype=np.int64)
    left_out = ["/".join(key) for key in set(everyone) - set(id_parts) if not any(map(is_absent, key))]
    kept = subject >= 0
    dropped["the subject has no readings"] = int((~kept).sum())
    table, values, subject = table.take(kept), values[kept], subject[kept]

    timeline, unit = read_timeline(
        table, time_names, subject, TimeOptions(time_unit, time_is, day_first, time_zone)
    )
    # The parts of a compound id, such as the visit, may also be covariates.
    skip = positions[len(id_names) :] if len(id_names) > 1 else positions
    covariates = read_covariates(table, skip, np.array(ids, dtype=object)[subject])
    check_visits(covariates.columns, subject, timeline, values, id_names)
    if subjects is not None:
        people = load_table(subjects, id_names, replace(options, sheet=subjects_sheet), "the subject data")
        covariates, unseen = join_subjects(covariates, people, id_names, id_parts, subject)
        left_out += unseen
    left_out = sorted(set(left_out), key=natural_key)
    if left_out:
        warn(f"Left out for having no readings: subject {listing(left_out, 50)}.")

    panel = Panel(
        ids=ids,
        subject=subject,
        time=np.zeros(len(subject)),  # set by `in_order`
        values=values,
        censored=censored[kept],
        indicators=tuple(indicator_names),
        columns=pd.DataFrame(covariates.columns, index=pd.RangeIndex(len(subject))),
        clock=None,
        time_unit=unit,
        standardize=standardize,
        timeline=timeline,
        source_rows=table.rows,
        id_columns=tuple(id_names),
        id_parts=tuple(id_parts),
        faults=covariates.faults,
        dropped={reason: count for reason, count in dropped.items() if count},
        left_out=tuple(left_out),
        limits=ranges,
        categories=covariates.categories
        | {name: each.labels for name, each in measured.items() if each.labels},
        unplaced=unplaced,
    ).in_order()
    if time_origin != "first_reading":
        panel = replace(panel, timeline=replace(panel.timeline, lead=_lead(panel, time_origin)))
    if max_gap is not None:
        limit = math.inf if max_gap in (math.inf, "inf") else panel.duration(max_gap, "max_gap")
        panel = replace(panel, max_gap=limit)
    panel.take(panel.has_reading).check_gaps()
    return panel


def _lead(panel: Panel, time_origin: str) -> np.ndarray:
    timeline = panel.timeline
    if time_origin == "first_row":
        return np.zeros(len(panel.time))
    if timeline.is_dated:
        raise InputError(
            f'time_origin = "zero" needs a time that counts from 0, but column {timeline.columns[0]!r} holds '
            'dates. Use "first_row", and give each subject a row at the time that should be 0.'
        )
    return np.asarray(timeline.stamps[panel.first_rows][panel.subject] / timeline.per_unit)


def _names(value: object, setting: str) -> list[str]:
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not names or not all(isinstance(name, str | int) and str(name).strip() for name in names):
        raise InputError(f"`{setting}` must be a column's name or a list of names, not {value!r}.")
    return [str(name) for name in names]


def _check_settings(
    time: list[str], standardize: object, day_first: object, decimal: object, size: object
) -> None:
    if len(time) > 2:
        raise InputError(f"`time` is one column, or a date and a clock column, not {listing(time)}.")
    if not isinstance(standardize, bool) and standardize != "auto":
        raise InputError(f'`standardize` must be true, false or "auto", not {standardize!r}.')
    if not isinstance(day_first, bool | None):
        raise InputError(f"`day_first` must be true or false, not {day_first!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f'`decimal` must be "." or ",", not {decimal!r}.')
    if not (isinstance(size, int | float) and size > 0):
        raise InputError(f"`max_file_size` must be a positive number of MiB, not {size!r}.")


def _id_parts(table: Table, names: Sequence[str]) -> list[tuple[str, ...]]:
    if not names:
        return [("1",)] * len(table.rows)
    return list(zip(*([as_text(cell) for cell in table.column(name)] for name in names), strict=True))


def _ids(id_parts: Sequence[tuple[str, ...]], where: str) -> tuple[str, ...]:
    ids = tuple("/".join(parts) for parts in id_parts)
    if len(set(ids)) < len(ids):
        raise InputError(
            f'{where}: two subjects get the same id when its columns are joined by "/". Rename one.'
        )
    alike: dict[tuple[str, ...], list[str]] = {}
    for parts, id in zip(id_parts, ids, strict=True):
        alike.setdefault(loose_id(parts), []).append(id)
    if twins := [id for group in alike.values() if len(group) > 1 for id in group]:
        warn(f"{where}: the ids {listing(twins)} look alike, but were kept as different subjects.")
    if doubtful := [id for id in ids if is_absent(id)]:
        warn(f"{where}: {listing(doubtful)} was taken as a subject's id, not as a missing one.")
    return ids


def _placed_rows(
    table: Table, ids: Sequence[str], times: Sequence[str], indicators: Sequence[str]
) -> tuple[Table, dict[str, int], dict[str, str]]:
    """Keep the rows that have an id and a time. A row that lacks either must have no reading.

    Also gives, by column, where such a row has a number, which would be a lost dose if it were an impulse.
    """
    placed = np.ones(len(table.rows), dtype=bool)
    readings = [table.column(name) for name in indicators]
    for name in (*ids, *times):
        cells = table.column(name)
        blank = cells == "" if name in ids else np.array([is_absent(cell) for cell in cells], dtype=bool)
        for row in np.flatnonzero(blank).tolist():
            if any(is_number(column[row]) or out_of_range(column[row])[0] for column in readings):
                raise InputError(
                    f"{table.where(row, name)} has no value, but the row has a reading. "
                    "Fill it in or delete the row."
                )
        placed &= ~blank
    unplaced = {
        name: table.where(row, name)
        for row in np.flatnonzero(~placed)[::-1].tolist()
        for name, cell in zip(table.header, table.cells[row], strict=True)
        if cell != "" and name not in (*ids, *times) and abs(number(cell)) > 0
    }
    return table.take(placed), {"no id or time, and no reading": int((~placed).sum())}, unplaced
