"""Object code on disk, so that a later process need not compile a loop again.

An entry is named by a hash of all that the compiler was given, so it can never be stale. It is machine code
that will be run, so the folder is used only if no one else can write to it, and an entry only if its checksum
holds. A cache that cannot be read or written is simply not used.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "TORCHLSDEM_CACHE"  # the folder, or "off"
MOST_BYTES = 200 * 2**20
PRUNE_ONE_IN = 16  # new entries
_SUFFIX, _CHECKSUM = ".loop", hashlib.sha256().digest_size


def cached(description: str, compile: Callable[[], bytes]) -> bytes:
    """`description` holds everything that the result depends on."""
    key = hashlib.sha256(description.encode()).digest()
    if (folder := _folder()) is None:
        return compile()
    entry = folder / f"{key.hex()}{_SUFFIX}"
    with suppress(OSError):
        checksum, code = (content := entry.read_bytes())[:_CHECKSUM], content[_CHECKSUM:]
        if checksum == hashlib.sha256(key + code).digest():
            with suppress(OSError):
                entry.touch()
            return code
    code = compile()
    with suppress(OSError):
        _write(entry, hashlib.sha256(key + code).digest() + code)
        if key[0] % PRUNE_ONE_IN == 0:
            _prune(folder)
    return code


def _folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "")
    if chosen.casefold() == "off":
        return None
    with suppress(OSError, RuntimeError):  # There may be no home.
        folder = (
            Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("torchlsdem", False)
        ) / "loops"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        found = folder.stat()
        is_shared = hasattr(os, "getuid") and (
            found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        )
        return None if is_shared else folder
    return None


def _write(entry: Path, content: bytes) -> None:
    """Whole or not at all, whoever else is writing the same."""
    handle, name = tempfile.mkstemp(_SUFFIX, "partial-", entry.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(content)
        os.replace(name, entry)
    finally:
        Path(name).unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Removes the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # Another process may have removed it.
            entries.append(((found := path.stat()).st_mtime, found.st_size, path))
    room = MOST_BYTES
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)
