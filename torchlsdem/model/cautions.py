"""What a user should hear of a model that can be fitted, but is probably not the one that they meant."""

from collections.abc import Iterator

import numpy as np

from torchlsdem.errors import warn
from torchlsdem.model.own_units import mistaken_units
from torchlsdem.model.problem import Problem

FEWEST = 30  # readings
PILED = 0.25  # the share of them at one end
LONGEST_SCALE = 11  # values, as from 0 to 10


def caution(problem: Problem) -> None:
    for message in [*mistaken_units(problem), *_unsuited_families(problem)]:
        warn(message)


def _unsuited_families(problem: Problem) -> Iterator[str]:
    """Of normal or Student-t noise on readings that pile up at a few values."""
    panel = problem.panel
    for name, family, column, side in zip(
        panel.indicators, problem.families.each, panel.values.T, panel.censored.T, strict=True
    ):
        readings = column[~np.isnan(column)]
        if not family.continuous or family.link or len(readings) < FEWEST:
            continue
        values, exact = np.unique(readings), column[side == 0]
        share, end = max((np.sum(exact == end) / len(readings), end) for end in values[[0, -1]])
        which = "lowest" if end == values[0] else "highest"
        piled = f"{share:.0%} of the readings of {name} are at its {which} value, {end:g}"
        is_whole = (values % 1 == 0).all()
        if len(values) == 2:
            fault, remedy = f"{name} takes only two values", f'family = {{ "{name}" = "binary" }}'
        elif share < PILED:
            continue
        elif is_whole and len(values) <= LONGEST_SCALE:
            fault, remedy = (
                piled,
                f'family = {{ "{name}" = "ordinal" }}' + ', or "poisson" for counts' * (int(values[0]) == 0),
            )
        elif is_whole and end == values[0] == 0 and values[-1] != 100:
            fault, remedy = (
                piled,
                f'family = {{ "{name}" = "negative_binomial" }} for counts, or else `limits`',
            )
        else:
            fault, remedy = piled, "`limits`, which takes such readings as censored"
        yield f"{fault}, which the {family.name} family cannot describe. That can bias a fit. Use {remedy}."
