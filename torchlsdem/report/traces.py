"""Figures of the sampling itself: traces, autocorrelation, and estimates against resolution."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchlsdem.diagnostics import convergence
from torchlsdem.diagnostics.convergence import is_judged, scalar_names
from torchlsdem.errors import InputError, unknown
from torchlsdem.posterior.estimates import levels_of, step_bias_of, summary_of
from torchlsdem.report.canvas import COLOURS, GREY, finish, label, panels, style
from torchlsdem.runs.finished import Run

Names = str | Sequence[str] | None
_SHOWN = 8
_MOST_LAGS = 50
_MOST_POINTS = 500  # of a trace


def traces(fit: Run, parameters: Names = None) -> Figure:
    chosen = _choose(fit, parameters, summary_of(fit)["r_hat"])
    figure, axes = panels(len(chosen), 4, 2.2)
    kept = np.arange(0, fit.draws.shape[1], -(-fit.draws.shape[1] // _MOST_POINTS))
    for axis, (name, column) in zip(axes, chosen.items(), strict=True):
        for chain, draws in enumerate(fit.draws[: len(COLOURS), kept, column]):
            axis.plot(kept, draws, color=COLOURS[chain], linewidth=0.5, alpha=0.8, label=f"chain {chain + 1}")
        label(axis, _title(name), "draw")
    return finish(figure)


def autocorrelation(fit: Run, other: Run | None = None, parameters: Names = None) -> Figure:
    chosen = _choose(fit, parameters, -summary_of(fit)["ess_bulk"])
    if other is None:
        runs = {_moves(fit, k, f"resolution {k}"): fit.draws_at(k) for k in range(1, fit.resolution + 1)}
    elif not isinstance(other, Run) or scalar_names(other.labels) != scalar_names(fit.labels):
        raise InputError("`other` must be a fit of the same model, such as one with cross_probability = 0.")
    else:
        runs = {
            _moves(each, each.resolution, f"{which} fit, resolution {each.resolution}", True): each.draws
            for which, each in (("this", fit), ("other", other))
        }
    figure, axes = panels(len(chosen), 4, 2.2)
    for axis, (name, column) in zip(axes, chosen.items(), strict=True):
        for position, (run, draws) in enumerate(runs.items()):
            lags = min(_MOST_LAGS, draws.shape[1] // 3 + 1)
            values = [convergence.autocorrelation(draws[..., column], lag) for lag in range(lags + 1)]
            axis.plot(values, label=run, **style(position))
        axis.axhline(0, color=GREY, linewidth=0.6)
        axis.set_ylim(-0.45, 1.03)
        label(axis, _title(name), "lag", "autocorrelation" * (axes.index(axis) % 4 == 0))
    return finish(figure)


def resolutions(fit: Run, parameters: Names = None) -> Figure:
    moved = step_bias_of(fit)["bias_in_sd"].abs() if fit.resolution > 1 else summary_of(fit)["r_hat"]
    chosen, levels = _choose(fit, parameters, moved), levels_of(fit)
    figure, axes = panels(len(chosen), 4, 2.2)
    for axis, name in zip(axes, chosen, strict=True):
        rows = levels[np.array(scalar_names(levels)) == name]
        place, finest = np.arange(len(rows)), rows.iloc[fit.resolution - 1]
        ends = finest["mean"] + finest["sd"] * np.r_[-1, 1]
        axis.axhspan(*ends, color=COLOURS[0], alpha=0.12, linewidth=0, label="finest mean ± 1 posterior SD")
        errors = 2 * rows["mcse"].fillna(0)
        axis.errorbar(place, rows["mean"], errors, fmt="o", markersize=4, label="mean ± 2 Monte Carlo errors")
        axis.set_xticks(place, rows["resolution"].replace("extrapolated", "limit"))
        axis.set_xlim(-0.5, len(rows) - 0.5)
        label(axis, _title(name), "resolution")
    return finish(figure)


def _moves(fit: Run, resolution: int, name: str, always: bool = False) -> str:
    if "cross_resolution" in fit.run["levels"][resolution - 1]["acceptance"]:
        return f"{name}, with cross-resolution"
    return f"{name}, without cross-resolution" if always else name


def _title(name: str) -> str:
    return name.replace("[Intercept]", "").replace(", Intercept]", "]").replace("[", " [", 1)


def _choose(fit: Run, parameters: Names, badness: pd.Series) -> dict[str, int]:
    """Names and columns among the draws: of the parameters asked for, or else the worst by `badness`."""
    labels = fit.labels.assign(name=scalar_names(fit.labels))[is_judged(fit.labels)]
    if parameters is None:
        worst = np.argsort(-np.nan_to_num(badness.to_numpy(), nan=np.inf), kind="stable")[:_SHOWN]
        labels = labels.iloc[np.sort(worst)]
    else:
        wanted = [parameters] if isinstance(parameters, str) else list(parameters)
        if strays := [name for name in wanted if name not in {*labels["parameter"], *labels["name"]}]:
            raise unknown("parameter", strays[0], labels["parameter"].unique())
        labels = labels[labels["parameter"].isin(wanted) | labels["name"].isin(wanted)]
    if labels.empty:
        raise InputError("There is no parameter to draw. Name at least one that the model estimates.")
    return dict(zip(labels["name"], labels.index, strict=True))
