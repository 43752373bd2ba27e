"""Changing files that another program may hold open, which Windows refuses.

A virus scanner or a sync client lets go within moments. A spreadsheet does not, so its user is told.
"""

import time
from collections.abc import Callable
from pathlib import Path

from torchlsdem.errors import InputError

PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds


def when_free(path: Path, change: Callable[[], object]) -> None:
    for pause in (*PAUSES, None):
        try:
            change()
            return
        except PermissionError as error:
            if pause is None:
                raise InputError(
                    f"Could not change {path} ({error.strerror or error}). If another program has it open, "
                    "close it there; otherwise make it and its folder writable. Then try again, with "
                    "--resume (resume=True in Python) if this was a fit."
                ) from error
            time.sleep(pause)


def remove(path: Path) -> None:
    when_free(path, lambda: path.unlink(missing_ok=True))
