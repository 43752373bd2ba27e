"""A table with a column for each occasion to one with a row for each."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlsdem.data.names import listing, matching, name_key
from torchlsdem.data.tables import Table
from torchlsdem.errors import InputError

Stacks = dict[str, dict[float, int]]  # by variable and occasion, the column's position


def find_stacks(header: Sequence[str], pattern: object, known: Sequence[str] = ()) -> Stacks:
    """`known` variables go first, so that "Q11" can be "Q1" at occasion 1."""
    parts = re.split(r"(\{indicator\}|\{time\})", pattern) if isinstance(pattern, str) else []
    if sorted(parts[1::2]) != ["{indicator}", "{time}"]:
        raise InputError(
            f'`wide` must show how a column is named, like "{{indicator}}_T{{time}}", not {pattern!r}.'
        )

    def compiled(stem: str) -> re.Pattern[str]:
        fields = {"{indicator}": f"(?P<stem>{stem})", "{time}": r"(?P<time>[0-9]{1,9}(?:\.[0-9]+)?)"}
        return re.compile("".join(fields.get(part, re.escape(part)) for part in parts), re.IGNORECASE)

    ours = compiled("|".join(map(re.escape, sorted(known, key=len, reverse=True))) or "(?!)")
    others = compiled(".+?")
    stacks: Stacks = {}
    spellings = {name_key(name): name for name in known}
    for position, name in enumerate(header):
        if match := ours.fullmatch(name) or others.fullmatch(name):
            stack = stacks.setdefault(spellings.setdefault(name_key(match["stem"]), match["stem"]), {})
            if stack.setdefault(float(match["time"]), position) != position and match["stem"] in known:
                raise InputError(
                    f"With wide = {pattern!r}, two columns are the same as {name!r}. Rename one."
                )
    return {stem: stack for stem, stack in stacks.items() if len(stack) > 1 or stem in known}


def interval_columns(header: Sequence[str], stem: str, occasions: Sequence[float]) -> list[int]:
    """ctsem's dT1, dT2, ...: the time that passed before each occasion but the first. Empty if absent."""
    found = [matching(f"{stem}{occasion:g}", header) for occasion in occasions[1:]]
    return [each[0] for each in found] if name_key(stem) == "dt" and all(found) else []


def lengthen(table: Table, pattern: object, time: Sequence[str], indicators: Sequence[str]) -> Table:
    """The time is a variable that the pattern finds, or a sum of intervals, or else the occasion."""
    stacks = find_stacks(table.header, pattern, [*indicators, *time])
    if absent := [name for name in indicators if name not in stacks]:
        raise InputError(
            f"{table.name} has no columns for {listing(absent)} that are named like wide = {pattern!r}. "
            f"List the indicators without their occasions. The columns are {listing(table.header, 30)}."
        )
    occasions = sorted({occasion for name in indicators for occasion in stacks[name]})
    intervals = interval_columns(table.header, time[0], occasions)
    stacks = {stem: stack for stem, stack in stacks.items() if not (intervals and stem == time[0])}
    used = {*intervals, *(position for stack in stacks.values() for position in stack.values())}
    steady = [position for position in range(len(table.header)) if position not in used]
    header = [*(table.header[position] for position in steady), *stacks]
    padded = np.column_stack([table.cells, np.full(len(table.rows), "", dtype=object)])
    layers = [padded[:, [*steady, *(stack.get(n, -1) for stack in stacks.values())]] for n in occasions]
    cells = np.stack(layers, axis=1).reshape(-1, len(header))
    if not any(name in stacks for name in time):
        if len(time) > 1 or matching(time[0], header):
            raise InputError(
                "With `wide`, `time` names a variable that has a column for each occasion, and "
                f"{listing(time)} "
                "has not. Leave `time` out to count in occasions."
            )
        times = _summed(table, intervals) if intervals else np.tile(occasions, (len(table.rows), 1))
        column = ["" if np.isnan(value) else value for value in times.ravel().tolist()]
        header, cells = [*header, time[0]], np.column_stack([cells, np.array(column, dtype=object)])
    firsts = {stem: table.header[stack[min(stack)]] for stem, stack in stacks.items()}
    levels = {**table.levels, **{stem: table.levels[n] for stem, n in firsts.items() if n in table.levels}}
    rows = table.rows.repeat(len(occasions))
    return replace(table, header=tuple(header), cells=cells, rows=rows, levels=levels)


def _summed(table: Table, intervals: Sequence[int]) -> np.ndarray:
    steps = [np.zeros(len(table.rows))]
    for position in intervals:
        numbers = table.numbers(cells := table.cells[:, position])
        if complaint := table.complaint(table.header[position], cells, numbers):
            raise InputError(complaint)
        steps.append(numbers.values)
    return np.column_stack(steps).cumsum(axis=1)
