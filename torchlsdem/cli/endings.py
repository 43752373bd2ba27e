"""How a command ends: with status 2 for a user's mistake, and 1 for a failing disk or the like."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from torchlsdem.errors import InputError, is_disk_fault, is_out_of_memory


class Ending:
    def __init__(self, advice_on_memory: str) -> None:
        self._advice_on_memory = advice_on_memory
        self._disk_failed = False

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        # A fit that is saved only warns of a table or a report that it could not add, but a script that
        # goes on to read them must hear of it.
        self._disk_failed |= is_disk_fault(sys.exception())
        print(f"Warning: {message}", file=sys.stderr)

    def status_of(self, command: Callable[[], object]) -> int | str | None:
        status: int | str | None = 0
        try:
            command()
        except SystemExit as stop:
            status = stop.code
        except Exception as error:
            if (status := self._told(error)) is None:
                raise
        # What a buffer still holds would otherwise fail as Python exits, which makes the status 120.
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except OSError as error:
                _abandon(stream)
                if not status and not isinstance(error, BrokenPipeError):
                    _tell(f"Could not write the output ({error.strerror or error}).")
                status = status or 1
        return status or int(self._disk_failed)

    def _told(self, error: Exception) -> int | None:
        """The status, once the user has the message. None for an error that needs its traceback."""
        if is_out_of_memory(error) and not isinstance(error, InputError):
            _tell(f"The memory ran out. {self._advice_on_memory}".rstrip())
            return 1
        is_fault = is_disk_fault(error) or isinstance(error, ConnectionError)
        if not is_fault and not isinstance(error, InputError | OSError):
            return None
        _tell(str(error))
        return 1 if is_fault else 2


def _tell(message: str) -> None:
    with suppress(OSError):  # The log may be on the disk that is full.
        print(f"Error: {message}", file=sys.stderr)


def _abandon(stream: TextIO) -> None:
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
