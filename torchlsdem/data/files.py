"""Opening a file within the limit on its size."""

import bz2
import gzip
import lzma
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from torchlsdem.errors import InputError

MAX_FILE_SIZE = 256.0  # MiB
_PACKERS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}


@dataclass(frozen=True)
class FileOptions:
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    max_file_size: float = MAX_FILE_SIZE
    day_first: bool | None = None


def check_size(size: float, name: str, options: FileOptions) -> None:
    if size > options.max_file_size * 2**20:
        raise InputError(
            f"{name} holds at least {size / 2**20:.4g} MiB, past the limit of {options.max_file_size:g} MiB. "
            "Remove the columns that you do not need, or raise `max_file_size` (MiB): reading takes up to "
            "30 times as much memory."
        )


def read_content(path: Path, options: FileOptions) -> bytes:
    try:
        check_size(path.stat().st_size, path.name, options)
        with path.open("rb") as raw:
            start = raw.peek(10)
            file = next((packer.open(raw) for mark, packer in _PACKERS.items() if re.match(mark, start)), raw)
            content = bytearray()
            while chunk := file.read(2**20):
                content += chunk
                check_size(len(content), path.name, options)
        return bytes(content)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and its folder.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
