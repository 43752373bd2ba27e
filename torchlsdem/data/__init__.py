"""Files and data frames to a checked panel of readings."""

from torchlsdem.data.panel import Panel
from torchlsdem.data.reading import read
from torchlsdem.data.time.clocks_and_durations import clock_hours

__all__ = ["Panel", "clock_hours", "read"]
