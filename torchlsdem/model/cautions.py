"""What a user should hear of a model that can be fitted, but is probably not the one that they meant."""

from collections.abc import Iterator

import numpy as np

from torchlsdem.errors import warn
from torchlsdem.model.flat_subjects import flat_subjects
from torchlsdem.model.own_units import mistaken_units
from torchlsdem.model.problem import Problem

FEWEST = 30  # readings
PILED = 0.25  # the share of them at one end
STRAY = 3  # usual steps between categories
MISPLACED = 0.25  # SDs
LONGEST_SCALE = 11  # values, as from 0 to 10


def caution(problem: Problem) -> None:
    """It refuses to estimate a dynamics from the prior alone."""
    parameters = problem.parameters.values()
    if problem.weights or any(
        each.coefficients for each in parameters if each.declaration.part == "dynamics"
    ):
        problem.panel.check_times()
    for messages in (mistaken_units, _unsuited_families, _of_discrete, _misplaced_levels):
        for message in messages(problem):
            warn(message)
    if flat := flat_subjects(problem):
        warn(flat)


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
        yield f"{fault}, which the {family.name} family cannot describe. Intervals may mislead. Use {remedy}."


def _of_discrete(problem: Problem) -> Iterator[str]:
    panel = problem.panel
    for row in np.flatnonzero(~problem.families.continuous).tolist():
        name, column = panel.indicators[row], panel.values[:, row]
        values = np.unique(column[~np.isnan(column)])
        if problem.families.each[row].categories and len(steps := np.diff(values)) > 2:
            for end in values[[0, -1]][steps[[0, -1]] > STRAY * np.median(steps)]:
                yield f"{name} has the category {end:g}, far from the rest. Does it belong in `missing`?"
        if ((panel.censored[:, row] != 0) & ~np.isin(column, panel.limits.get(name, ()))).any():
            yield f"A bound of {name} includes its number: <5 is read as 5 or fewer. For under 5, write <=4."


def _misplaced_levels(problem: Problem) -> Iterator[str]:
    """A discrete indicator is not centred, so a level of 0 is not the harmless choice that it often is."""
    for factor, row in problem.structure.markers.items():
        name, scores = problem.panel.indicators[row], problem.scores[:, row]
        levels = np.array([problem.parameters[each].constants[factor, 0] for each in problem.dynamics.levels])
        is_anchored = name in problem.parameters["intercept"].declaration.preset
        is_off = len(levels) and (np.abs(levels - np.nanmean(scores)) > MISPLACED * np.nanstd(scores)).all()
        if is_anchored and is_off and not problem.families.each[row].continuous:
            yield (
                f"The level of {problem.factors[factor]} is fixed, and so is the origin of its first "
                f"indicator, {name}, whose readings do not centre there. Leave the level free."
            )
