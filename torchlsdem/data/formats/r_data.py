"""R's .rds, .rda and .RData, whose data frames may hold factors, dates or haven's labelled values."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from torchlsdem.data.files import CELL
from torchlsdem.data.formats.format import File, Format, Labelled
from torchlsdem.data.formats.r_vectors import Node, Vectors, attributes, is_vector, items, length, tagged
from torchlsdem.data.names import listing, matching
from torchlsdem.errors import InputError, warn

Attributes = Mapping[str, Any]
Columns = dict[str, Node]
_USED = ("class", "levels", "tzone", "units", "labels", "na_values", "na_range")  # of a column's attributes
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


class _Coded(NamedTuple):
    values: Any
    labels: dict[Any, str]


class RData(Format):
    def recognizes(self, content: bytes) -> bool:
        return bool(re.match(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n|B\n[\2\3]\0\0\0", content))

    def read(self, file: File) -> Labelled:
        try:
            with warnings.catch_warnings(action="ignore"):  # of text that is in another encoding
                vectors = Vectors(file.room, file.options.encoding or "utf-8")
                tables = _data_frames(file, vectors)
            columns = _chosen(tables, file)
            file.room.check(CELL * sum(map(length, columns.values())))
            with warnings.catch_warnings(action="ignore"):
                return _frame({name: _column(node, vectors) for name, node in columns.items()})
        except (InputError, Warning):
            raise
        except Exception as error:  # Damage comes up as any of Python's errors.
            raise InputError(
                f"{file.name} is an R data file that cannot be read ({error!r}). Save the data frame alone "
                "with "
                "saveRDS, or with write.csv."
            ) from None


def _data_frames(file: File, vectors: Vectors) -> dict[str, Columns]:
    """A workspace's other objects, such as functions and fitted models, are not looked into."""
    import rdata

    is_workspace = file.content.startswith(b"RD")
    ending = ".rda" if is_workspace else ".rds"
    top = rdata.parser.parse_data(file.content, expand_altrep=False, extension=ending).object
    objects = {vectors.name(tag): node for tag, node in tagged(top)} if is_workspace else {file.name: top}
    found = {}
    for name, node in objects.items():
        if (columns := items(node)) is None:
            continue
        about = attributes(node)
        if "class" in about and "data.frame" in vectors.values(about["class"]):
            named = zip(map(str, vectors.values(about["names"])), columns, strict=True)
            found[name] = {title: column for title, column in named if _is_column(column, vectors)}
    return found


def _is_column(node: Node, vectors: Vectors) -> bool:
    """Lists and matrices are no columns."""
    if not is_vector(node):
        return False
    shape = attributes(node).get("dim")
    return shape is None or vectors.values(shape)[1:].tolist() in ([], [1])


def _chosen(tables: dict[str, Columns], file: File) -> Columns:
    if not tables:
        raise InputError(f"{file.name} is an R data file with no data frame. Save one, from as.data.frame().")
    if file.options.sheet is not None and len(tables) > 1:
        if file.options.sheet not in tables:
            raise InputError(f"{file.name} has no data frame {file.options.sheet!r}, only {listing(tables)}.")
        return tables[file.options.sheet]
    found = {name: sum(bool(matching(n, [*each])) for n in file.wanted) for name, each in tables.items()}
    best = [name for name in found if found[name] == max(found.values())]
    chosen = max(best, key=lambda name: max(map(length, tables[name].values()), default=0))
    if len(best) > 1:
        warn(
            f"{file.name} has the data frames {listing(best)}, and only {chosen!r} was read. To choose, "
            "set `sheet`."
        )
    return tables[chosen]


def _plain(values: Any) -> np.ndarray:
    """As objects, with None for NA."""
    plain = np.array(np.ma.getdata(values), dtype=object)
    plain[np.ma.getmaskarray(values)] = None
    return plain


def _floats(values: Any) -> np.ndarray:
    return _plain(values).astype(float)


def _column(node: Node, vectors: Vectors) -> Any:
    """As the first of its classes that is known here."""
    values, nodes = vectors.values(node), attributes(node)
    about = {name: vectors.values(nodes[name]) for name in _USED if name in nodes and is_vector(nodes[name])}
    if "labels" in about and about["labels"].dtype != object and "names" in attributes(nodes["labels"]):
        about["label_names"] = vectors.values(attributes(nodes["labels"])["names"])
    known = [_CLASSES[name] for name in about.get("class", ()) if name in _CLASSES]
    return known[0](values, about) if known else values


def _frame(columns: Mapping[str, Any]) -> Labelled:
    frame, labels = {}, {}
    for name, column in columns.items():
        if isinstance(column, _Coded):
            column, labels[name] = column
        frame[name] = column if isinstance(column, pd.Categorical | pd.Index) else _plain(column)
    return Labelled(pd.DataFrame(frame), labels, {})


def _factor(codes: Any, about: Attributes) -> pd.Categorical:
    levels = _plain(about["levels"])
    values = np.array([None, *levels], dtype=object)[np.nan_to_num(_floats(codes)).astype(int)]
    return pd.Categorical(
        values, [level for level in levels if level is not None], "ordered" in about["class"]
    )


def _instants(seconds: Any, about: Attributes) -> pd.DatetimeIndex:
    """Without a zone of its own, R shows a time in that of the computer, which the file does not record."""
    zone, instants = (
        str(about.get("tzone", [""])[0]),
        pd.to_datetime(_floats(seconds), unit="s", utc=True),
    )
    return instants.round("us").tz_convert(zone if zone in available_timezones() else "UTC")


def _labelled(values: Any, about: Attributes) -> _Coded:
    plain, labels = _plain(values), about.get("labels", ())
    absent = pd.Series(plain).isin(_plain(about.get("na_values", np.zeros(0)))).to_numpy()
    if "na_range" in about:
        absent = absent | pd.Series(_floats(plain)).between(*about["na_range"]).to_numpy()
    plain[absent] = None
    names = about.get("label_names", ())
    return _Coded(plain, dict(zip(_plain(labels), map(str, names), strict=True)) if len(names) else {})


_CLASSES: dict[str, Any] = {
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
