"""checkpoint.pt: when it is written, and how it is read without running anything in it.

checkpoint.pt holds rank 0's state. Any other ranks write theirs first, to new files, and checkpoint.pt then
names that generation. Only after that do the older files go, so a kill at any moment leaves a whole set.
"""

import secrets
import time
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.engine.trees import mapped
from torchlsdem.runs.folder import (
    CHECKPOINT,
    FORMAT,
    RANK_CHECKPOINT,
    check_format,
    remove_rank_checkpoints,
    replacing,
    reporting_damage,
    reporting_failure,
)

INTERVAL = 8.0  # seconds; with the batch that is under way, at most 10 pass between checkpoints
SHARE = 0.02  # of the run's time, at most, goes to checkpoints within a resolution
START_AGAIN = "Restore it from a copy, or start again with --overwrite (overwrite=True in Python)."


class Checkpoints:
    """Writes a run's state beside its `identity`: the settings, model, data, priors and scheme."""

    def __init__(self, folder: Path, identity: dict[str, Any], shard: Shard = ALONE) -> None:
        self.folder, self._shard = folder, shard
        self._identity = identity
        self._next = time.monotonic() + INTERVAL

    def due(self) -> bool:
        return self._shard.agree(time.monotonic() >= self._next)

    def write(self, state: dict[str, Any]) -> None:
        began, shard = time.monotonic(), self._shard
        # Random, so that no earlier run's file can pass for this one's.
        generation = shard.agree(secrets.randbits(48))
        path = _path(self.folder, shard.rank, generation)
        saved = {"format": FORMAT, **self._identity, "state": mapped(lambda tensor: tensor.cpu(), state)}
        if shard.ranks > 1:
            saved |= {"ranks": shard.ranks, "generation": generation}
        for is_my_turn in (not shard.leads, shard.leads):
            with shard.together():
                if is_my_turn:
                    with replacing(path) as partial, partial.open("wb") as file:
                        torch.save(saved, file)
        if not shard.leads:
            with reporting_failure(self.folder):
                remove_rank_checkpoints(self.folder, shard.rank, keep=path)
        ended = time.monotonic()
        self._next = ended + max(INTERVAL, (ended - began) / SHARE)


def _path(folder: Path, rank: int, generation: int) -> Path:
    return folder / (RANK_CHECKPOINT.format(rank=rank, generation=int(generation)) if rank else CHECKPOINT)


def read_checkpoint(folder: Path, rank: int = 0, generation: int = 0) -> dict[str, Any]:
    """Rank 0's gives the `generation` of the others'."""
    return read_archive(_path(folder, rank, generation))


def read_archive(path: Path) -> dict[str, Any]:
    with reporting_damage(path, START_AGAIN):
        # torch.load skips the archive's checksums, and would take a flipped bit for a draw.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        saved = torch.load(path, map_location="cpu", weights_only=True)
        check_format(saved["format"], path)
    return saved
