"""checkpoint.pt: when it is written, and how it is read without running anything in it."""

import time
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchlsdem.sampling.folder import CHECKPOINT, FORMAT, check_format, replacing, reporting_damage

INTERVAL = 8.0  # seconds; with the batch that is under way, at most 10 pass between checkpoints
SHARE = 0.02  # of the run's time, at most, goes to checkpoints within a resolution
START_AGAIN = "Restore it from a copy, or start again with --overwrite (overwrite=True in Python)."


class Checkpoints:
    """Writes a run's state beside its `identity`: the settings, model and data that the state belongs to."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder = folder
        self._identity = identity
        self._next = time.monotonic() + INTERVAL

    def due(self) -> bool:
        return time.monotonic() >= self._next

    def write(self, state: dict[str, Any]) -> None:
        began = time.monotonic()
        with replacing(self.folder / CHECKPOINT) as partial, partial.open("wb") as file:
            torch.save({"format": FORMAT, **self._identity, "state": state}, file)
        ended = time.monotonic()
        self._next = ended + max(INTERVAL, (ended - began) / SHARE)


def read_checkpoint(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    with reporting_damage(path, START_AGAIN):
        # torch.load skips the archive's checksums, and would take a flipped bit for a draw.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        saved = torch.load(path, map_location="cpu", weights_only=True)
        check_format(saved["format"], path)
    return saved
