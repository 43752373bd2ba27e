"""From the data's own scale of time to model time, and back."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torchlsdem.data.cells import clock_text
from torchlsdem.data.dates import microseconds

Kind = Literal["number", "elapsed", "clock", "date", "date-time"]

DAY_SECONDS = 86400.0
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Timeline:
    """Each row's time on the data's own scale."""

    columns: tuple[str, ...]
    kind: Kind
    stamps: np.ndarray  # [row] datetime64[us] for dates (UTC if zoned), the numbers as given, or else seconds
    per_unit: float  # how much of `stamps` (seconds, for dates) is one unit of model time
    offsets: np.ndarray | None = None  # [row] seconds ahead of UTC

    def take(self, rows: np.ndarray) -> "Timeline":
        return replace(
            self, stamps=self.stamps[rows], offsets=None if self.offsets is None else self.offsets[rows]
        )

    @property
    def is_dated(self) -> bool:
        return self.kind in ("date", "date-time")

    @property
    def local(self) -> np.ndarray:
        return self.stamps if self.offsets is None else self.stamps + microseconds(self.offsets)

    def since(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Model time since row `first[row]`, and hours since the midnight before it if there is a clock."""
        elapsed = self.stamps - self.stamps[first]
        if self.is_dated:
            elapsed = elapsed / _SECOND
        clock = None
        if self.kind == "date-time":
            start = self.local[first]
            clock = ((start - start.astype("datetime64[D]")) / _SECOND + elapsed) / 3600
        elif self.kind == "clock":
            clock = (self.stamps[first] % DAY_SECONDS + elapsed) / 3600
        return elapsed / self.per_unit, clock

    def after(self, first: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The data's time at model `time` after row `first`: local dates, numbers, or hours for clocks."""
        elapsed = time * self.per_unit
        if self.is_dated:
            later = self.local[first] + microseconds(np.nan_to_num(elapsed))
            return np.where(np.isnan(elapsed), np.datetime64("NaT", "us"), later)
        return (self.stamps[first] + elapsed) / (1 if self.kind == "number" else 3600)

    def text(self, row: int) -> str:
        if self.kind == "number":
            return f"{self.columns[0]} {self.stamps[row]:.15g}"
        if not self.is_dated:
            return clock_text(self.stamps[row]).removesuffix(":00")
        text = str(self.local[row].astype("datetime64[s]")).replace("T", " ")
        return text[:10] if self.kind == "date" else text.removesuffix(":00")

    def to_columns(self) -> dict[str, np.ndarray]:
        """Columns that `read_timeline` reads back to the same times."""
        if self.kind == "number":
            return {self.columns[0]: self.stamps}
        if self.kind == "elapsed":
            return {self.columns[0]: microseconds(self.stamps)}
        if self.kind == "clock" and len(self.columns) == 1:
            return {self.columns[0]: np.array([clock_text(seconds) for seconds in self.stamps])}
        if self.kind == "clock":
            days, seconds = (self.stamps // DAY_SECONDS).astype(np.int64), self.stamps % DAY_SECONDS
        else:
            midnights = self.local.astype("datetime64[D]")
            days, seconds = midnights.astype(str), (self.local - midnights) / _SECOND
        clocks = [clock_text(value) for value in seconds]
        if self.offsets is not None:
            zones = (("-" if offset < 0 else "+") + clock_text(abs(offset))[:5] for offset in self.offsets)
            clocks = [clock + zone for clock, zone in zip(clocks, zones, strict=True)]
        if len(self.columns) == 2:
            return {self.columns[0]: days, self.columns[1]: np.array(clocks)}
        if self.kind == "date" and self.offsets is None:
            return {self.columns[0]: days}
        return {
            self.columns[0]: np.array([f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)])
        }
