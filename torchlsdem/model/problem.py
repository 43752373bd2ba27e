"""A model bound to a panel: every name resolved, every formula fitted, every prior chosen."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from torchlsdem.data import Panel
from torchlsdem.errors import InputError
from torchlsdem.model import covariance, measurement, nights
from torchlsdem.model.blocks import Block, Declaration, Source, build_block
from torchlsdem.model.defaults import FIRST_STATE, Defaults, built_in_name, label, list_priors
from torchlsdem.model.densities import seeded
from torchlsdem.model.dynamics import Parameter, Scales, bounds_of
from torchlsdem.model.effects import CORRELATION, Effect, declare_effects
from torchlsdem.model.exact import find_exact, known_states
from torchlsdem.model.formulas import Design, columns_of
from torchlsdem.model.model import Model
from torchlsdem.model.names import unknown
from torchlsdem.model.weights import Weight, find_weights

PROBES = 9  # quantiles of each state


class Problem:
    """Everything about a fit that depends on neither the grid nor the device. It holds NumPy arrays.

    `defaults` is what `defaults()` gave when a run began. It takes the place of the default rules.
    """

    blocks: dict[str, Block]
    weights: list[Weight]

    def __init__(self, model: Model, panel: Panel, defaults: Mapping[str, Any] | None = None) -> None:
        saved = None if defaults is None else Defaults.from_description(defaults)
        self.first_state = saved.first_state if saved else FIRST_STATE
        self.model, self.dynamics = model, model.dynamics
        daytime = nights.daytime_columns(self.dynamics.daytime, panel)
        named = [name for formula in model.formulas.values() for name in columns_of(formula)]
        self.panel = panel = panel.select(list(dict.fromkeys([*self.dynamics.columns, *daytime, *named])))
        self._check_columns([*self.dynamics.columns, *daytime * isinstance(self.dynamics.daytime, str)])
        nights.check_daytime(self.dynamics.daytime, panel, self.rows)
        self.first_rows = np.flatnonzero(np.diff(panel.subject, prepend=-1))
        self.structure = measurement.Structure.build(model, panel.indicators)
        self.factors = self.structure.factors
        if saved:
            saved.check_suits(panel.indicators, self.factors, self.dynamics)
        self.centre, self.scale = (saved.centre, saved.scale) if saved else self._standardization()
        self.y = (panel.values - self.centre) / self.scale  # [row, indicator]
        # For simulation studies: [chain, row, indicator] gives each chain readings of its own in place of y.
        self.replicates: np.ndarray | None = None
        self.lower, self.upper = (end.expand(len(self.factors)) for end in bounds_of(self.dynamics.domain))
        self.scales = saved.scales if saved else self._scales()
        self.calendar: nights.Calendar | None = None  # where nights are estimated
        if self.dynamics.daytime == nights.ESTIMATED:
            self.calendar = nights.Calendar.build(panel, self.y[:, 0], model, saved.night if saved else None)
        self._bind_parameters()
        if self.structure.has_hidden and not saved:
            from torchlsdem.model.hidden import hidden_scales

            self.scales = hidden_scales(self)
            self._bind_parameters()
        if saved:
            self.blocks = {name: saved.restore_block(block) for name, block in self.blocks.items()}
            self.weights = [saved.restore_weight(weight) for weight in self.weights]
        measurement.check_identified(self.structure, self.dynamics, self.blocks)
        self.exact = find_exact(self)
        self.known, self.measured = known_states(self)

    def defaults(self) -> dict[str, Any]:
        """All that was chosen by default and shapes the posterior, as JSON values."""
        return Defaults(
            self.first_state,
            self.centre,
            self.scale,
            self.scales,
            self.calendar.expected if self.calendar else None,
            {name: block.centred for name, block in self.blocks.items() if block.design},
            *list_priors(self.blocks.values(), self.weights),
            [name for name, block in self.blocks.items() if block.relative],
            {label(b, c): c.knee for b in self.blocks.values() for c in b.coefficients if c.knee},
        ).describe()

    def frame(self, row: np.ndarray, time: np.ndarray | None = None) -> pd.DataFrame:
        """What formulas see at these rows, or at later times while their columns still hold."""
        panel = self.panel
        time = panel.time[row] if time is None else time
        frame = panel.columns.iloc[row].reset_index(drop=True).assign(t=time)
        if panel.clock is not None and panel.time_unit is not None:
            frame["hour"] = (panel.clock[row] + (time - panel.time[row]) * panel.time_unit / 3600) % 24
        return frame

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.frame(np.arange(len(self.panel.time)))

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each scalar that a draw records."""
        from torchlsdem.model.record import Record

        return Record.labels_of(self)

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
        return self.frame(unique), states[unique]

    @cached_property
    def distinct_designs(self) -> dict[str, np.ndarray]:
        """For each parameter whose formula must keep it in range, the rows at which it must."""
        names = [name for name, block in self.blocks.items() if block.constrained]
        return {name: np.unique(self._design_rows(name)[0], axis=0) for name in names}

    @cached_property
    def subject_terms(self) -> dict[str, np.ndarray]:
        """[subject, term]: each random parameter's design, with NaN for terms that change within anyone."""
        found = {name: np.ones((len(self.first_rows), 1)) for name in self.model.random}
        for name in [name for name in found if self.blocks[name].design]:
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
        own.calendar = self.calendar and replace(self.calendar, origin=self.calendar.origin[kept].copy())
        return own

    @property
    def effect_labels(self) -> pd.DataFrame:
        return pd.DataFrame([(e.parameter, e.index) for e in self.effects], columns=["parameter", "index"])

    def _design_rows(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A design as θ sees it, at every row and, if it follows the time, between rows. Also whose."""
        block, panel = self.blocks[name], self.panel
        assert block.design is not None
        frames, subjects = [self.rows], [panel.subject]
        row = np.flatnonzero(np.diff(panel.subject) == 0)
        for share in (0.19, 0.38, 0.62, 0.81, 1.0) if block.design.uses_time and len(row) else ():
            frames.append(self.frame(row, panel.time[row] + share * panel.gaps[row + 1]))
            subjects.append(panel.subject[row])
        matrix = np.concatenate([block.design.matrix(frame) for frame in frames])
        return matrix - block.offset, np.concatenate(subjects)

    def _check_columns(self, names: list[str]) -> None:
        for name in names:
            if not pd.api.types.is_numeric_dtype(self.panel.columns[name]):
                raise InputError(
                    f"The dynamics needs numbers or yes/no flags in {name!r}, but it holds text such as "
                    f"{self.panel.columns[name].iloc[0]!r}."
                )

    def _standardization(self) -> tuple[np.ndarray, np.ndarray]:
        values, chosen = self.panel.values, self.panel.standardize
        if self.dynamics.scale_free if chosen == "auto" else chosen:
            self.panel.check_indicators()
            return np.nanmean(values, 0), np.nanstd(values, 0, ddof=1)
        return np.zeros(values.shape[1]), np.ones(values.shape[1])

    def _scales(self) -> Scales:
        panel, lower, upper = self.panel, self.lower.numpy(), self.upper.numpy()
        markers = self.structure.markers
        # Until `hidden_scales` knows better, a state without indicators is like the first that has some.
        columns = self.y[:, [markers.get(factor, min(markers.values())) for factor in range(len(lower))]]
        centre, spread = np.nanmean(columns, 0), np.nanstd(columns, 0)
        spread = np.where(spread > 0, spread, 1.0)
        for factor in np.flatnonzero((centre <= lower) | (centre >= upper)).tolist():
            if factor in markers:
                raise InputError(
                    f"The mean of {panel.indicators[markers[factor]]} is {centre[factor]:.3g}, outside the "
                    f"dynamics' domain, {lower[factor]:g} to {upper[factor]:g}. Check its units, and that "
                    "`standardize` is off."
                )
            margin = min(spread[factor], (upper[factor] - lower[factor]) / 2)
            centre[factor] = np.clip(centre[factor], lower[factor] + margin, upper[factor] - margin)
        spans = np.maximum.reduceat(panel.time, self.first_rows)
        span = np.median(spans[spans > 0]) if spans.any() else 1.0
        rate = 1 / math.sqrt(panel.median_gap * min(span, 100 * panel.median_gap))
        moments = {
            name: (float(panel.columns[name].mean()), float(panel.columns[name].std(ddof=0)) or 1.0)
            for name in self.dynamics.columns
        }
        return Scales(torch.as_tensor(centre), torch.as_tensor(spread), rate, moments)

    def _bind_parameters(self) -> None:
        """All that follows from the scales."""
        self.dynamics = copy.deepcopy(self.model.dynamics).eval()
        with seeded(0):
            self.dynamics.prepare(self.scales)
        self.blocks = {}
        self.covariances: list[str] = []  # parameters that are covariance matrices
        self.effects: list[Effect] = []
        self._build_blocks()
        self.weights = find_weights(self.dynamics, self.model.priors)
        self._check_names()

    def _build_blocks(self) -> None:
        model = self.model
        others = measurement.declare_measurement(model, self.structure, self.y, self.scales)
        for name, parameter in self.dynamics.declared().items():
            self._add(self._declare(name, parameter), parameter.shape == "covariance")
        for declared in others + (self.calendar.declare() if self.calendar else []):
            self._add(declared)
        if model.initial == "estimated":
            mean, variance = measurement.declare_initial(self.structure, self.scales)
            self._add(mean)
            self._add(variance, is_covariance=True)
        for name in model.random:
            if name not in self.blocks:
                raise unknown("parameter in `random`:", name, self._names())
            effects, spread = declare_effects(name, self.blocks)
            self.effects += effects
            self._add(spread)
            if (self.blocks[spread.name].constants == 0).any():
                raise InputError(
                    f"{spread.name} cannot be fixed at 0. Take {name} out of `random`, or give a small SD."
                )
        if model.correlated and len(self.effects) > 1:
            block = covariance.correlation_block(CORRELATION, "population", len(self.effects))
            self.blocks[block.name] = block

    def _declare(self, name: str, parameter: Parameter) -> Declaration:
        prior = parameter.prior if isinstance(parameter.prior, Distribution) else parameter.prior(self.scales)
        q = self.scales.q
        shape, labels = {
            "scalar": ((1,), [""]),
            "matrix": ((q, q), self.structure.matrix_labels()),
        }.get(parameter.shape, ((q,), self.structure.vector_labels()))
        source: Source = "default" if built_in_name(parameter) else "class"
        return Declaration(name, "dynamics", shape, labels, prior, parameter.paper, source=source)

    def _add(self, declared: Declaration, is_covariance: bool = False) -> None:
        model, name = self.model, declared.name
        if name in self.blocks:
            raise InputError(f"The dynamics' parameter {name!r} has a name that the model uses. Rename it.")
        fixed, correlation = model.fixed.get(name), None
        if is_covariance:
            self.covariances.append(name)
            if self.scales.q > 1:
                declared = replace(declared, entries=[f"{factor},{factor}" for factor in self.factors])
                fixed, correlation = covariance.split_fixed(name, fixed, self.factors)
            elif isinstance(fixed, list):
                fixed = np.ravel(fixed).tolist()
        design, columns = self._design(name)
        if declared.part in ("population", "nights") and (design or name in [*model.log, *model.random]):
            raise InputError(f"{name} describes the population, so it takes no formula, `log` or `random`.")
        self.blocks[name] = build_block(
            declared,
            design=design,
            columns=columns,
            log=name in model.log,
            fixed=fixed,
            priors=model.priors.get(name),
            paper=model.prior_set == "paper",
        )
        if is_covariance and self.scales.q > 1:
            block = covariance.correlation_block(name, declared.part, self.scales.q, correlation)
            self.blocks[block.name] = block

    def _design(self, name: str) -> tuple[Design | None, np.ndarray | None]:
        if name not in self.model.formulas:
            return None, None
        formula, frame = self.model.formulas[name], self.rows
        design = Design.fit(formula, frame, name)
        columns = frame[list(columns_of(formula))]
        firsts = columns.iloc[self.first_rows[self.panel.subject]].reset_index(drop=True)
        if not design.uses_time and columns.equals(firsts):
            # `scale(age)` should not depend on how many readings each subject has.
            frame = frame.iloc[self.first_rows]
            design = Design.fit(formula, frame, name)
        return (None, None) if design.terms == ("Intercept",) else (design, design.matrix(frame))

    def _names(self) -> list[str]:
        return [name for name in self.blocks if "." not in name]

    def _check_names(self) -> None:
        model = self.model
        modules = [name for weight in self.weights for name in weight.names]
        given: dict[str, Any] = {"fixed": model.fixed, "formulas": model.formulas, "log": model.log}
        for key, names in (given | {"priors": model.priors}).items():
            known = self._names() + list(dict.fromkeys(modules)) * (key == "priors")
            for name in [name for name in names if name not in known]:
                raise unknown(f"parameter in `{key}`:", name, known)
