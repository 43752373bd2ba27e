"""What a format does: know a file by its content, whatever its name, and give its cells."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from torchlsdem.data import delimited
from torchlsdem.data.delimited import Row
from torchlsdem.data.files import FileOptions

FORMATS: list["Format"] = []


class File(NamedTuple):
    name: str  # for messages
    content: bytes  # unpacked, if it was gzipped
    wanted: Sequence[str]  # names of columns, which help to find a sheet, a delimiter or the header
    options: FileOptions


class Sheet(NamedTuple):
    """Rows among which the header is still to be found."""

    rows: list[Row]
    delimiter: str | None = None


class Format(ABC):
    """Subclasses are tried in the order of their import. What none recognizes is read as delimited text."""

    def __init_subclass__(cls) -> None:
        FORMATS.append(cls())

    @abstractmethod
    def recognizes(self, content: bytes) -> bool: ...

    @abstractmethod
    def read(self, file: File) -> pd.DataFrame | Sheet:
        """Raises InputError if the file is damaged. A library is imported here, to keep start-up quick."""


def read_file(file: File) -> pd.DataFrame | Sheet:
    for each in FORMATS:
        if each.recognizes(file.content):
            return each.read(file)
    text = delimited.decode(file.content, file.name, file.options.encoding, file.wanted)
    return Sheet(*delimited.split(text, file.name, file.wanted))
