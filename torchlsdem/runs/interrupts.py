"""Ctrl-C and SIGTERM, put off until the iteration under way has ended and can be saved."""

import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn


class Interrupts:
    """Inside this context the first signal is only noted. A second Ctrl-C acts at once."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.received is None:
            self.received = number
            # Not print: the signal may have arrived in the middle of one.
            with suppress(OSError):
                os.write(2, b"\nSaving after this iteration. Press Ctrl-C to stop without waiting.\n")
        elif number == signal.SIGINT:
            raise KeyboardInterrupt


def leave(number: int, folder: Path) -> NoReturn:
    """End as the signal would have, now that the run is saved."""
    print(
        f"Stopped, and saved in {folder}. To continue, repeat the command with --resume "
        "(resume=True in Python).",
        file=sys.stderr,
    )
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + signal.SIGTERM)
