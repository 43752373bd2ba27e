"""Excel before 2007: a stream of records (BIFF), scattered over the sectors of a compound file."""

import struct
from collections.abc import Sequence

from torchlsdem.data.formats.sheets.extent import Extent

_SHEET, _END, _DIMENSIONS, _NUMBERS, _PASSWORD = 0x85, 0x0A, 0x200, 0xBD, 0x2F
_CELLS = {0x06, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E, _NUMBERS}  # Each starts with its row and its column.
_MOST_ROWS, _MOST_COLUMNS = 2**16, 2**8
_SMALL_STREAM, _SMALL_SECTOR = 4096, 64  # bytes
_PAIR = struct.Struct("<HH")


def xls_extents(content: bytes) -> list[Extent]:
    """Raises ValueError or struct.error if the file is damaged."""
    stream, extents, at = _workbook_stream(content), [], 0
    while at + 4 <= len(stream):
        kind, size = _PAIR.unpack_from(stream, at)
        if kind in (_END, _PASSWORD):  # The library says that there is a password.
            break
        if kind == _SHEET:
            start, _, count, wide = struct.unpack_from("<IHBB", stream, at + 4)
            # Before Excel 97, a name has no byte that says how it is encoded.
            name = stream[at + 11 + (wide < 2) :][: count * (1 + (wide == 1))]
            extents.append(
                _extent(name.decode("utf-16-le" if wide == 1 else "latin-1", "replace"), stream, start)
            )
        at += 4 + size
    return extents


def _extent(title: str, stream: bytes, at: int) -> Extent:
    widths: dict[int, int] = {}
    while at + 8 <= len(stream):
        kind, size, row, column = struct.unpack_from("<4H", stream, at)
        if kind in _CELLS:
            width = column + ((size - 6) // 6 if kind == _NUMBERS else 1)
            if width > widths.get(row + 1, 0):
                widths[row + 1] = width
        elif kind == _END:
            break
        elif kind == _DIMENSIONS and size in (10, 14):  # The library sets aside room for what this declares.
            top, bottom, _, right = struct.unpack_from("<IIHH" if size == 14 else "<4H", stream, at + 4)
            if bottom * right > 2 * _MOST_ROWS * _MOST_COLUMNS or (right and 0 < bottom < top):
                raise ValueError(f"sheet {title!r} declares rows {top:,} to {bottom:,}, of {right:,} columns")
        at += 4 + size
    return Extent.of(title, widths)


def _workbook_stream(content: bytes) -> bytes:
    (shift,) = struct.unpack_from("<H", content, 30)
    if shift not in (9, 12):
        raise ValueError("its header is damaged")
    size = 1 << shift
    body = content[size:]
    first_entry, _, _, first_small, _, more = struct.unpack_from("<6I", content, 48)
    sectors, count = list(_numbers(content[76:512])), len(body) // size + 1
    while more < count and len(sectors) < count:
        *listed, more = _numbers(body[more * size : (more + 1) * size])
        sectors += listed
    table = _numbers(b"".join(body[each * size : (each + 1) * size] for each in sectors[:count]))
    directory = _chain(body, size, table, first_entry)
    entries = [struct.unpack_from("<64s52xII", directory, at) for at in range(0, len(directory) - 127, 128)]
    streams = {name.decode("utf-16-le", "replace").partition("\0")[0]: rest for name, *rest in entries[::-1]}
    if not (found := streams.get("Workbook") or streams.get("Book")):
        return b""
    start, length = found
    if length < _SMALL_STREAM:
        small_table = _numbers(_chain(body, size, table, first_small))
        body, size, table = _chain(body, size, table, entries[0][1]), _SMALL_SECTOR, small_table
    return _chain(body, size, table, start)[:length]


def _numbers(content: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(content) // 4}I", content)


def _chain(body: bytes, size: int, following: Sequence[int], sector: int) -> bytes:
    parts = []
    while sector < len(following):
        parts.append(body[sector * size : (sector + 1) * size])
        if len(parts) > len(body) // size + 1:
            raise ValueError("its sectors run in a circle")
        sector = following[sector]
    return b"".join(parts)
