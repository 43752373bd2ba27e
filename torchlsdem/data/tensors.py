"""`from_tensors`: padded arrays of readings to a panel."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchlsdem.data.panel import Panel
from torchlsdem.data.reading import read
from torchlsdem.errors import InputError


def from_tensors(
    values: Any,
    times: Any,
    mask: Any = None,
    names: Sequence[str] | None = None,
    covariates: Mapping[str, Any] | None = None,
    standardize: bool | Literal["auto"] = "auto",
) -> Panel:
    """A panel from tensors or arrays, on any device. The subjects' ids are "0", "1" and so on.

    Args:
        values: The readings, [subject, time, indicator], or [subject, time] for one indicator. NaN is no
            reading.
        times: In model time, [time] or [subject, time]. NaN is padding, where there is no reading.
        mask: Like `values`, or [subject, time]. False is no reading.
        names: The indicators'. By default "y1", "y2" and so on.
        covariates: By name, each [subject] or [subject, time].
        standardize: As in `read`.
    """
    readings = _numbers(values, "values")
    readings = readings[..., None] if readings.ndim == 2 else readings
    if readings.ndim != 3 or not readings.size:
        raise InputError(
            f"`values` has shape {list(np.shape(values))}. It must be [subject, time, indicator]."
        )
    subjects, length, count = readings.shape
    if mask is not None:
        is_read = _shaped(
            _numbers(mask, "mask"), "mask", readings.shape, (subjects, length), (subjects, length, 1)
        )
        if not np.isin(is_read, (0, 1)).all():
            raise InputError("`mask` must hold only true and false, or 1 and 0.")
        readings = np.where(is_read.reshape(subjects, length, -1) == 1, readings, np.nan)
    time = _shaped(_numbers(times, "times"), "times", (length,), (subjects, length))
    time = np.broadcast_to(time, (subjects, length))
    for subject, place in np.argwhere(~np.isfinite(time) & ~np.isnan(readings).all(2))[:1]:
        raise InputError(
            f"`times` is {time[subject, place]} at [{subject}, {place}], where there is a reading."
        )
    names = (
        [f"y{k + 1}" for k in range(count)] if names is None else [names] if isinstance(names, str) else names
    )
    if not isinstance(covariates, Mapping | None):
        raise InputError("`covariates` gives each by its name, as in {'age': ages}.")
    if len(names) != count:
        raise InputError(f"`names` has {len(names)} names, and `values` {count} indicators.")
    columns = [
        ("id", np.arange(subjects)[:, None]),
        ("time", time),
        *zip(names, np.moveaxis(readings, 2, 0), strict=True),
    ]
    for name, given in (covariates or {}).items():
        column = _shaped(_array(given, name), f"covariates[{name!r}]", (subjects,), (subjects, length))
        columns.append((name, column.reshape(subjects, -1)))
    if len({str(name).casefold() for name, _ in columns}) < len(columns):
        raise InputError('The names of the indicators and covariates must differ, and not be "id" or "time".')
    is_row = np.isfinite(time)
    table = pd.DataFrame({name: np.broadcast_to(column, time.shape)[is_row] for name, column in columns})
    return read(table, id="id", time="time", indicators=list(names), standardize=standardize)


def _array(given: Any, name: str) -> np.ndarray:
    if hasattr(given, "detach"):  # A tensor. This module does not import torch.
        given = given.detach().cpu().double()
    try:
        return np.asarray(given)
    except ValueError:
        raise InputError(f"The rows of `{name}` differ in length. Pad them with NaN.") from None


def _numbers(given: Any, name: str) -> np.ndarray:
    if (array := _array(given, name)).dtype.kind not in "biuf":
        raise InputError(f"`{name}` must be a tensor or an array of numbers. For a table, use `read`.")
    return np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else array.astype(float)


def _shaped(array: np.ndarray, name: str, *shapes: tuple[int, ...]) -> np.ndarray:
    if array.shape not in shapes:
        wanted = " or ".join(str(list(shape)) for shape in dict.fromkeys(shapes[:2]))
        raise InputError(f"`{name}` has shape {list(array.shape)}. With these `values` it must be {wanted}.")
    return array
