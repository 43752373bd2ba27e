"""SAS's .sas7bdat and its transport file, .xpt."""

from torchlsdem.data.formats.format import File, Format, Labelled
from torchlsdem.data.formats.readstat import read_with
from torchlsdem.errors import InputError

_TRANSPORT, _CPORT = b"HEADER RECORD*******LIB", b"**COMPRESSED**"
_DATA_SET = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


class Sas(Format):
    def recognizes(self, content: bytes) -> bool:
        return content.startswith((_TRANSPORT, _CPORT, _DATA_SET))

    def read(self, file: File) -> Labelled:
        content = file.content
        if content.startswith(_CPORT):
            raise InputError(
                f"{file.name} is a SAS CPORT file, which only SAS reads. Export it as XPORT or CSV."
            )
        if content.startswith(_DATA_SET):
            return read_with("read_sas7bdat", "a SAS", file)
        # The library would read a second data set as rows of the first, and a shortened file without a word.
        if content.count(b"HEADER RECORD*******MEMB") > 1 or len(content) % 80:
            raise InputError(
                f"{file.name} is a SAS transport file that is cut short or holds several data sets. Export "
                "the "
                "one with the readings again."
            )
        return read_with("read_xport", "a SAS transport", file)
