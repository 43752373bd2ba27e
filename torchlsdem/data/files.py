"""Opening a file within the limit on its size: its bytes, a Parquet table, or a workbook's sheet."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchlsdem.data.cells import tidy
from torchlsdem.data.delimited import Row
from torchlsdem.data.headers import count_filled, find_header
from torchlsdem.data.names import listing, matching, warn
from torchlsdem.errors import InputError

MAX_FILE_SIZE = 256.0  # MiB


@dataclass(frozen=True)
class FileOptions:
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    max_file_size: float = MAX_FILE_SIZE


def _check_size(size: float, name: str, options: FileOptions) -> None:
    if size > options.max_file_size * 2**20:
        raise InputError(
            f"{name} holds at least {size / 2**20:.4g} MiB, past the limit of {options.max_file_size:g} MiB. "
            "Remove the columns that you do not need, or raise `max_file_size` (MiB): reading takes up to "
            "30 times as much memory."
        )


def read_content(path: Path, options: FileOptions) -> bytes:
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


def read_parquet(content: bytes, name: str, options: FileOptions) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        _check_size(8 * file.metadata.num_rows * file.metadata.num_columns, name, options)
        return file.read().to_pandas(integer_object_nulls=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None


def read_sheet(content: bytes, name: str, wanted: Sequence[str], options: FileOptions) -> list[Row]:
    """The rows of the chosen sheet, or of the one that has the wanted columns."""
    sheets = _sheets(content, name, options)
    if options.sheet is not None:
        return next(iter(sheets.values()))
    found = {title: find_header(rows, wanted)[1] for title, rows in sheets.items() if rows}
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
            sheets[title] = [(line, row) for line, row in enumerate(grid, 1) if count_filled(row)]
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
