"""The solutions that warm-up found and left as less probable, beside the one that the fit describes."""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchlsdem.diagnostics.causes import NAMED, repeats
from torchlsdem.diagnostics.convergence import scalar_names
from torchlsdem.model.problem import Problem

DISTINCT = 3.0  # posterior SDs. A chain that was nearer than that in everything was only slow to arrive
ALIKE = 0.5  # the distance between two chains of one solution, over their distance from the posterior


def left_solutions(
    problem: Problem, outweighed: list[tuple[np.ndarray, float]], table: pd.DataFrame
) -> list[dict[str, Any]]:
    """For each, its `log_odds` against the fit's, and its `estimates` beside the `fitted` ones, the furthest
    first. `table` has the posterior's statistics, with a row for each label."""
    names, mean, sd = scalar_names(table), table["mean"].to_numpy(), table["sd"].to_numpy()
    found: list[dict[str, Any]] = []
    seen: list[np.ndarray] = []
    for centre, log_odds in sorted(outweighed, key=lambda each: each[1]):
        with np.errstate(divide="ignore", invalid="ignore"):
            offset = np.nan_to_num((centre - mean) / sd, posinf=0, neginf=0)
        offset[repeats(problem, table)] = 0
        is_new = all(np.linalg.norm(offset - other) > ALIKE * np.linalg.norm(offset) for other in seen)
        if is_new and np.abs(offset).max() > DISTINCT:
            seen.append(offset)
            rows = np.argsort(-np.abs(offset), kind="stable").tolist()
            estimates = {names[row]: float(centre[row]) for row in rows}
            fitted = {names[row]: float(mean[row]) for row in rows}
            found.append({"log_odds": -log_odds, "estimates": estimates, "fitted": fitted})
    return found


def left_solution_text(solution: dict[str, Any]) -> str:
    cases = ", ".join(
        f"{name} = {value:.3g} (here {solution['fitted'][name]:.3g})"
        for name, value in list(solution["estimates"].items())[:NAMED]
    )
    digits = -solution["log_odds"] / math.log(10)
    odds = f"roughly {float(f'{10**digits:.1g}'):,.0f} times" if digits < 6 else "over a million times"
    return (
        f"Warm-up found another solution, and left it as {odds} less probable. It had {cases}. The estimates "
        "leave it out. If it is the one that you believe in, say so with a prior or a fixed value."
    )
