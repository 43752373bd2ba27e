"""Stata's .dta. NONMEM's text files have the same ending."""

import re

from torchlsdem.data.formats.format import File, Format, Labelled
from torchlsdem.data.formats.readstat import read_with


class Stata(Format):
    def recognizes(self, content: bytes) -> bool:
        # Before Stata 13, a file starts with its version, its byte order and a 1.
        return bool(re.match(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", content))

    def read(self, file: File) -> Labelled:
        return read_with("read_dta", "a Stata", file)
