"""Proposing a first model."""

import numpy as np

from torchlsdem.cli.guess.columns import Columns, mentions
from torchlsdem.cli.guess.draft import Draft
from torchlsdem.cli.guess.measured import DAYTIME_WORDS
from torchlsdem.cli.guess.occasions import Occasions
from torchlsdem.data.cells import as_text

_FEW_INDICATORS = 4  # more than these seldom measure one thing


def propose_model(
    columns: Columns, occasions: Occasions, readings: dict[str, np.ndarray], draft: Draft
) -> list[str]:
    """Also returns the columns that the model uses."""
    rows = np.asarray(np.isfinite([*readings.values()]).any(axis=0))
    schedule = {key: name for key, name in columns.table.roles.daytime.items() if columns.filled[name].all()}
    flags = [
        name
        for name in columns.numbers
        if name not in readings and _is_daytime(columns, name, occasions, rows)
    ]
    daytime = schedule or (flags[0] if flags else None)
    levels = ["day_level", "night_level"] if daytime else ["level"]
    doubt = "the night is the monitor's programmed one, not a diary's." * bool(schedule)
    draft.set("dynamics", {"name": "dual_ou", "daytime": daytime} if daytime else "ou", doubt)
    if len(np.unique(occasions.subject[rows])) > 1:
        draft.set("random", levels)
    if len(names := list(readings)) > _FEW_INDICATORS:
        halves = {"one": names[: len(names) // 2], "other": names[len(names) // 2 :]}
        draft.suggest(
            "factors", halves, "one state stands behind all the indicators. Should they be grouped?"
        )
    draft.suggest(levels[0], "sex + scale(age)")
    return [*schedule.values()] or flags[:1]


def _is_daytime(columns: Columns, name: str, occasions: Occasions, rows: np.ndarray) -> bool:
    """Whether 1 surely means awake: a column called "asleep" holds the opposite."""
    values = columns.numbers[name]
    if set(np.unique(values[rows])) != {0, 1} or name in occasions.names:
        return False
    spelled = {as_text(cell).casefold() for cell in set(columns.cells[name])}
    return mentions(name, DAYTIME_WORDS) or bool(spelled & {"wake", "awake", "night"})
