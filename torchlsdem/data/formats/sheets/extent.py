"""The rectangle that a sheet's cells span, and whether it is worth laying out."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchlsdem.data.files import CELL, MAX_FILE_SIZE, Room
from torchlsdem.errors import InputError

_EMPTIEST = 8  # a rectangle so many times the size of its rows is stretched by a stray cell


def cell_name(row: int, column: int) -> str:
    """Both count from 1."""
    letters = ""
    while column > 0:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


@dataclass
class Extent:
    title: str
    lowest: tuple[int, int] = (0, 0)  # a filled cell's row and column, from 1
    rightmost: tuple[int, int] = (0, 0)
    used: int = 0  # cells, up to the last filled one of each row
    text: int = 0  # bytes of text that is written once and stands many times

    def add(self, row: int, width: int, times: int = 1) -> None:
        """`times` rows that end at `row`, and are filled as far as the column `width`."""
        if row > self.lowest[0]:
            self.lowest = row, width
        if width > self.rightmost[1]:
            self.rightmost = row, width
        self.used += width * times

    @classmethod
    def of(cls, title: str, widths: dict[int, int]) -> "Extent":
        extent = cls(title)
        for row, width in widths.items():
            extent.add(row, width)
        return extent

    @property
    def area(self) -> int:
        return self.lowest[0] * self.rightmost[1]

    @property
    def reach(self) -> str:
        corners = dict.fromkeys(cell_name(*cell) for cell in (self.lowest, self.rightmost))
        return f"sheet {self.title!r} reaches as far as the cell {' and the cell '.join(corners)}"


def check_extents(extents: Sequence[Extent], room: Room) -> None:
    stretched = [extent for extent in extents if extent.area > _EMPTIEST * extent.used]
    empty = CELL * sum(extent.area - extent.used for extent in stretched)
    if empty > room.harmless:
        worst = max(stretched, key=lambda extent: extent.area)
        raise InputError(
            f"{room.name}: {worst.reach}, and nearly all of the {worst.area:,} cells up to there are empty. "
            "Delete what lies outside the table, or save the table alone as CSV. If the sheet is right, "
            f"raise `max_file_size` above {max(empty / 2**20, MAX_FILE_SIZE):.0f} (MiB)."
        )
    sizes = [CELL * extent.area + extent.text for extent in extents]
    if sizes:
        room.check_growth(sum(sizes), f"Its {extents[sizes.index(max(sizes))].reach}.")
