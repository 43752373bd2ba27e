"""What an `ou` says of one factor now and another later, for the average subject.

Apart from noise, x(t + lag) − level = exp(−rate × lag) (x(t) − level). Entry (to, from) of that matrix is the
lagged effect. Times the stationary SD of `from` over that of `to`, it is in SDs of both.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.dynamics.ou import OU
from torchlsdem.posterior.findings import moments
from torchlsdem.posterior.profiles import Cohort
from torchlsdem.posterior.timetables import wait

POINTS = 61
DECAYED = 0.05  # what is left of the slowest pattern at the last of the default lags


def lagged_effects(cohort: Cohort, lags: Any = None) -> pd.DataFrame | None:
    if type(cohort.problem.dynamics).drift is not OU.drift:
        return None
    rate, covariance = _rate_and_stationary(cohort)
    times = _default_lags(cohort, rate) if lags is None else _given_lags(cohort, lags)
    effects = torch.linalg.matrix_exp(
        -torch.tensor(rate[:, None] * times[:, None, None]).contiguous()
    ).mT.numpy()
    spread = np.sqrt(np.diagonal(covariance, 0, 1, 2))[:, None]
    standardized = moments(effects * spread[..., None] / spread[..., None, :])
    columns = moments(effects) | {f"standardized_{name}": values for name, values in standardized.items()}
    factors = cohort.problem.factors
    keys = pd.MultiIndex.from_product([times, factors, factors], names=["lag", "from", "to"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, keys).reset_index()


def stationary_covariance(cohort: Cohort) -> pd.DataFrame | None:
    if type(cohort.problem.dynamics).drift is not OU.drift:
        return None
    covariance, factors = _rate_and_stationary(cohort)[1], cohort.problem.factors
    spread = np.sqrt(np.diagonal(covariance, 0, 1, 2))
    correlation = moments(covariance / (spread[..., None] * spread[:, None]))
    columns = moments(covariance) | {f"correlation_{name}": values for name, values in correlation.items()}
    keys = pd.MultiIndex.from_product([factors, factors], names=["row", "column"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, keys)
    return table.assign(p_stationary=np.isfinite(spread).all(1).mean()).reset_index()


def _rate_and_stationary(cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
    """Both [draw, q, q]. The covariance is NaN in a draw whose process has no stationary law."""
    equation = cohort.equation(cohort.periods[0])
    rate = equation.parameters["rate"][:, 0, 0].numpy()
    x = equation.domain.safe.expand(len(rate), 1, 1, -1)
    noise = np.broadcast_to(equation.covariance(x)[:, 0, 0].numpy(), rate.shape)
    is_stable, eye = (np.linalg.eigvals(rate).real > 0).all(1), np.eye(rate.shape[1])
    system = np.kron(rate[is_stable], eye[None]) + np.kron(eye[None], rate[is_stable])
    covariance = np.full(rate.shape, np.nan)
    solved = np.linalg.solve(system, noise[is_stable].reshape(-1, eye.size, 1))
    covariance[is_stable] = solved.reshape(-1, *eye.shape)
    return rate, covariance


def _default_lags(cohort: Cohort, rate: np.ndarray) -> np.ndarray:
    panel, slowest = cohort.panel, np.median(np.linalg.eigvals(rate).real.min(1))
    span = np.maximum.reduceat(panel.time, panel.first_rows).max()
    return np.linspace(0, min(span, -math.log(DECAYED) / slowest) if slowest > 0 else span, POINTS)


def _given_lags(cohort: Cohort, lags: Any) -> np.ndarray:
    try:
        listed = [lags] if np.ndim(lags) == 0 else list(lags)
        times = np.array(
            [wait(cohort.panel, lag, "lags") if isinstance(lag, str) else float(lag) for lag in listed]
        )
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise InputError(f'`lags` are model times from 0 up, or durations such as "6h", not {lags!r}.')
    return times
