"""The tables that need only draws: summary.csv and levels.csv."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from torchlsdem.errors import InputError
from torchlsdem.runs.finished import Run
from torchlsdem.sampling.diagnostics import KEYS, is_judged, step_bias

_SUMMARY = [*KEYS, "mean", "sd", "z", "q2.5", "q97.5", "bh_q", "mcse", "ess_bulk", "ess_tail", "r_hat"]


def summary_of(fit: Run) -> pd.DataFrame:
    """A row for each free scalar at the finest resolution, as in summary.csv."""
    return summary_table(fit.statistics[-1], fit.draws[..., is_judged(fit.labels)])


def levels_of(fit: Run) -> pd.DataFrame:
    """The estimates at each resolution and extrapolated to a step of zero, as in levels.csv."""
    return levels_table(fit.statistics, fit.order, fit.exact)


def step_bias_of(fit: Run) -> pd.DataFrame:
    """How far the time step still biases each mean, judged from the two finest resolutions."""
    if fit.exact:
        return step_bias(None, fit.statistics[-1])
    if fit.resolution == 1:
        raise InputError(
            "Step bias is judged from two resolutions, and this run has one. Raise `resolutions`."
        )
    return step_bias(fit.statistics[-2], fit.statistics[-1], fit.order)


def summary_table(statistics: pd.DataFrame, draws: np.ndarray) -> pd.DataFrame:
    """`draws` is [chain, draw, scalar], with a scalar for each row of `statistics`."""
    table = statistics.copy()
    table["z"] = table["mean"] / table["sd"].where(table["sd"] > 0)
    table["q2.5"], table["q97.5"] = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    table["bh_q"] = np.nan
    effects = (table["role"] == "parameter") & ~table["term"].isin(["", "Intercept"]) & table["z"].notna()
    if effects.any():
        table.loc[effects, "bh_q"] = stats.false_discovery_control(
            2 * stats.norm.sf(table["z"][effects].abs())
        )
    return table[_SUMMARY]


def levels_table(statistics: Sequence[pd.DataFrame], order: int = 1, exact: bool = False) -> pd.DataFrame:
    """From each resolution's statistics, coarsest first."""
    named = {str(resolution): table for resolution, table in enumerate(statistics, 1)}
    if exact or len(statistics) > 1:
        named["extrapolated"] = (
            statistics[-1] if exact else _extrapolate(statistics[-2], statistics[-1], 2**order)
        )
    rows = pd.concat([table.assign(resolution=name) for name, table in named.items()], ignore_index=True)
    return rows[[*KEYS, "resolution", "mean", "sd", "mcse"]]


def _extrapolate(coarse: pd.DataFrame, fine: pd.DataFrame, ratio: int) -> pd.DataFrame:
    """Richardson's formula, for a bias that halving the step divides by `ratio`."""
    mean, sd = ((ratio * fine[column] - coarse[column]) / (ratio - 1) for column in ("mean", "sd"))
    mcse = np.hypot(ratio * fine["mcse"], coarse["mcse"]) / (ratio - 1)
    return fine.assign(mean=mean, sd=sd.where(sd > 0, fine["sd"]), mcse=mcse)
