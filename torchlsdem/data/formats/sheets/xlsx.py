"""Excel's XML sheets. Each cell says where it is, so a stretched sheet can be drawn together whole."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

from torchlsdem.data.formats.sheets.extent import Extent, cell_name

_SMALL = 100_000  # cells of a rectangle that is laid out in no time
_WIDEST_GAP = 8  # columns. Those of a table stay as they are, since some exports are read by position.
_LETTERS, _DIGITS = re.compile(rb'c r="([A-Z]{1,7})\d'), re.compile(rb'c r="[A-Z]+(\d{1,10})"')
_TAG = re.compile(rb"<((?:[\w.-]+:)?(row|c))(?=[\s/>])([^>]*)>")
_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,7})(\d{1,10})["']""")
_SHARED = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d{1,10})<""")


class Compact(NamedTuple):
    xml: bytes
    rows: list[int]  # for each row of the new sheet, its number in the old one
    columns: dict[int, int]  # from a column of the old sheet to that of the new, both from 0
    before: Extent


@cache
def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def measured(title: str, xml: bytes) -> tuple[Extent, Compact | None]:
    """The extent that the library will lay out, and the sheet to give it instead if this one is stretched."""
    letters, digits = _LETTERS.findall(xml), _DIGITS.findall(xml)
    count = sum(xml.count(start + end) for start in (b"<c", b":c") for end in (b" ", b">"))
    if 0 < count == len(letters) == len(digits):  # All are written as Excel does, which is quick to search.
        height, width = max(map(int, set(digits))), max(map(_column, set(letters)))
        if height * width <= max(_SMALL, 4 * count):
            return Extent(title, (height, width), (height, width), height * width), None
    widths: dict[int, int] = {}
    used = set()
    for _, row, column in _cells(xml):
        widths[row] = max(column, widths.get(row, 0))
        used.add(column)
    before, rows, columns = Extent.of(title, widths), sorted(widths), sorted(used)
    gaps = (min(right - left, _WIDEST_GAP) for left, right in pairwise([0, *columns]))
    across = dict(zip(columns, accumulate(gaps), strict=True))
    if before.area <= max(_SMALL, 2 * len(rows) * max(across.values(), default=0)):
        return _as_table(before), None
    down = {row: place for place, row in enumerate(rows, 1)}
    parts, end = [], 0
    for tag, row, column in _cells(xml):
        place = cell_name(down[row], across[column]).encode()
        parts += [xml[end : tag.start()], b'<%s r="%s"%s>' % (tag[1], place, _PLACE.sub(b"", tag[3]))]
        end = tag.end()
    after = _as_table(Extent.of(title, {down[row]: across[width] for row, width in widths.items()}))
    moved = {old - 1: new - 1 for old, new in across.items()}
    return after, Compact(b"".join([*parts, xml[end:]]), rows, moved, before)


def _as_table(extent: Extent) -> Extent:
    """With its empty rows and columns gone or few, a sheet is only sparse, and no cell in it is stray."""
    extent.used = extent.area
    return extent


def _cells(xml: bytes) -> Iterator[tuple[re.Match[bytes], int, int]]:
    """The tag, row and column of each cell with something in it. One that names no place follows the last."""
    row = column = 0
    for tag in _TAG.finditer(xml):
        place = _PLACE.search(tag[3])
        if tag[2] == b"row":
            row, column = int(place[2]) if place else row + 1, 0
            continue
        column = _column(place[1]) if place else column + 1
        if not tag[3].endswith(b"/") and not xml.startswith(b"</", tag.end()):
            yield tag, int(place[2]) if place else row, column


def shared_text(xml: bytes, lengths: list[int], enough: float) -> int:
    """The bytes of shared strings in a sheet, of which each cell gets a copy. 0 if surely under `enough`."""
    if max(lengths, default=0) * (len(xml) // len(b'<c t="s"><v>0</v></c>')) <= enough:
        return 0
    return sum(lengths[index] for index in map(int, _SHARED.findall(xml)) if index < len(lengths))
