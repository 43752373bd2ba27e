"""The scalars that a draw records, each labelled by its parameter, index and term."""

from collections.abc import Iterator
from itertools import product
from typing import Protocol

import numpy as np
import pandas as pd

from torchlsdem.model.measurement import Structure
from torchlsdem.model.parameters.coefficients import BoundParameter
from torchlsdem.model.parameters.random_effects import CORRELATION, Effect
from torchlsdem.model.parameters.weights import Weight

Label = tuple[str, str, str]
# Means over groups of rows, of the indicators' m and of the rate at which the drift changes that.
PREDICTIONS = ("fitted_mean", "fitted_change")
MOST_PREDICTED = 4  # indicators
THIRDS = ("low", "middle", "high")  # of the rows, by each observed state as their readings roughly give it


class Labelled(Protocol):
    """What the labels need of a `Problem`."""

    structure: Structure
    parameters: dict[str, BoundParameter]
    effects: list[Effect]
    correlated: list[int]
    weights: list[Weight]
    functions: tuple[str, ...]

    @property
    def identifies_states(self) -> bool: ...

    @property
    def noise_parameters(self) -> list[str]: ...

    @property
    def probes(self) -> tuple[pd.DataFrame, np.ndarray]: ...


def matrix_entries(problem: Labelled, parameter: BoundParameter) -> Iterator[tuple[Label, int, int]]:
    """The entries of the matrix that a parameter of partial correlations stands for."""
    name = parameter.name.split(".")[0]
    if name == CORRELATION:
        names, term = [problem.effects[place].label for place in problem.correlated], ""
    else:
        names, owner = list(problem.structure.factors), problem.parameters[name]
        term = "Intercept" if owner.design or owner.declaration.part == "dynamics" else ""
    for row, column in np.ndindex(len(names), len(names)) if parameter.coefficients else ():
        if row < column or (row > column and name != CORRELATION):
            yield (name, f"{names[row]},{names[column]}", term), row, column


def predicted_indicators(structure: Structure) -> np.ndarray:
    return np.unique(np.linspace(0, len(structure.indicators) - 1, MOST_PREDICTED).round().astype(int))


def probed_functions(problem: Labelled) -> list[str]:
    """Those that a draw records at the probes."""
    return [name for name in problem.functions if name not in PREDICTIONS and problem.weights]


def sorted_labels(problem: Labelled) -> pd.DataFrame:
    """The labels with each parameter's rows together, indexed by the order in which they are computed."""
    parameters = problem.parameters.values()
    structure = problem.structure

    def role(parameter: BoundParameter) -> str:
        """Of parameters that follow the states' axes, no more can be said than of weights."""
        is_sure = problem.identifies_states or parameter.name in problem.noise_parameters
        return "parameter" if is_sure else "weight"

    rows = [(*b.label(c), role(b)) for b in parameters if "." not in b.name for c in b.coefficients]
    rows += [
        (*label, role(b)) for b in parameters if "." in b.name for label, _, _ in matrix_entries(problem, b)
    ]
    for weight in problem.weights:
        rows += [
            (weight.name, ",".join(map(str, at)), "", "weight") for at in np.ndindex(*weight.start.shape)
        ]
    for function, state in product(names, problem.probes[1]) if (names := probed_functions(problem)) else ():
        place = "at " + " ".join(f"{value:.3f}" for value in state)
        rows += [
            (function, f"{name} {place}".strip(), "", "function")
            for name in problem.structure.vector_labels()
        ]
    for function in (name for name in problem.functions if name in PREDICTIONS):
        rows += [
            (function, f"{structure.indicators[k]} at {third} {structure.factors[factor]}", "", "function")
            for factor, third, k in product(structure.observed, THIRDS, predicted_indicators(structure))
        ]
    labels = pd.DataFrame(rows, columns=["parameter", "index", "term", "role"])
    return labels.iloc[np.argsort(pd.factorize(labels["parameter"])[0], kind="stable")]
