"""The one writer of CSV tables, which keeps users' names and ids from being run as spreadsheet formulas."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from torchlsdem.runs.folder import replacing

# A spreadsheet set to another separator starts a new cell after a semicolon, a tab or a line break.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Replace `path` with `table`, in which text that would start a formula gets an apostrophe first."""
    safe = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    with replacing(path) as partial:
        safe.rename(columns=_as_text).to_csv(partial, index=False, encoding="utf-8", lineterminator="\n")


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return _FORMULA_START.sub(r"\1'", cell)
