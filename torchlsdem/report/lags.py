"""Figures against the time lag: one factor's effect on another, and the autocorrelation of residuals."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.posterior.findings import clock_unit
from torchlsdem.report.canvas import COLOURS, GREY, SHADE, finish, label, panels, style

_MOST_PANELS = 16


def lagged_effects(problem: Problem, table: pd.DataFrame | None) -> Figure:
    """`table` is that of `lagged.lagged_effects`."""
    if table is None:
        raise InputError("Lagged effects belong to the ou model. Use plot_drift().")
    is_stationary = table["standardized_mean"].notna().all()
    (length, unit), prefix = clock_unit(problem), "standardized_" * bool(is_stationary)
    scale = "SDs per SD" if is_stationary else "effect"
    if len(pairs := list(table.groupby(["from", "to"], sort=False))) > _MOST_PANELS:
        return _by_source(table.assign(lag=length * table["lag"], mean=table[f"{prefix}mean"]), unit, scale)
    figure, axes = panels(len(pairs), min(len(problem.factors), 4))
    for axis, ((source, target), rows) in zip(axes, pairs, strict=True):
        lags, (mean, low, high) = (
            length * rows["lag"],
            (rows[prefix + name] for name in ("mean", "q2.5", "q97.5")),
        )
        axis.fill_between(lags, low, high, color=COLOURS[0], alpha=0.16, linewidth=0, label="95% interval")
        axis.plot(lags, mean, color=COLOURS[0], label="posterior mean")
        axis.axhline(0, color=GREY, linewidth=0.6)
        label(axis, f"{source} now, {target} later", f"lag in {unit}", scale)
    return finish(figure)


def _by_source(table: pd.DataFrame, unit: str, scale: str) -> Figure:
    """For many factors: a panel for each, with its mean effects on the others."""
    factors = list(table["from"].unique())
    figure, axes = panels(len(factors), 3 if len(factors) in (5, 6, 9) else 4, 2.6)
    for axis, source in zip(axes, factors, strict=True):
        axis.sharey(axes[0])
        for target, rows in table[(table["from"] == source) & (table["to"] != source)].groupby(
            "to", sort=False
        ):
            axis.plot(rows["lag"], rows["mean"], label=f" {target}", **style(factors.index(target)))
        axis.axhline(0, color=GREY, linewidth=0.6)
        label(axis, f"{source} now", f"lag in {unit}", scale * (axis is axes[0]))
    return finish(figure, "later")


def residuals(problem: Problem, table: pd.DataFrame) -> Figure:
    """`table` is that of `residuals.autocorrelation`."""
    if table.empty:
        raise InputError("There are too few pairs of readings for an autocorrelation.")
    (length, unit), groups = clock_unit(problem), list(table.groupby("indicator", sort=False))[:_MOST_PANELS]
    figure, axes = panels(len(groups), 3 if len(groups) > 4 else len(groups), 2.6)
    for axis, (name, rows) in zip(axes, groups, strict=True):
        axis.sharey(axes[0])
        lags, chance = length * rows["lag"], 1.96 / np.sqrt(rows["pairs"])
        axis.fill_between(lags, -chance, chance, color=SHADE, linewidth=0, label="95% range under the model")
        axis.plot(lags, rows["autocorrelation"], "o", color=COLOURS[0], markersize=4, label="residuals")
        axis.axhline(0, color=GREY, linewidth=0.6)
        label(axis, str(name), f"lag in {unit}", "autocorrelation" * (axis is axes[0]))
    return finish(figure)
