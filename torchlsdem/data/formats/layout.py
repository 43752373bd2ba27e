"""What a layout does: know an export by its header, however it was saved, and leave only its readings."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torchlsdem.data.tables import Table

LAYOUTS: list["Layout"] = []


class Layout(ABC):
    def __init_subclass__(cls) -> None:
        LAYOUTS.append(cls())

    @abstractmethod
    def recognizes(self, header: Sequence[str]) -> bool: ...

    @abstractmethod
    def read(self, table: Table, wanted: Sequence[str]) -> Table:
        """The table with its `roles`, and without what is no reading or would name a person."""


def find_layout(header: Sequence[str]) -> Layout | None:
    return next((layout for layout in LAYOUTS if layout.recognizes(header)), None)
