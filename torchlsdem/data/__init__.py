"""Files and data frames to a checked panel of readings."""

from torchlsdem.data.clocks import clock_hours
from torchlsdem.data.panel import Panel
from torchlsdem.data.reading import read

__all__ = ["Panel", "clock_hours", "read"]
