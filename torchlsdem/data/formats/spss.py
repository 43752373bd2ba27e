"""SPSS's .sav and .zsav, and its portable .por."""

from torchlsdem.data.formats.format import File, Format, Labelled
from torchlsdem.data.formats.readstat import read_with


class Spss(Format):
    def recognizes(self, content: bytes) -> bool:
        return content.startswith((b"$FL2", b"$FL3")) or b"ASCII SPSS PORT FILE" in content[:256]

    def read(self, file: File) -> Labelled:
        return read_with("read_sav" if file.content.startswith(b"$FL") else "read_por", "an SPSS", file)
