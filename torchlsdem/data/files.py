"""Opening a file within the limit on its size."""

import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

from torchlsdem.errors import InputError

MAX_FILE_SIZE = 256.0  # MiB


@dataclass(frozen=True)
class FileOptions:
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    max_file_size: float = MAX_FILE_SIZE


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
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            content = bytearray()
            while chunk := file.read(2**20):
                content += chunk
                check_size(len(content), path.name, options)
        return bytes(content)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and its folder.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
