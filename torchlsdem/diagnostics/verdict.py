"""A finished run's diagnostics, put in words: what is wrong and what to try."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchlsdem.diagnostics import convergence
from torchlsdem.diagnostics.causes import NAMED, likely_cause, repeats, several_solutions
from torchlsdem.diagnostics.convergence import (
    FINE_SHIFT,
    MAX_R_HAT,
    MAX_SHIFT,
    MAX_STIFFNESS,
    scalar_names,
)
from torchlsdem.diagnostics.outweighed import left_solution_text, left_solutions
from torchlsdem.diagnostics.resolution_draws import ResolutionDraws
from torchlsdem.model.problem import Problem

USUAL_FINAL_DRAWS = 1000
_HOPELESS = 1.1  # an R-hat that more draws alone seldom mend


class Outcome(NamedTuple):
    """All that a run is judged on."""

    problem: Problem
    samples: Sequence[ResolutionDraws]
    order: int  # of the scheme
    exact: bool
    gave_up: bool  # whether it stopped because more draws would be wasted
    is_paper: bool  # whether it used the paper's method
    limit: str  # the setting that bounds its resolutions
    refusal: str | None  # why it could not have the next one
    flat: str  # the warning of subjects who never vary, if any
    outweighed: list[tuple[np.ndarray, float]]  # the solutions that warm-up left
    advice: list[str]  # on the step, from the paths


def verdict(outcome: Outcome) -> dict[str, Any]:
    """The entries of run.json that judge the run."""
    samples = outcome.samples
    table, converged, groups = samples[-1].judged(), samples[-1].converged, samples[-1].solutions()
    stiffness = samples[-1].stiffness
    advice = None if converged else _convergence_warning(table, groups, outcome)
    messages, bias = [advice] if advice else [], None
    given_up = outcome.gave_up  # then the step is not what to mend
    if len(samples) > 1 and not outcome.exact:
        bias = convergence.step_bias(samples[-2].judged(), table, outcome.order)
        if bias["moving"].any() and not given_up:
            caveat = (
                "" if converged else " Chains that have not converged can also cause this: mend that first."
            )
            messages.append(_bias_warning(bias[bias["moving"]], outcome) + caveat)
        elif converged and not convergence.is_fine(bias):
            messages.append(
                f"The time step is not shown to be fine. {shift_bound_text(bias)} More `draws` would tell."
            )
    if stiffness > MAX_STIFFNESS and not given_up:
        messages.append(f"{stiffness_text(stiffness)} Shorten `step`, or raise `{outcome.limit}`.")
    if converged and len(loose := convergence.unconverged(samples[-1].statistics())):
        messages.append(
            f"The total drift has converged, but not {', '.join(dict.fromkeys(loose['parameter']))}, for "
            "which the network can stand in. Read the drift itself, and not those estimates."
        )
    left = left_solutions(outcome.problem, outcome.outweighed, samples[-1].statistics())
    messages += map(left_solution_text, left)
    if outcome.refusal:
        messages.append(f"Refining stopped at resolution {samples[-1].resolution}. {outcome.refusal}")
    return {
        "converged": converged,
        "solutions": len(groups),
        "left_solutions": left,
        "confounded": samples[-1].confounded,
        "advice": advice,
        "step_bias": None if bias is None else _largest(bias, table),
        "warnings": [*messages, *outcome.advice],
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


def _convergence_warning(table: pd.DataFrame, groups: list[np.ndarray], outcome: Outcome) -> str:
    sample, poor = outcome.samples[-1], convergence.unconverged(table)
    problem = outcome.problem
    if len(groups) > 1:
        return several_solutions(problem, table, sample.judged_draws, groups)
    if len(poor) and poor["ess_bulk"].isna().all() and poor["mean"].notna().all():
        return f"This fit has not converged: draws = {sample.kept} is too few to compute ESS. Raise `draws`."
    distinct = poor[~repeats(problem, poor)]
    worst = distinct.sort_values("r_hat", ascending=False, na_position="first").head(NAMED)
    ess = poor[["ess_bulk", "ess_tail"]].min(axis=1)
    text = "This fit has not converged, so do not rely on it yet. "
    if len(poor):
        rows = zip(scalar_names(worst), worst["r_hat"], ess[worst.index], strict=True)
        cases = ", ".join(f"{name} ({_figures(*figures)})" for name, *figures in rows)
        text += (
            f"{len(poor)} of {len(table)} estimates miss R-hat <= {MAX_R_HAT}, or bulk and tail ESS >= "
            f"{convergence.ess_wanted(table)}. Worst: {cases}. "
        )
    if sample.unsettled:
        subject, effect, r_hat = max(sample.unsettled, key=lambda each: each[2])
        text += (
            f"The chains disagree on {len(sample.unsettled)} of the subjects' random effects, most on "
            f"{problem.effects[effect].label} of subject {subject} (R-hat {r_hat:.2f}). "
        )
    if strays := sample.strays():
        text += f"{strays} of the {len(sample.draws)} chains lie apart from the rest. "
    if outcome.flat:
        return f"{text}More draws are unlikely to help. {outcome.flat}"
    acceptance = sample.describe()["acceptance"]
    cause = likely_cause(problem, table, sample.judged_draws, worst.index.tolist(), acceptance)
    if outcome.is_paper:
        cause = 'method = "auto" usually mixes much faster than the paper\'s sampler.'
    if outcome.gave_up:
        return f"{text}It mixes too slowly for more draws to help. {cause}"
    shortfall = min(max(2.0, convergence.ess_wanted(table) / ess.min()), 10.0)
    draws = max(
        100 * math.ceil(shortfall * sample.kept / 100), 0 if sample.superchains else USUAL_FINAL_DRAWS
    )
    text += f"Try draws = {draws}; --resume extends a saved run."
    if not (poor["r_hat"] <= _HOPELESS).all():
        return f"{text} The chains disagree widely, so that may not be enough. {cause}"
    return f"{text} {cause}" if outcome.is_paper else text


def _figures(r_hat: float, ess: float) -> str:
    return (
        f"R-hat {r_hat:.3f}, ESS {ess:.0f}" if math.isfinite(r_hat) else "no R-hat: stuck, or too few draws"
    )


def _bias_warning(moving: pd.DataFrame, outcome: Outcome) -> str:
    resolution = outcome.samples[-1].resolution
    worst = moving.sort_values("bias_in_sd", key=abs, ascending=False).head(NAMED)
    sizes = zip(scalar_names(worst), worst["bias_in_sd"].abs(), strict=True)
    cases = ", ".join(f"{name} ({size:.2f} SD)" for name, size in sizes)
    key = outcome.limit
    remedy = (
        "Use"
        if outcome.refusal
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
