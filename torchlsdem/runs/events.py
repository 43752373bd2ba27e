"""TensorBoard's event files, written from the sampling thread and cut back when a run resumes.

`SummaryWriter` is not used. It writes an event per scalar, which costs more than a fast iteration does, and
it writes from a thread of its own, so that a checkpoint could not know what has reached the disk.
"""

import os
import struct
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter

from torchlsdem.runs.held import remove, when_free

_PATTERN = "events.out.tfevents.*.torchlsdem"
_HEADER_BYTES, _FOOTER_BYTES = 12, 4  # a record's length and its checksum; the payload's checksum
_BINS = 20


class EventFile:
    """A new file in `directory`, which TensorBoard shows as one run, from `first_step` on."""

    def __init__(self, directory: Path, first_step: int) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads a directory's files in the order of their names.
        stamp = f"{time.time():.6f}"
        self._records = RecordWriter((directory / _PATTERN.replace("*", stamp)).open("xb"))
        self._records.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        # A TensorBoard that is open has read what a killed run wrote past its checkpoint, and a start makes
        # it forget that. It ignores the first that it sees, and an earlier version's files have none.
        start = Event(wall_time=time.time(), step=first_step, session_log=SessionLog(status=SessionLog.START))
        for _ in range(2):
            self._records.write(start.SerializeToString())

    def scalars(self, step: int, values: Iterable[tuple[str, float]]) -> None:
        event = Event(wall_time=time.time(), step=step)
        add = event.summary.value.add
        for tag, value in values:
            add(tag=tag, simple_value=value)
        self._records.write(event.SerializeToString())

    def histograms(self, step: int, samples: Iterable[tuple[str, np.ndarray]]) -> None:
        event = Event(wall_time=time.time(), step=step)
        for tag, values in samples:
            values = values[np.isfinite(values)]
            if values.size == 0:
                continue
            edges = np.linspace(values.min(), values.max(), _BINS + 1)
            histogram = event.summary.value.add(tag=tag).histo
            histogram.min, histogram.max, histogram.num = edges[0], edges[-1], values.size
            histogram.sum, histogram.sum_squares = values.sum(), np.square(values).sum()
            histogram.bucket_limit.extend(edges[1:].tolist())
            histogram.bucket.extend(np.histogram(values, edges)[0].tolist())
        self._records.write(event.SerializeToString())

    def image(self, step: int, tag: str, image: tuple[bytes, int, int]) -> None:
        """A PNG file, with its height and width."""
        event = Event(wall_time=time.time(), step=step)
        entry = event.summary.value.add(tag=tag).image
        (entry.encoded_image_string, entry.height, entry.width), entry.colorspace = image, 4
        self._records.write(event.SerializeToString())

    def hyperparameters(self, step: int, values: Mapping[str, str | float]) -> None:
        """For the HParams page, which sets them beside the last value of each scalar."""
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        event = Event(wall_time=time.time(), step=step)
        event.summary.ParseFromString(hparams_pb(dict(values)).SerializeToString())
        self._records.write(event.SerializeToString())

    def flush(self) -> None:
        self._records.flush()

    def close(self) -> None:
        # Every batch ends with a flush, so a failure here repeats one that has been reported.
        with suppress(OSError):
            self._records.close()


def event_files(directory: Path) -> list[Path]:
    """The files under `directory` that this package wrote."""
    return sorted(directory.rglob(_PATTERN))


def cut_after(directory: Path, step: int) -> None:
    """Drop the events past `step`, and any record that a kill left half written."""
    for path in event_files(directory):
        content, end = path.read_bytes(), 0
        with suppress(DecodeError, struct.error):
            while end < len(content):
                start = end + _HEADER_BYTES
                stop = start + struct.unpack_from("<Q", content, end)[0]
                if stop + _FOOTER_BYTES > len(content) or Event.FromString(content[start:stop]).step > step:
                    break
                end = stop + _FOOTER_BYTES
        if end < len(content):
            when_free(path, partial(os.truncate, path, end))


def remove_events(directory: Path) -> None:
    """Delete this package's event files under `directory`, and the directories that leaves empty."""
    for path in event_files(directory):
        remove(path)
        for parent in path.parents:
            if not parent.is_relative_to(directory) or parent.is_symlink() or any(parent.iterdir()):
                break
            parent.rmdir()
