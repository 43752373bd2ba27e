"""Subjects who never vary, in a model that lets their own variance follow them to zero.

Their likelihood grows without bound as it does. Only the random effect's normal law holds it back, so the SD
of that law grows, for all subjects.
"""

import numpy as np
import pandas as pd

from torchlsdem.data.names import listing
from torchlsdem.model.problem import Problem
from torchlsdem.model.traits import examine

FEWEST = 4  # equal readings, and no others


def flat_subjects(problem: Problem) -> str:
    """A warning that names them. Empty if there are none."""
    if not problem.effects or not (blamed := _blamed(problem)):
        return ""
    panel, names = problem.panel, " and ".join(blamed)
    subjects, indicators = map(np.unique, np.nonzero(np.any(list(blamed.values()), 0)))
    return (
        f"Subject {listing(panel.ids[k] for k in subjects)} never varies in "
        f"{', '.join(panel.indicators[k] for k in indicators)}. With a random {names}, their own variance "
        f"runs to zero, which inflates {' and '.join(f'{name}_sd' for name in blamed)} for everyone. Leave "
        f"them out, use `limits` if they sit at the end of a scale, or take {names} out of `random`."
    )


def _blamed(problem: Problem) -> dict[str, np.ndarray]:
    """For each random parameter that some flat readings pull, which those are: [subject, indicator]."""
    panel, pattern, dynamics = problem.panel, problem.structure.pattern, problem.dynamics
    readings = pd.DataFrame(panel.values).groupby(panel.subject)
    varies = (readings.max() > readings.min()).to_numpy()
    has_density = ~np.isnan(panel.values) & (panel.censored == 0) & problem.families.continuous
    is_flat = ~varies & (np.add.reduceat(has_density.astype(int), problem.first_rows) >= FEWEST)
    if not is_flat.any():
        return {}
    # A state can stand still unless another of its indicators moves. One without noise has the last word.
    indicators = np.arange(len(panel.indicators))
    is_still = (~(varies @ pattern) @ pattern.T) | np.isin(indicators, list(problem.exact))
    # A fast rate narrows a state as a small diffusion does, but only a scale-free form says which are rates.
    of_spread = set(dynamics.declared()) - set(dynamics.levels if dynamics.scale_free else examine(problem))
    blamed: dict[str, np.ndarray] = {}
    for effect in problem.effects:
        is_noise = effect.parameter == "noise_var"
        found = is_flat & (indicators == effect.entry if is_noise else is_still)
        if found.any() and (is_noise or effect.parameter in of_spread):
            blamed[effect.parameter] = blamed.get(effect.parameter, found) | found
    return blamed
