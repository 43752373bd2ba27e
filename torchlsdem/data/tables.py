"""A file or a data frame to a table of cells, with its header found and its titles and notes set aside."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from torchlsdem.data.cells import Cell, Numbers, as_text, decimal_marks, read_numbers, tidy
from torchlsdem.data.delimited import Row
from torchlsdem.data.files import FileOptions, read_content
from torchlsdem.data.formats.format import File, Sheet, read_file
from torchlsdem.data.headers import body_rows, find_header, fit_header
from torchlsdem.data.names import find_column, listing, warn
from torchlsdem.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


class Levels(NamedTuple):
    """The categories that a column's type declares."""

    labels: dict[Cell, Cell]  # in their order: each one's cell, and what it is called
    ordered: bool


@dataclass(frozen=True)
class Table:
    name: str  # for messages
    header: tuple[str, ...]
    cells: np.ndarray  # [row, column] of `Cell`
    rows: np.ndarray  # [row] the number by which the user knows each row
    decimal: str | None = None  # the user's decimal mark
    delimiter: str | None = None
    elapsed: tuple[str, ...] = ()  # the columns that were typed as durations
    levels: Mapping[str, Levels] = field(default_factory=dict)
    zones: Mapping[str, str] = field(default_factory=dict)  # of columns whose type names one

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, find_column(name, self.header, self.name)]

    def levels_of(self, name: str) -> Levels | None:
        return self.levels.get(self.header[find_column(name, self.header, self.name)])

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[rows], rows=self.rows[rows])

    def numbers(self, cells: np.ndarray) -> Numbers:
        """One of this table's columns as numbers."""
        numbers = read_numbers(cells, self.decimal)
        if not numbers.ambiguous.any():
            return numbers
        example = cells[numbers.ambiguous.argmax()]
        has_commas = any("," in cell for cell in cells[numbers.ambiguous])
        mark = "." if self.delimiter == "," and not has_commas else self._proven_mark
        if mark is None and (has_commas or self.delimiter == ";"):
            return numbers
        if mark == "," and not has_commas:
            warn(
                f"{self.name} has decimal commas, so the point in {example!r} sets off thousands (see "
                "`decimal`)."
            )
        return read_numbers(cells, mark or ".")

    @cached_property
    def _proven_mark(self) -> str | None:
        marks = decimal_marks(pd.unique(self.cells.ravel()))
        return marks.pop() if len(marks) == 1 else None

    def where(self, row: int, column: str) -> str:
        return f"{self.name}, row {self.rows[row]}, column {column!r}"

    def complaint(self, column: str, cells: np.ndarray, numbers: Numbers) -> str | None:
        """Why a column cannot be used as numbers, if it cannot."""
        if numbers.unreadable.any():
            row, others = int(numbers.unreadable.argmax()), int(numbers.unreadable.sum()) - 1
            more = f" (nor are {others} more of the column's cells)" if others else ""
            return (
                f"{self.where(row, column)}: {cells[row]!r} is not a number{more}. Correct or empty the cell."
            )
        if numbers.ambiguous.any():
            row = int(numbers.ambiguous.argmax())
            return (
                f"{self.where(row, column)}: the mark in {cells[row]!r} may set off decimals or thousands. "
                'Say which mark is the decimal one: decimal = "," or decimal = ".".'
            )
        return None


def load_table(source: Source, wanted: Sequence[str], options: FileOptions, role: str = "the data") -> Table:
    """Read a table. The `wanted` column names help to find its sheet, delimiter and header."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, f"{role} frame".capitalize(), options, first_row=0)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give {role} as a file's path or a pandas DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    found = read_file(File(path.name, read_content(path, options), wanted, options))
    if isinstance(found, Sheet):
        return _from_rows(found.rows, path.name, wanted, options, found.delimiter)
    return _from_frame(found, path.name, options, first_row=1)


def _from_frame(frame: pd.DataFrame, name: str, options: FileOptions, first_row: int) -> Table:
    if index := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(index)
    header = tuple(as_text(tidy(column)) for column in frame.columns)
    cells = np.empty(frame.shape, dtype=object)
    levels, zones = {}, {}
    for position, title in enumerate(header):
        column = frame.iloc[:, position]
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels = [tidy(label) for label in column.cat.categories]
            levels[title] = Levels(dict(zip(labels, labels, strict=True)), bool(column.cat.ordered))
        if isinstance(column.dtype, pd.DatetimeTZDtype) and "/" in (zone := str(column.dtype.tz)):
            zones[title] = zone.removeprefix("tzfile('").removesuffix("')").split("zoneinfo/")[-1]
        values = column.to_numpy() if column.dtype == np.float32 else column.astype(object)
        cells[:, position] = [tidy(value) for value in values]
    elapsed = tuple(column for column, dtype in zip(header, frame.dtypes, strict=True) if dtype.kind == "m")
    rows = np.arange(len(frame)) + first_row
    table = Table(name, header, cells, rows, options.decimal, None, elapsed, levels, zones)
    return table.take((cells != "").any(axis=1))


def _from_rows(
    rows: list[Row], name: str, wanted: Sequence[str], options: FileOptions, delimiter: str | None
) -> Table:
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row for each reading or subject.")
    start, _ = find_header(rows, wanted)
    header = [as_text(cell) for cell in rows[start][1]]
    body = body_rows(rows[start + 1 :], header)
    if skipped := sorted({line for line, _ in rows} - {line for line, _ in body} - {rows[start][0]}):
        warn(
            f"{name}: the header is row {rows[start][0]}. Skipped as titles, notes, totals or repeated "
            f"headers: row {listing(skipped)}."
        )
    if delimiter is not None:
        header = fit_header(header, body, name, delimiter)
    cells = np.full((len(body), len(header)), "", dtype=object)
    for position, (_, row) in enumerate(body):
        cells[position, : len(row)] = row[: len(header)]
    lines = np.array([line for line, _ in body], dtype=np.int64)
    return Table(name, tuple(header), cells, lines, options.decimal, delimiter)
