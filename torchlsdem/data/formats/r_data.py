"""R's .rds, .rda and .RData, whose data frames may hold factors, dates or haven's labelled values."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from torchlsdem.data.files import check_size
from torchlsdem.data.formats.format import File, Format, Labelled
from torchlsdem.data.names import listing, matching
from torchlsdem.errors import InputError, warn

Attributes = Mapping[str, Any]
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


class _Coded(NamedTuple):
    values: Any
    labels: dict[Any, str]


class RData(Format):
    def recognizes(self, content: bytes) -> bool:
        return bool(re.match(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n|B\n[\2\3]\0\0\0", content))

    def read(self, file: File) -> Labelled:
        try:
            tables = _data_frames(file)
        except Exception as error:  # Damage comes up as any of Python's errors.
            raise InputError(
                f"{file.name} is an R data file that cannot be read ({error!r}). Save the data frame alone "
                "with "
                "saveRDS, or with write.csv."
            ) from None
        table = _chosen(tables, file)
        check_size(8 * table.frame.size, file.name, file.options)
        return table


def _data_frames(file: File) -> dict[str, Labelled]:
    """A workspace's other objects, such as functions and fitted models, are not looked into."""
    import rdata

    is_workspace = file.content.startswith(b"RD")
    with warnings.catch_warnings(action="ignore"):  # of classes that it does not know
        node: Any = rdata.parser.parse_data(file.content, extension=".rda" if is_workspace else ".rds").object
        encoding = file.options.encoding or "utf-8"
        convert = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=encoding).convert
        objects: dict[str, Any] = {} if is_workspace else {file.name: node}
        while is_workspace and node.info.type.name == "LIST":
            objects[str(convert(node.tag))], node = node.value
        found = {}
        for name, each in objects.items():
            about: Any = each.attributes if each.info.type.name == "VEC" else None
            while about is not None and about.info.type.name == "LIST":
                tag, (value, about) = about.tag, about.value
                if convert(tag) == "class" and "data.frame" in convert(value):
                    found[name] = convert(each)
    return found


def _chosen(tables: dict[str, Labelled], file: File) -> Labelled:
    if not tables:
        raise InputError(f"{file.name} is an R data file with no data frame. Save one, from as.data.frame().")
    if file.options.sheet is not None and len(tables) > 1:
        if file.options.sheet not in tables:
            raise InputError(f"{file.name} has no data frame {file.options.sheet!r}, only {listing(tables)}.")
        return tables[file.options.sheet]
    found = {
        name: sum(bool(matching(n, [*each.frame])) for n in file.wanted) for name, each in tables.items()
    }
    best = [name for name in found if found[name] == max(found.values())]
    chosen = max(best, key=lambda name: len(tables[name].frame))
    if len(best) > 1:
        warn(
            f"{file.name} has the data frames {listing(best)}, and only {chosen!r} was read. To choose, "
            "set `sheet`."
        )
    return tables[chosen]


def _plain(values: Any) -> np.ndarray:
    """As objects, with None for NA."""
    values = getattr(values, "data", values) if hasattr(values, "dims") else values  # A vector with names.
    plain = np.array(np.ma.getdata(values), dtype=object)
    plain[np.ma.getmaskarray(values)] = None
    return plain


def _floats(values: Any) -> np.ndarray:
    return _plain(values).astype(float)


def _frame(columns: Mapping[str, Any], _: Attributes) -> Labelled:
    frame, labels = {}, {}
    for name, column in ((str(name), column) for name, column in columns.items()):
        if isinstance(column, _Coded):
            column, labels[name] = column
        if isinstance(column, pd.Categorical | pd.Index):
            frame[name] = column
        elif hasattr(column, "shape") and column.shape[1:] in (
            (),
            (1,),
        ):  # Lists and matrices are no columns.
            frame[name] = _plain(column).ravel()
    return Labelled(pd.DataFrame(frame), labels, {})


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    levels = _plain(attributes["levels"])
    values = np.array([None, *levels], dtype=object)[np.nan_to_num(_floats(codes)).astype(int)]
    return pd.Categorical(
        values, [level for level in levels if level is not None], "ordered" in attributes["class"]
    )


def _instants(seconds: Any, attributes: Attributes) -> pd.DatetimeIndex:
    """Without a zone of its own, R shows a time in that of the computer, which the file does not record."""
    zone, instants = (
        str(attributes.get("tzone", [""])[0]),
        pd.to_datetime(_floats(seconds), unit="s", utc=True),
    )
    return instants.round("us").tz_convert(zone if zone in available_timezones() else "UTC")


def _labelled(values: Any, attributes: Attributes) -> _Coded:
    plain, labels = _plain(values), attributes.get("labels", ())
    absent = pd.Series(plain).isin(_plain(attributes.get("na_values", np.zeros(0)))).to_numpy()
    if "na_range" in attributes:
        absent = absent | pd.Series(_floats(plain)).between(*attributes["na_range"]).to_numpy()
    plain[absent] = None
    names = labels.coords[labels.dims[0]].data if hasattr(labels, "dims") else []
    return _Coded(plain, dict(zip(_plain(labels), map(str, names), strict=True)) if len(names) else {})


_CLASSES: dict[str | bytes, Any] = {
    "data.frame": _frame,
    "factor": _factor,
    "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
    "POSIXct": _instants,
    "hms": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s").strftime("%H:%M:%S"),
    "difftime": lambda values, about: pd.to_timedelta(
        _floats(values) * _SECONDS[about["units"][0]], unit="s"
    ),
    "haven_labelled": _labelled,
    "integer64": lambda bits, _: np.ma.masked_equal(
        np.asarray(bits, dtype=np.float64).view(np.int64), -(2**63)
    ),
}
