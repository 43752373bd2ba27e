"""A model bound to a panel: every name resolved, every formula fitted, every prior chosen."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchlsdem.data import Panel
from torchlsdem.model.defaults import Defaults, label, list_priors
from torchlsdem.model.dynamics.sde import Dynamics, Scales, domain_of
from torchlsdem.model.inputs import Input
from torchlsdem.model.labels import sorted_labels
from torchlsdem.model.measurement import Exact, Structure
from torchlsdem.model.model import Model
from torchlsdem.model.parameters.coefficients import BoundParameter
from torchlsdem.model.parameters.random_effects import Effect
from torchlsdem.model.parameters.weights import Weight

PROBES = 9  # quantiles of each state


@dataclass(eq=False, repr=False)
class Problem:
    """Everything about a fit that depends on neither the grid nor the device. `bind` makes it."""

    model: Model
    panel: Panel  # with the columns that the model uses
    structure: Structure
    centre: np.ndarray  # [indicator]: the model sees (reading − centre) / scale
    scale: np.ndarray
    y: np.ndarray  # [row, indicator], on the model's scale
    scales: Scales
    input: Input
    first_state: str
    dynamics: Dynamics  # the fit's own copy
    parameters: dict[str, BoundParameter]
    covariances: list[str]  # the parameters that are covariance matrices
    effects: list[Effect]
    weights: list[Weight]
    exact: dict[int, Exact] = field(init=False)  # the indicators that have no noise
    known: np.ndarray = field(init=False)  # [row, factor]: states that are given, and NaN elsewhere
    measured: np.ndarray = field(init=False)  # [row, indicator]: the readings that have a density
    # For simulation studies: [chain, row, indicator] gives each chain readings of its own in place of y.
    replicates: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.factors, self.first_rows = self.structure.factors, self.panel.first_rows
        self.lower, self.upper = domain_of(self.dynamics, len(self.factors))

    def defaults(self) -> dict[str, Any]:
        """All that was chosen by default and shapes the posterior, as JSON values."""
        return Defaults(
            self.first_state,
            self.centre,
            self.scale,
            self.scales,
            self.input.describe(),
            {name: parameter.centred for name, parameter in self.parameters.items() if parameter.design},
            *list_priors(self.parameters.values(), self.weights),
            [name for name, parameter in self.parameters.items() if parameter.relative],
            {label(b, c): c.knee for b in self.parameters.values() for c in b.coefficients if c.knee},
        ).describe()

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.panel.frame(np.arange(len(self.panel.time)))

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each scalar that a draw records."""
        return sorted_labels(self).reset_index(drop=True)

    @cached_property
    def median_gap(self) -> float:
        return self.panel.median_gap

    @cached_property
    def probes(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Where a network's drift is recorded: rows across the range of each observed state, and states."""
        states, rows = np.tile(self.scales.centre.numpy(), (len(self.y), 1)), []
        for factor, indicator in self.structure.markers.items():
            seen = np.flatnonzero(~np.isnan(self.y[:, indicator]))
            states[seen, factor] = self.y[seen, indicator]
            ranks = (np.linspace(0.05, 0.95, PROBES) * (len(seen) - 1)).astype(int)
            rows += seen[np.argsort(states[seen, factor], kind="stable")[ranks]].tolist()
        unique = np.array(rows)[np.sort(np.unique(states[rows].round(3), axis=0, return_index=True)[1])]
        return self.panel.frame(unique), states[unique]

    @cached_property
    def distinct_designs(self) -> dict[str, np.ndarray]:
        """For each parameter whose formula must keep it in range, the rows at which it must."""
        names = [name for name, parameter in self.parameters.items() if parameter.constrained]
        return {name: np.unique(self._design_rows(name)[0], axis=0) for name in names}

    @cached_property
    def subject_terms(self) -> dict[str, np.ndarray]:
        """[subject, term]: each random parameter's design, with NaN for terms that change within anyone."""
        found = {name: np.ones((len(self.first_rows), 1)) for name in self.model.random}
        for name in [name for name in found if self.parameters[name].design]:
            matrix, subject = self._design_rows(name)
            firsts = matrix[self.first_rows]
            found[name] = np.where((matrix == firsts[subject]).all(0), firsts, np.nan)
        return found

    def of_subjects(self, subjects: range) -> "Problem":
        """The same posterior's terms for some subjects. It keeps nothing of the others but what they decided
        of θ, its constraints and the record."""
        own, panel, kept = copy.copy(self), self.panel, slice(subjects.start, subjects.stop)
        rows = np.flatnonzero((panel.subject >= kept.start) & (panel.subject < kept.stop))
        vars(own).pop("rows", None)
        own.labels, own.median_gap, own.distinct_designs = self.labels, self.median_gap, self.distinct_designs
        if self.weights:
            own.probes = self.probes
        own.subject_terms = {name: terms[kept].copy() for name, terms in self.subject_terms.items()}
        own.panel, own.first_rows = panel.take(rows), self.first_rows[kept] - rows[0]
        own.y, own.known, own.measured = self.y[rows], self.known[rows], self.measured[rows]
        own.replicates = None if self.replicates is None else self.replicates[:, rows]
        own.input = self.input.of_subjects(np.array(subjects), own.panel.subject, own.panel.time)
        return own

    @property
    def effect_labels(self) -> pd.DataFrame:
        return pd.DataFrame([(e.parameter, e.index) for e in self.effects], columns=["parameter", "index"])

    def _design_rows(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A design as θ sees it, at every row and, if it follows the time, between rows. Also whose."""
        parameter, panel = self.parameters[name], self.panel
        assert parameter.design is not None
        frames, subjects = [self.rows], [panel.subject]
        row = np.flatnonzero(np.diff(panel.subject) == 0)
        for share in (0.19, 0.38, 0.62, 0.81, 1.0) if parameter.design.uses_time and len(row) else ():
            frames.append(self.panel.frame(row, panel.time[row] + share * panel.gaps[row + 1]))
            subjects.append(panel.subject[row])
        matrix = np.concatenate([parameter.design.matrix(frame) for frame in frames])
        return matrix - parameter.offset, np.concatenate(subjects)
