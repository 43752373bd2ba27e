"""A finished run's diagnostics, put in words: what is wrong and what to try."""

import math
from typing import Any

import pandas as pd

from torchlsdem.sampling import diagnostics
from torchlsdem.sampling.diagnostics import (
    FINE_SHIFT,
    MAX_R_HAT,
    MAX_SHIFT,
    MAX_STIFFNESS,
    MIN_ESS,
    scalar_names,
)
from torchlsdem.sampling.schedule import USUAL_FINAL_DRAWS
from torchlsdem.sampling.scheduler import Scheduler

_APART = 1.1  # an R-hat that more draws alone seldom mend
_NAMED = 3


def verdict(scheduler: Scheduler) -> dict[str, Any]:
    """The `converged`, `step_bias` and `warnings` entries of run.json."""
    levels = scheduler.levels
    table = levels[-1].statistics()
    poor = diagnostics.unconverged(table)
    scheme, stiffness = scheduler.sampler.scheme, levels[-1].stiffness
    messages, bias = [] if poor.empty else [_convergence_warning(poor, len(table), scheduler)], None
    if len(levels) > 1 and not scheme.exact:
        bias = diagnostics.step_bias(levels[-2].statistics(), table, scheme.order)
        if bias["moving"].any():
            caveat = (
                "" if poor.empty else " Chains that have not converged can also cause this: mend that first."
            )
            messages.append(_bias_warning(bias[bias["moving"]], scheduler) + caveat)
        elif poor.empty and not diagnostics.is_fine(bias):
            messages.append(
                f"The time step is not shown to be fine. {shift_bound_text(bias)} More `draws` would tell."
            )
    if stiffness > MAX_STIFFNESS:
        messages.append(f"{stiffness_text(stiffness)} Shorten `step`, or raise `{_limit(scheduler)}`.")
    if scheduler.refusal:
        messages.append(f"Refining stopped at resolution {levels[-1].resolution}. {scheduler.refusal}")
    return {
        "converged": poor.empty,
        "step_bias": None if bias is None else _largest(bias, table),
        "warnings": [*messages, *scheduler.sampler.advice()],
    }


def shift_bound_text(bias: pd.DataFrame) -> str:
    row = int(bias["shift_bound"].fillna(math.inf).argmax())
    return (
        f"Halving it moved no mean by more than {bias['shift_bound'].iloc[row]:.2f} posterior SD, counting "
        f"two Monte Carlo errors ({scalar_names(bias)[row]}), where under {FINE_SHIFT} is wanted."
    )


def stiffness_text(stiffness: float) -> str:
    return (
        f"On average a time step is {stiffness:.2f} of the time that the drift takes to relax. Above "
        f"{MAX_STIFFNESS}, two resolutions can agree and both be biased."
    )


def _convergence_warning(poor: pd.DataFrame, scalars: int, scheduler: Scheduler) -> str:
    level, settings = scheduler.levels[-1], scheduler.schedule.settings
    if poor["ess_bulk"].isna().all() and poor["mean"].notna().all():
        return f"This fit has not converged: draws = {level.kept} is too few to compute ESS. Raise `draws`."
    worst = poor.sort_values("r_hat", ascending=False, na_position="first").head(_NAMED)
    cases = ", ".join(
        f"{name} ({_figures(r_hat, ess)})"
        for name, r_hat, ess in zip(scalar_names(worst), worst["r_hat"], worst["ess_bulk"], strict=True)
    )
    text = (
        f"This fit has not converged, so do not rely on it yet: {len(poor)} of {scalars} estimates miss "
        f"R-hat <= {MAX_R_HAT} or bulk ESS >= {MIN_ESS}. Worst: {cases}. "
    )
    shortfall = min(max(2.0, MIN_ESS / poor["ess_bulk"].min()), 10.0)
    draws = max(100 * math.ceil(shortfall * level.kept / 100), USUAL_FINAL_DRAWS)
    text += f"Try draws = {draws}; --resume extends a saved run."
    if not (poor["r_hat"] <= _APART).all():
        text += (
            " The chains disagree widely. If that persists, raise `warmup`, or tighten the priors of these "
            "parameters or fix them: the data may not identify them."
        )
    if settings.method == "paper":
        text += ' method = "auto" usually mixes much faster than the paper\'s sampler.'
    return text


def _figures(r_hat: float, ess: float) -> str:
    return (
        f"R-hat {r_hat:.3f}, ESS {ess:.0f}" if math.isfinite(r_hat) else "no R-hat: stuck, or too few draws"
    )


def _limit(scheduler: Scheduler) -> str:
    return "max_resolutions" if scheduler.schedule.settings.resolutions == "auto" else "resolutions"


def _bias_warning(moving: pd.DataFrame, scheduler: Scheduler) -> str:
    resolution = scheduler.levels[-1].resolution
    worst = moving.sort_values("bias_in_sd", key=abs, ascending=False).head(_NAMED)
    sizes = zip(scalar_names(worst), worst["bias_in_sd"].abs(), strict=True)
    cases = ", ".join(f"{name} ({size:.2f} SD)" for name, size in sizes)
    key = _limit(scheduler)
    remedy = (
        "Use"
        if scheduler.refusal
        else f"Raise `{key}` (--resume continues a saved run), shorten `step`, or use"
    )
    return (
        f"The time step still biases this fit: from resolution {resolution - 1} to {resolution}, the last "
        f"allowed, {len(moving)} of the means moved by more than {MAX_SHIFT} posterior SD beyond Monte Carlo "
        f"error. The largest biases left: {cases}. "
        f"{remedy} the extrapolated estimates in levels.csv."
    )


def _largest(bias: pd.DataFrame, table: pd.DataFrame) -> dict[str, Any] | None:
    known = bias[bias["mcse"].notna() & (table["sd"] > 0)]
    if known.empty:
        return None
    row = known["bias_in_sd"].abs().idxmax()
    return {
        "largest": scalar_names(bias)[row],
        "bias_in_sd": float(bias["bias_in_sd"][row]),
        "mcse_in_sd": float(bias["mcse"][row] / table["sd"][row]),
        "shift_bound": float(known["shift_bound"].max()),
    }
