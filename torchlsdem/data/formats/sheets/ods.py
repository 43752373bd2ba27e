"""OpenDocument, where a row, a cell or a space may say that it stands any number of times."""

import html
import re

from torchlsdem.data.formats.sheets.extent import Extent

_TABLE = re.compile(rb"<table:table(?=[\s>])")
_ROW = re.compile(rb"<table:table-row(?=[\s>/])")
_CELL = re.compile(rb"<table:(?:covered-)?table-cell")
_NAME = re.compile(rb"""[^>]*?table:name\s*=\s*(["'])(.*?)\1""")
_ROWS, _COLUMNS, _SPACES = (
    re.compile(name + rb"""\s*=\s*["']\+?0*(\d{1,20})""")
    for name in (b"number-rows-repeated", b"number-columns-repeated", b"text:c")
)
# Up to the last cell that holds something. Every row may end in thousands that do not, and cost nothing.
_FILLED = re.compile(rb".*:(?:value|(?:string|date|time|boolean)-value|formula)[^>]*", re.DOTALL)
_LONG = 1000  # bytes of a row, below which its text is not worth counting


def ods_extents(content: bytes) -> list[Extent]:
    """`content` is the archive's content.xml."""
    extents = []
    for table in _TABLE.split(content)[1:]:
        name = _NAME.match(table)
        extent, line = Extent(html.unescape(name[2].decode(errors="replace")) if name else ""), 0
        for row in _ROW.split(table)[1:]:
            times = int(repeats[1]) if b"rows-rep" in row and (repeats := _ROWS.search(row)) else 1
            line += times
            if not (filled := _FILLED.match(row)):
                continue
            cells = filled[0]
            copies = [*map(int, _COLUMNS.findall(cells))] if b"columns-rep" in cells else []
            written = cells.count(b"<table:table-cell") + cells.count(b"<table:covered-table-cell")
            extent.add(line, written + sum(copies) - len(copies), times)
            if b"text:c" in row or (len(row) > _LONG and (times > 1 or copies)):
                extent.text += times * sum(map(_text_size, _CELL.split(row)[1:]))
        extents.append(extent)
    return extents


def _text_size(cell: bytes) -> int:
    if not _FILLED.match(cell):
        return 0
    size = len(cell) + sum(map(int, _SPACES.findall(cell)))
    return size * (int(copies[1]) if (copies := _COLUMNS.search(cell)) else 1)
