"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Sequence

from torchlsdem.data.cells import tidy
from torchlsdem.data.delimited import Row
from torchlsdem.data.files import FileOptions, check_size
from torchlsdem.data.formats.format import File, Format, Sheet
from torchlsdem.data.headers import count_filled, find_header
from torchlsdem.data.names import listing, matching
from torchlsdem.errors import InputError, warn


class Workbook(Format):
    def recognizes(self, content: bytes) -> bool:
        return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))

    def read(self, file: File) -> Sheet:
        return Sheet(_chosen_sheet(file.content, file.name, file.wanted, file.options))


def _chosen_sheet(content: bytes, name: str, wanted: Sequence[str], options: FileOptions) -> list[Row]:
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
    check_size(sum(member.file_size for member in archive.infolist()), name, options)
    # The workbook reader gives a failed formula as an empty cell, so only the XML shows it.
    sheets = [member for member in archive.namelist() if member.startswith("xl/worksheets/sheet")]
    pattern = re.compile(rb'<c r="([A-Z]+\d+)"[^<>]* t="e"')
    if failed := [cell.decode() for member in sheets for cell in pattern.findall(archive.read(member))]:
        warn(f"{name}: cells with an error such as #DIV/0! were read as empty: {listing(failed)}.")
