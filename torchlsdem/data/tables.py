"""A file or a data frame to a table of cells, with its header found and its titles and notes set aside."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchlsdem.data import delimited
from torchlsdem.data.cells import Cell, Numbers, as_text, decimal_marks, is_number, read_numbers, tidy
from torchlsdem.data.delimited import Row
from torchlsdem.data.names import find_column, listing, matching, name_key, warn
from torchlsdem.errors import InputError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

MAX_FILE_SIZE = 256.0  # MiB
_HEADER_WITHIN = 200  # rows
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\b:?", re.IGNORECASE)


@dataclass(frozen=True)
class FileOptions:
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    max_file_size: float = MAX_FILE_SIZE


@dataclass(frozen=True)
class Table:
    name: str  # for messages
    header: tuple[str, ...]
    cells: np.ndarray  # [row, column] of `Cell`
    rows: np.ndarray  # [row] the number by which the user knows each row
    decimal: str | None = None  # the user's decimal mark
    delimiter: str | None = None
    elapsed: tuple[str, ...] = ()  # the columns that were typed as durations

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, find_column(name, self.header, self.name)]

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
    content = _content(path, options)
    if content.startswith(b"PAR1"):
        return _from_frame(_parquet(content, path.name, options), path.name, options, first_row=1)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _from_rows(_sheet(content, path.name, wanted, options), path.name, wanted, options, None)
    text = delimited.decode(content, path.name, options.encoding, wanted)
    rows, delimiter = delimited.split(text, path.name, wanted)
    return _from_rows(rows, path.name, wanted, options, delimiter)


def _check_size(size: float, name: str, options: FileOptions) -> None:
    if size > options.max_file_size * 2**20:
        raise InputError(
            f"{name} holds at least {size / 2**20:.4g} MiB, past the limit of {options.max_file_size:g} MiB. "
            "Remove the columns that you do not need, or raise `max_file_size` (MiB): reading takes up to "
            "30 times as much memory."
        )


def _content(path: Path, options: FileOptions) -> bytes:
    try:
        _check_size(path.stat().st_size, path.name, options)
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            content = bytearray()
            while chunk := file.read(2**20):
                content += chunk
                _check_size(len(content), path.name, options)
        return bytes(content)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and its folder.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _parquet(content: bytes, name: str, options: FileOptions) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        _check_size(8 * file.metadata.num_rows * file.metadata.num_columns, name, options)
        return file.read().to_pandas(integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None


def _sheet(content: bytes, name: str, wanted: Sequence[str], options: FileOptions) -> list[Row]:
    """The rows of the chosen sheet, or of the one that has the wanted columns."""
    sheets = _sheets(content, name, options)
    if options.sheet is not None:
        return next(iter(sheets.values()))
    found = {title: _header(rows, wanted)[1] for title, rows in sheets.items() if rows}
    best = [title for title in found if found[title] == max(found.values())]
    if not best:
        return []
    chosen = best[0] if wanted else max(best, key=lambda title: len(sheets[title]))
    if len(best) > 1:
        warn(
            f"{name} has the sheets {listing(best)}, and only {chosen!r} was read. To choose, set `sheet` "
            "(or `subjects_sheet`, for the subject table)."
        )
    return sheets[chosen]


def _sheets(content: bytes, name: str, options: FileOptions) -> dict[str, list[Row]]:
    from python_calamine import CalamineError, CalamineWorkbook

    sheets = {}
    try:
        if content.startswith(b"PK"):
            _check_archive(zipfile.ZipFile(io.BytesIO(content)), name, options)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if options.sheet is not None:
            titles = [titles[position] for position in matching(str(options.sheet), titles)]
            if not titles:
                raise InputError(f"{name} has no sheet {options.sheet!r}, only {listing(book.sheet_names)}.")
        for title in titles:
            sheet = book.get_sheet_by_name(title)
            grid = [[tidy(value) for value in row] for row in sheet.to_python(skip_empty_area=False)]
            # A cell merged downward, such as a subject's id, stands for every row that it covers.
            for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
                for row in grid[top + 1 : bottom + 1]:
                    row[left : left + 1] = grid[top][left : left + 1]
            sheets[title] = [(line, row) for line, row in enumerate(grid, 1) if _filled(row)]
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{name} cannot be opened as a workbook ({error}). Save it as xlsx or CSV, with no password."
        ) from None
    return sheets


def _check_archive(archive: zipfile.ZipFile, name: str, options: FileOptions) -> None:
    _check_size(sum(member.file_size for member in archive.infolist()), name, options)
    # The workbook reader gives a failed formula as an empty cell, so only the XML shows it.
    sheets = [member for member in archive.namelist() if member.startswith("xl/worksheets/sheet")]
    pattern = re.compile(rb'<c r="([A-Z]+\d+)"[^<>]* t="e"')
    if failed := [cell.decode() for member in sheets for cell in pattern.findall(archive.read(member))]:
        warn(f"{name}: cells with an error such as #DIV/0! were read as empty: {listing(failed)}.")


def _from_frame(frame: pd.DataFrame, name: str, options: FileOptions, first_row: int) -> Table:
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    header = tuple(as_text(tidy(column)) for column in frame.columns)
    cells = np.empty(frame.shape, dtype=object)
    for position in range(len(header)):
        column = frame.iloc[:, position]
        values = column.to_numpy() if column.dtype == np.float32 else column.astype(object)
        cells[:, position] = [tidy(value) for value in values]
    elapsed = tuple(column for column, dtype in zip(header, frame.dtypes, strict=True) if dtype.kind == "m")
    table = Table(name, header, cells, np.arange(len(frame)) + first_row, options.decimal, elapsed=elapsed)
    return table.take((cells != "").any(axis=1))


def _filled(cells: Sequence[Cell]) -> int:
    return len(cells) - cells.count("")


def _header(rows: list[Row], wanted: Sequence[str]) -> tuple[int, int]:
    """The header's position, and how many of the wanted names it has."""
    top = [cells for _, cells in rows[:_HEADER_WITHIN]]
    keys = {name_key(name) for name in wanted}
    words = [sum(cell != "" and not is_number(cell) for cell in cells) for cells in top]
    found = [len(keys & {name_key(as_text(cell)) for cell in cells}) for cells in top]
    if max(found):
        return max(range(len(top)), key=lambda row: (found[row], words[row])), max(found)
    usual = Counter(_filled(cells) for cells in top[len(top) // 2 :]).most_common(1)[0][0]
    # An exported index leaves the header one name short.
    enough = usual - 1 if usual > 3 else usual
    return next((row for row, count in enumerate(words) if count >= enough), 0), 0


def _from_rows(
    rows: list[Row], name: str, wanted: Sequence[str], options: FileOptions, delimiter: str | None
) -> Table:
    if not rows:
        raise InputError(f"{name} is empty. It needs a header and a row for each reading or subject.")
    start, _ = _header(rows, wanted)
    header = [as_text(cell) for cell in rows[start][1]]
    body = _body(rows[start + 1 :], header)
    if skipped := sorted({line for line, _ in rows} - {line for line, _ in body} - {rows[start][0]}):
        warn(
            f"{name}: the header is row {rows[start][0]}. Skipped as titles, notes, totals or repeated "
            f"headers: row {listing(skipped)}."
        )
    if delimiter is not None:
        header = _fit_header(header, body, name, delimiter)
    cells = np.full((len(body), len(header)), "", dtype=object)
    for position, (_, row) in enumerate(body):
        cells[position, : len(row)] = row[: len(header)]
    lines = np.array([line for line, _ in body], dtype=np.int64)
    return Table(name, tuple(header), cells, lines, options.decimal, delimiter)


def _body(rows: list[Row], header: list[str]) -> list[Row]:
    """The rows without comments, repeated headers, and the notes and totals at the foot."""

    def is_comment(cells: list[Cell]) -> bool:
        first = str(cells[0])
        return first.startswith("#") and (
            _filled(cells) == 1 or (first[1:2] == " " and len(cells) != len(header))
        )

    def is_foot(cells: list[Cell]) -> bool:
        first = next(str(cell) for cell in cells if cell != "")
        is_note = _filled(cells) == 1 < len(header) and " " in first and not first[0].isdigit()
        return is_note or bool(_TOTAL.fullmatch(first)) and sum(first in row for _, row in rows) == 1

    body = [(line, cells) for line, cells in rows if cells != header and not is_comment(cells)]
    while body and is_foot(body[-1][1]):
        body.pop()
    return body


def _fit_header(header: list[str], body: list[Row], name: str, delimiter: str) -> list[str]:
    """Check that each row has the header's cells: a stray delimiter would shift values to other columns."""
    # R's write.table starts each row with its number, and gives that column no name.
    if body and all(len(row) == len(header) + 1 and row[0] == str(n) for n, (_, row) in enumerate(body, 1)):
        return ["", *header]
    for line, cells in body:
        if _filled(cells[len(header) :]):
            raise InputError(
                f"{name}, row {line} has {len(cells)} cells, but the header has {len(header)}. Put quotation "
                f"marks around any cell that contains {delimiter!r}, or give the extra column a name."
            )
    named = max((position + 1 for position, column in enumerate(header) if column), default=0)
    if short := [line for line, cells in body if len(cells) < named]:
        warn(f"{name}: row {listing(short)} ended early, and the last columns were taken to be empty there.")
    return header
