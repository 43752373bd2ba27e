"""Excel and OpenDocument workbooks."""

import io
import struct
import zipfile
import zlib
from bisect import bisect_left
from functools import cache
from itertools import count
from operator import itemgetter
from typing import Any

from torchlsdem.data.cells import tidy
from torchlsdem.data.delimited import Row
from torchlsdem.data.formats.format import File, Format, Sheet
from torchlsdem.data.formats.sheets.archive import Archive
from torchlsdem.data.formats.sheets.extent import check_extents
from torchlsdem.data.formats.sheets.xls import xls_extents
from torchlsdem.data.formats.sheets.xlsx import Compact
from torchlsdem.data.headers import count_filled, find_header
from torchlsdem.data.names import listing, matching
from torchlsdem.errors import InputError, warn

_FAR = 1000  # a sheet so many times the size of its rows and columns has a cell that nobody has scrolled to
# zipfile raises RuntimeError for a password, and for a kind of compression that it does not know.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, IndexError, RuntimeError, ValueError)


class Workbook(Format):
    def recognizes(self, content: bytes) -> bool:
        return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))

    def read(self, file: File) -> Sheet:
        sheets, compacts = _sheets(file)
        title = _chosen(sheets, file)
        if (compact := compacts.get(title)) and compact.before.area > _FAR * _size(sheets[title]):
            warn(
                f"{file.name}: {compact.before.reach}, far from the rest. What lies outside the header's "
                "columns is not used. Delete it if it is stray."
            )
        return Sheet(sheets.get(title, []))


def _size(rows: list[Row]) -> int:
    return sum(count_filled(cells) for _, cells in rows)


def _chosen(sheets: dict[str, list[Row]], file: File) -> str:
    """The title of the chosen sheet, or of the one that has the wanted columns."""
    if file.options.sheet is not None:
        return next(iter(sheets))
    found = {title: find_header(rows, file.wanted)[1] for title, rows in sheets.items() if rows}
    best = [title for title in found if found[title] == max(found.values())]
    if not best:
        return ""
    chosen = best[0] if file.wanted else max(best, key=lambda title: len(sheets[title]))
    if len(best) > 1:
        warn(
            f"{file.name} has the sheets {listing(best)}, and only {chosen!r} was read. To choose, set "
            "`sheet` (or `subjects_sheet`, for the subject table)."
        )
    return chosen


def _sheets(file: File) -> tuple[dict[str, list[Row]], dict[str, Compact]]:
    from python_calamine import CalamineError, CalamineWorkbook

    content, asked, compacts = file.content, file.options.sheet, {}

    def is_read(title: str) -> bool:
        return asked is None or bool(matching(str(asked), [title]))

    try:
        if content.startswith(b"PK"):
            archive = Archive(content, file.room)
            content, compacts = archive.prepared(is_read), archive.compacts
        else:
            check_extents(xls_extents(content), file.room)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names
        if asked is not None:
            titles = [titles[position] for position in matching(str(asked), titles)]
            if not titles:
                raise InputError(f"{file.name} has no sheet {asked!r}, only {listing(book.sheet_names)}.")
        return {
            title: _rows(book.get_sheet_by_name(title), compacts.get(title)) for title in titles
        }, compacts
    except InputError:
        raise
    except (CalamineError, *_DAMAGE) as error:
        raise InputError(
            f"{file.name} cannot be opened as a workbook ({error}). Save it as xlsx or CSV, with no password."
        ) from None


def _rows(sheet: Any, compact: Compact | None) -> list[Row]:
    # One at a time spares the memory of empty rows, but leaves out any empty columns on the left.
    grid = sheet.iter_rows() if sheet.start == (0, 0) else sheet.to_python(skip_empty_area=False)
    blank, tidied = [""] * (sheet.end[1] + 1 if sheet.end else 0), cache(tidy)
    rows = [
        # Most cells are numbers, which are tidy as they are.
        (line, [v if type(v) is float and v == v else tidied(v) if type(v) is str else tidy(v) for v in row])
        for line, row in zip(compact.rows if compact else count(1), grid, strict=False)
        if row != blank
    ]
    # A cell merged downward, such as a subject's id, stands for every row that it covers.
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        first, end = (bisect_left(rows, line, key=itemgetter(0)) for line in (top + 1, bottom + 2))
        left = compact.columns.get(column) if compact else column
        if left is not None and first < end and rows[first][0] == top + 1:
            for _, cells in rows[first + 1 : end]:
                cells[left : left + 1] = rows[first][1][left : left + 1]
    return [row for row in rows if row[1] != blank]
