"""Which of a table's rows are read: those that `keep` asks for, and that have an id and a time."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from torchlsdem.data.cells import Cell, as_text, each_distinct, is_absent, number, tidy
from torchlsdem.data.indicators import out_of_range
from torchlsdem.data.names import listing, name_key, warn
from torchlsdem.data.tables import Table
from torchlsdem.errors import InputError


def check_keep(keep: object) -> Mapping[str, object]:
    if not isinstance(keep, Mapping | None):
        raise InputError(f'`keep` must be a table such as {{ "Event Type" = "EGV" }}, not {keep!r}.')
    return {str(name): values for name, values in (keep or {}).items()}


def kept_rows(table: Table, keep: Mapping[str, object]) -> Table:
    chosen = np.ones(len(table.rows), dtype=bool)
    for name, values in keep.items():
        chosen &= _matches(table, name, values)
    return table.only(chosen, "not chosen by `keep`")


def _matches(table: Table, name: str, values: object) -> np.ndarray:
    cells, levels = table.column(name), table.levels_of(name)
    listed = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    wanted = {_key(tidy(value)): value for value in listed}
    labels = levels.labels if levels else {}
    keys = {cell: {_key(cell), _key(labels.get(cell, cell))} for cell in dict.fromkeys(cells)}
    present = set().union(*keys.values())
    if absent := [value for key, value in wanted.items() if key not in present]:
        message = f"`keep` asks for {listing(absent)} in column {name!r}, which holds only {listing(keys)}."
        if len(absent) == len(wanted):
            raise InputError(f"{table.name}: {message}")
        warn(f"{table.name}: {message}")
    return each_distinct(lambda cell: not keys[cell].isdisjoint(wanted), cells, bool)


def _key(cell: Cell) -> str:
    """1, "1" and "1.0" are one value, and so are the ways of writing nothing."""
    return "" if is_absent(cell) else name_key(as_text(cell if np.isnan(number(cell)) else number(cell)))


def placed_rows(
    table: Table, ids: Sequence[str], times: Sequence[str], indicators: Mapping[str, Sequence[Cell]]
) -> np.ndarray:
    """[row] whether it has an id and a time. A row that lacks either must have no reading.

    `indicators` has each one's missing codes.
    """
    placed = np.ones(len(table.rows), dtype=bool)
    for name in (*ids, *times):
        cells = table.column(name)
        blank = cells == "" if name in ids else each_distinct(is_absent, cells, bool)
        for indicator, codes in indicators.items() if blank.any() else ():
            for row, cell in zip(np.flatnonzero(blank).tolist(), table.column(indicator)[blank], strict=True):
                if cell != "" and _is_reading(cell, codes):
                    raise InputError(
                        f"{table.where(row, name)} has no value, but the row has a reading. "
                        "Fill it in or delete the row."
                    )
        placed &= ~blank
    return placed


def _is_reading(cell: Cell, missing: Sequence[Cell]) -> bool:
    is_value = out_of_range(cell)[0] or not np.isnan([number(cell, "."), number(cell, ",")]).all()
    return bool(is_value) and _key(cell) not in map(_key, missing)


def lost_numbers(table: Table, lost: np.ndarray, skip: Sequence[str]) -> dict[str, str]:
    """By column, where one of these rows has a number, which would be a lost dose if it were an impulse."""
    rows, found = np.flatnonzero(lost), {}
    for position, name in enumerate(table.header if len(rows) else ()):
        cells = table.cells[rows, position]
        is_amount = each_distinct(
            lambda cell: np.nansum(np.abs([number(cell), number(cell, ",")])) > 0, cells, bool
        )
        if is_amount.any() and name not in skip:
            found[name] = table.where(rows[is_amount.argmax()], name)
    return found
