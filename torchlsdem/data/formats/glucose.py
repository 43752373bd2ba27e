"""What the exports of glucose sensors share: a unit in the column's name, and a range in that unit."""

import re
from collections.abc import Sequence

from torchlsdem.data.names import letters_of

_UNITS = ("mgdl", "mmoll", "мгдл", "ммольл")


def unit_columns(header: Sequence[str]) -> list[int]:
    """The positions of the columns that are in mg/dL or mmol/L."""
    return [position for position, name in enumerate(header) if letters_of(name).endswith(_UNITS)]


def sensor_range(name: str, highest: float) -> tuple[float, float]:
    """From 40 mg/dL to the `highest`, in the unit of the column called `name`."""
    is_molar = re.search("mmol|ммоль", name, re.IGNORECASE)
    return (2.2, round(highest / 18, 1)) if is_molar else (40.0, highest)
