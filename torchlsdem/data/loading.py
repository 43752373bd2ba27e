"""A file or a data frame to a table of cells, with its header found and its titles and notes set aside."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchlsdem.data.cells import Cell, as_text, tidy
from torchlsdem.data.files import CELL, FileOptions, Room, read_content
from torchlsdem.data.formats.format import File, Labelled, Sheet, read_file
from torchlsdem.data.formats.layout import find_layout
from torchlsdem.data.headers import body_rows, count_filled, find_header, fit_header, warn_of_short_rows
from torchlsdem.data.names import listing
from torchlsdem.data.tables import Levels, Table
from torchlsdem.errors import InputError, warn

_TITLE_ROWS = 30  # the most that an export puts above its header


def load_file(path: Path, wanted: Sequence[str], options: FileOptions, name: str | None = None) -> Table:
    """The `wanted` column names help to find the sheet, the delimiter and the header."""
    name = name or path.name
    content, room = read_content(path, options, name)
    found = read_file(File(name, content, wanted, options, room))
    del content  # The cells need its memory.
    if isinstance(found, Sheet):
        return _laid_out(_from_sheet(found, name, wanted, options, room), wanted)
    return load_frame(found, name, wanted, options, first_row=1)


def load_frame(
    source: pd.DataFrame | Labelled,
    name: str,
    wanted: Sequence[str],
    options: FileOptions,
    first_row: int = 0,
) -> Table:
    frame, value_labels, titles = source if isinstance(source, Labelled) else (source, {}, {})
    if index := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(index)
    header = tuple(as_text(tidy(column)) for column in frame.columns)
    cells = np.empty(frame.shape, dtype=object)
    levels, zones = {}, {}
    for position, title in enumerate(header):
        column = frame.iloc[:, position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = {tidy(label): tidy(label) for label in column.cat.categories}
            levels[title] = Levels(labels, bool(column.cat.ordered))
        elif coded := value_labels.get(frame.columns[position]):
            levels[title] = Levels({tidy(code): tidy(label) for code, label in coded.items()}, False)
        if isinstance(column.dtype, pd.DatetimeTZDtype) and (zone := _zone_name(column.dtype)):
            zones[title] = zone
        if isinstance(column.dtype, pd.CategoricalDtype):  # A label may be long, and stand in every row.
            tidied = np.array([*map(tidy, column.cat.categories.astype(object)), ""], dtype=object)
            cells[:, position] = tidied[column.cat.codes]
            continue
        values = column.to_numpy() if column.dtype == np.float32 else column.astype(object)
        if column.dtype in (np.int32, np.int64):  # Whole numbers are tidy as they are.
            cells[:, position] = values
        else:
            cells[:, position] = [tidy(value) for value in values]
    elapsed = tuple(column for column, dtype in zip(header, frame.dtypes, strict=True) if dtype.kind == "m")
    rows = np.arange(len(frame)) + first_row
    table = Table(name, header, cells, rows, options.decimal, None, elapsed, levels, zones, titles)
    return _laid_out(table.take((cells != "").any(axis=1)), wanted)


def _zone_name(dtype: pd.DatetimeTZDtype) -> str | None:
    """As zoneinfo or pytz has it. A bare offset has none."""
    return getattr(dtype.tz, "key", None) or getattr(dtype.tz, "zone", None)


def _laid_out(table: Table, wanted: Sequence[str]) -> Table:
    layout = find_layout(table.header)
    return layout.read(table, wanted) if layout else table


def _from_sheet(sheet: Sheet, name: str, wanted: Sequence[str], options: FileOptions, room: Room) -> Table:
    rows = sheet.rows
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row for each reading or subject.")
    top = [_texts(cells) for _, cells in rows[:_TITLE_ROWS]]
    known = (n for n, cells in enumerate(top) if count_filled(cells) > 1 and find_layout(cells))
    export = next(known, None)
    start = find_header(rows, wanted)[0] if export is None else export
    header = _texts(rows[start][1])
    body = body_rows(rows[start + 1 :], header)
    others = {line for line, _ in rows[export or 0 :]} - {line for line, _ in body}
    if skipped := sorted(others - {rows[start][0]}):
        warn(
            f"{name}: the header is row {rows[start][0]}. Skipped as titles, notes, totals or repeated "
            f"headers: row {listing(skipped)}."
        )
    if sheet.delimiter is not None:
        header = fit_header(header, body, name, sheet.delimiter, sheet.quoted)
        # Exports leave off empty cells, so there only a last row that is like no other has been cut short.
        is_cut = len(body) > 1 and len(body[-1][1]) not in {len(row) for _, row in body[:-1]}
        warn_of_short_rows(header, body if export is None else body[-1:] * is_cut, name)
    width = len(header)
    room.check_growth(CELL * len(body) * width, f"Its header has {width:,} cells, over {len(body):,} rows.")
    cells = np.empty((len(body), width), dtype=object)
    if body:
        cells[:] = [row if len(row) == width else (row + [""] * width)[:width] for _, row in body]
    lines = np.array([line for line, _ in body], dtype=np.int64)
    table = Table(name, tuple(header), cells, lines, options.decimal, sheet.delimiter)
    return replace(table, roles=sheet.roles, dropped=sheet.dropped)


def _texts(cells: Sequence[Cell]) -> list[str]:
    return [as_text(cell) for cell in cells]
