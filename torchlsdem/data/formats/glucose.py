"""What the exports of glucose sensors share: a unit in the column's name, and a range in that unit."""

import re
from collections.abc import Sequence

# With any marks between the parts, as R and SPSS change those in a name.
_UNIT = re.compile(r"(mg[\W_]?dl|mmol[\W_]?l|мг/дл|ммоль/л)[\W_]*$", re.IGNORECASE)


def unit_columns(header: Sequence[str]) -> list[int]:
    """The positions of the columns that are in mg/dL or mmol/L."""
    return [position for position, name in enumerate(header) if _UNIT.search(name)]


def sensor_range(name: str, highest: float) -> tuple[float, float]:
    """From 40 mg/dL to the `highest`, in the unit of the column called `name`."""
    is_molar = re.search("mmol|ммоль", name, re.IGNORECASE)
    return (2.2, round(highest / 18, 1)) if is_molar else (40.0, highest)
