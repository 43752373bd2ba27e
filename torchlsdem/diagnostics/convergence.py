"""Whether draws can be trusted: Monte Carlo error, ESS and R-hat from ArviZ, and the bias of the time step.

Each resolution halves the step, which divides a bias of order p by 2^p. So the shift of a posterior mean from
resolution k - 1 to k, over 2^p - 1, estimates how far it still has to go.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import fdtri

from torchlsdem.diagnostics import short_chains
from torchlsdem.diagnostics.arviz_versions import arviz

KEYS = ["parameter", "index", "term"]
MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_SHIFT = 0.2  # posterior SDs
FINE_SHIFT = 0.3  # posterior SDs
SHIFT_ERRORS = 2.0  # Monte Carlo standard errors by which a shift must clear either of those
MAX_STIFFNESS = 0.25  # the mean of |J| h above which two resolutions can agree and both be wrong
FALSE_ALARMS = 0.01  # the chance that some random effect is flagged, if all have an ESS of MIN_ESS
_FEWEST_DRAWS = 4  # ArviZ's own limit


def is_judged(labels: pd.DataFrame) -> np.ndarray:
    """Network weights are not identified, so chains need not agree on them."""
    return (labels["role"] != "weight").to_numpy()


def scalar_names(labels: pd.DataFrame) -> list[str]:
    """A name for each row, such as "noise_var[HR]" or "day_level[Sex]"."""
    names = []
    for parameter, *parts in labels[KEYS].itertuples(index=False):
        inside = ", ".join(part for part in parts if part)
        names.append(f"{parameter}[{inside}]" if inside else parameter)
    return names


def statistics(labels: pd.DataFrame, draws: np.ndarray, superchains: int = 0) -> pd.DataFrame:
    """The judged labels with mean, sd, mcse, both ESSs and r_hat. `draws` is [chain, draw, label].

    With `superchains`, those are as `short_chains.py` takes them, and `ess_wanted` is one more column.
    """
    judged = is_judged(labels)
    draws = draws[..., judged]
    flat = pd.DataFrame(draws.reshape(draws.shape[0] * draws.shape[1], -1))
    table = (
        labels[judged].reset_index(drop=True).assign(mean=flat.mean(skipna=False), sd=flat.std(skipna=False))
    )
    if superchains and draws.shape[1] >= _FEWEST_DRAWS:
        return table.assign(
            **short_chains.errors(draws),
            r_hat=_diagnose(arviz.rhat, short_chains.nested(draws, superchains), "rank"),
            ess_wanted=max(MIN_ESS, short_chains.ESS_OF_EACH * len(draws)),
        )
    # A lone chain is compared with itself, half against half.
    half = draws.shape[1] // 2
    compared = draws if len(draws) > 1 else np.stack([draws[0, :half], draws[0, half : 2 * half]])
    return table.assign(
        mcse=_diagnose(arviz.mcse, draws, "mean"),
        ess_bulk=_diagnose(arviz.ess, draws, "bulk"),
        ess_tail=_diagnose(arviz.ess, draws, "tail", prob=(0.05, 0.95)),
        r_hat=_diagnose(arviz.rhat, compared, "rank"),
    )


def ess_wanted(table: pd.DataFrame) -> int:
    """Of each row of `statistics`."""
    return int(max(table.get("ess_wanted", ()), default=MIN_ESS))


def autocorrelation(draws: np.ndarray, lag: int) -> np.ndarray:
    """Within chains, of draws that are [chain, draw, ...]. NaN if the chains are too short or constant."""
    if (count := draws.shape[1]) <= lag:
        return np.full(draws.shape[2:], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        centred = draws - draws.mean(axis=1, keepdims=True)
        return (centred[:, lag:] * centred[:, : count - lag]).sum((0, 1)) / np.square(centred).sum((0, 1))


def judge_effects(draws: np.ndarray, among: int) -> tuple[np.ndarray, np.ndarray]:
    """The split R-hat of each random effect, and whether it is too large. `draws` is [chain, draw, ...].

    Of many effects some would pass any fixed limit by chance. So the limit is that of an F test, `among` so
    many, of whether the half chains differ more than an ESS of MIN_ESS allows, or of half the draws.
    """
    half = draws.shape[1] // 2
    if half < _FEWEST_DRAWS:
        return np.full(draws.shape[2:], np.nan), np.zeros(draws.shape[2:], bool)
    halves = draws[:, : 2 * half].reshape(-1, half, *draws.shape[2:])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = halves.mean(1).var(0, ddof=1) / halves.var(1, ddof=1).mean(0)
    count = len(halves)
    ess = min(MIN_ESS, count * half / 2)
    limit = fdtri(count - 1, max(ess - count, 1), 1 - FALSE_ALARMS / among) * count / ess
    return np.sqrt(1 - 1 / half + ratio), ~(ratio <= limit)


def unconverged(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `statistics` that miss the R-hat or ESS target, or for which neither can be computed."""
    good = (table["r_hat"] <= MAX_R_HAT) & (table[["ess_bulk", "ess_tail"]] >= ess_wanted(table)).all(axis=1)
    # A drift's component may be free of parameters. A constant parameter, though, is a frozen chain.
    known = (table["role"] == "function") & (table["sd"] <= 1e-12 * table["mean"].abs())
    return table[~(good | known)]


def step_bias(coarse: pd.DataFrame | None, fine: pd.DataFrame, order: int = 1) -> pd.DataFrame:
    """The bias left in `fine`'s means, its Monte Carlo error, its size in SDs, and whether it matters.

    `shift_bound` is the shift itself plus two of its errors, in SDs. An exact scheme has no `coarse`.
    """
    shift = 0.0 * fine["mean"] if coarse is None else coarse["mean"] - fine["mean"]
    error = 0.0 * fine["mean"] if coarse is None else np.hypot(coarse["mcse"], fine["mcse"])
    sd, ratio = fine["sd"].where(fine["sd"] > 1e-12 * fine["mean"].abs(), np.inf), 2**order - 1
    return fine[KEYS].assign(
        bias=shift / ratio,
        mcse=error / ratio,
        bias_in_sd=shift / ratio / sd,
        moving=shift.abs() > MAX_SHIFT * sd + SHIFT_ERRORS * error,
        shift_bound=((shift.abs() + SHIFT_ERRORS * error) / sd).where(sd < np.inf, 0.0),
    )


def is_fine(bias: pd.DataFrame) -> bool:
    return bool((bias["shift_bound"] < FINE_SHIFT).all())


def _diagnose(function: Any, draws: np.ndarray, method: str, **options: Any) -> np.ndarray:
    """One number for each label; NaN where the draws are too few or not finite."""
    result = np.full(draws.shape[-1], np.nan)
    finite = np.isfinite(draws).all(axis=(0, 1))
    if draws.shape[1] >= _FEWEST_DRAWS and finite.any():
        dataset = xr.Dataset({"x": (("chain", "draw", "label"), draws[..., finite])})
        with np.errstate(divide="ignore", invalid="ignore"):
            result[finite] = function(dataset, method=method, **options)["x"].to_numpy()
    return result
