"""Refusing readings that a family cannot have given, for the reason that is the true one.

The fault may be one reading's, that of the limit which it was censored at, or the whole column's.
"""

import numpy as np

from torchlsdem.data import Panel
from torchlsdem.errors import InputError
from torchlsdem.model.families.family import Family


def check_readings(family: Family, panel: Panel, column: int, is_fitted: bool) -> None:
    """`is_fitted` says that the family has its categories already, perhaps from other data."""
    name, values, sides = panel.indicators[column], panel.values[:, column], panel.censored[:, column]
    if (limit := values[sides != 0].max(initial=-np.inf)) > family.highest_limit:
        raise InputError(
            f"{name} is censored at {_shown(limit)}, and a limit above {family.highest_limit:g} is too high "
            f'for the {family.name} family. Counts so large suit "lognormal".'
        )
    refused = np.flatnonzero(~np.isnan(values) & ~np.isfinite(family.coded(values)))
    if not len(refused):
        return
    row, words = refused[0], panel.categories.get(name, ())
    is_censored = bool(sides[row])
    reading = (
        f"{name} is {'censored at ' * is_censored}{_shown(values[row], words)} in {panel.describe_row(row)}"
    )
    if not is_fitted and (objection := family.objection(name, values, reading)):
        raise InputError(objection)
    remedy = (
        "Correct that limit, in `limits` or in the cell" if is_censored else "Correct it, add it to `missing`"
    )
    if is_fitted and family.categories:
        raise InputError(
            f"{reading}, but the {family.name} family was fitted with the categories "
            f"{', '.join(_shown(value, words) for value in family.categories)}. {remedy}, or fit again with "
            "data that have it."
        )
    raise InputError(
        f"{reading}, but the {family.name} family takes {family.demands}. {remedy}, or choose another "
        "`family`."
    )


def _shown(value: float, words: tuple = ()) -> str:
    """As the user wrote it: an ordered word, or every digit, since 3.0000001 must not pass for a count."""
    if value % 1 == 0 and 1 <= value <= len(words):
        return repr(words[int(value) - 1])
    return repr(float(value)).removesuffix(".0")
