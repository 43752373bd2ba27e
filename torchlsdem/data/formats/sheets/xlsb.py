"""Excel's binary workbook, in which a record starts with its kind and its size, at seven bits a byte."""

from torchlsdem.data.formats.sheets.extent import Extent

_ROW, _CELLS, _END_OF_CELLS = 0, range(2, 12), 146


def xlsb_extent(title: str, records: bytes) -> Extent:
    """Raises IndexError if the sheet is cut short."""
    widths: dict[int, int] = {}
    at, row = 0, 1
    while at < len(records):
        kind, size, at = records[at], records[at + 1], at + 2
        if (kind | size) > 127:
            kind, at = _number(records, at - 2)
            size, at = _number(records, at)
        if kind == _ROW:
            row = int.from_bytes(records[at : at + 4], "little") + 1
        elif kind in _CELLS:
            width = int.from_bytes(records[at : at + 4], "little") + 1
            if width > widths.get(row, 0):
                widths[row] = width
        elif kind == _END_OF_CELLS:
            break
        at += size
    return Extent.of(title, widths)


def _number(records: bytes, at: int) -> tuple[int, int]:
    """The number that starts here, and where it ends."""
    number = 0
    for place in range(4):
        number |= (records[at + place] & 127) << 7 * place
        if records[at + place] < 128:
            break
    return number, at + place + 1
