"""The findings, and whether they can be trusted, in sentences for a reader who is no statistician."""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from torchlsdem.posterior.findings import NORMAL_DIP
from torchlsdem.posterior.fit import Fit
from torchlsdem.sampling.diagnostics import MAX_R_HAT, MAX_SHIFT, MIN_ESS, scalar_names

MEANINGS = {
    "day_rate": "speed of the morning surge",
    "day_level": "daytime level",
    "day_power": "abruptness of the morning surge",
    "night_rate": "speed of the night's dip",
    "night_level": "night-time level",
    "night_power": "abruptness of the night's dip",
    "diffusion_var": "size of spontaneous fluctuations",
}
_MOST_NAMED = 6
_SURE = 0.95
_MUCH = 0.5  # posterior SDs


@dataclass(frozen=True)
class Point:
    heading: str
    text: str
    state: Literal["good", "caution", "bad", ""] = ""


def number(value: Any, digits: int = 3, like: float | None = None) -> str:
    """So many significant digits, or the decimal places that `like` would get. A whole part is never cut."""
    if pd.isna(value):
        return "–"
    if math.isinf(value):
        return "∞"
    if value and not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    size = like if like and math.isfinite(like) else value
    places = max(digits - 1 - math.floor(math.log10(abs(size) or 1)), 0)
    return f"{value:z.{places}f}".replace("-", "−")


def interval(row: Any, unit: str = "", digits: int = 3) -> str:
    centre = row["mean"] if "mean" in row else row["median"]
    values = centre, row["q2.5"], row["q97.5"]
    size = sorted(map(abs, values))[1]
    middle, low, high = (number(value, digits, size) for value in values)
    return f"{middle}{unit}" + (f" ({low} to {high})" if values[1] != values[2] else "")


def percent(row: Any) -> str:
    return f"{row['mean']:z.1f}% ({row['q2.5']:z.1f} to {row['q97.5']:z.1f})".replace("-", "−")


def chance(probability: float) -> str:
    if math.isnan(probability):
        return "–"
    return "under 1%" if probability < 0.01 else "over 99%" if probability > 0.99 else f"{probability:.0%}"


def duration(row: Any) -> str:
    if row["unit"] == "hours":
        factor, unit = (60.0, "minutes") if row["median"] < 1.5 else (1.0, "hours")
        factor, unit = (1 / 24, "days") if row["median"] > 72 else (factor, unit)
    else:
        factor, unit = 1, row["unit"]
    return interval({key: row[key] * factor for key in ("median", "q2.5", "q97.5")}, f" {unit}", 2)


def listed(parts: Any, separator: str = ", ") -> str:
    parts = list(parts)
    if len(parts) > _MOST_NAMED + 1:
        parts[_MOST_NAMED:] = [f"and {len(parts) - _MOST_NAMED} more"]
    return separator.join(parts)


def average(table: pd.DataFrame) -> list[dict]:
    return list(table[table["setting"] == "average"].to_dict("records"))


def estimates(summary: pd.DataFrame) -> Point:
    """For a model whose parameters have no meaning that is known here."""
    main = summary[summary["term"] == "Intercept"].assign(term="")
    parts = [
        f"{name} {interval(row)}"
        for name, row in zip(scalar_names(main), main.to_dict("records"), strict=True)
    ]
    text = (
        f"On the model's own scale: {listed(parts, '; ')}."
        if parts
        else "The dynamics has no free parameter."
    )
    if (summary["parameter"] == "drift").any():
        text += " A network learned the drift, so the finding is its curve, under Dynamics."
    return Point("Estimates", text)


def levels(equilibria: pd.DataFrame) -> Point:
    when = {"day": " by day", "night": " at night", "all": ""}
    parts: dict[str, list[str]] = {}
    for row in average(equilibria):
        parts.setdefault(row["indicator"], []).append(interval(row) + when[row["period"]])
    text = listed((f"{name} at {' and '.join(values)}" for name, values in parts.items()), "; ")
    return Point("Usual levels", f"In the average subject the readings settle with {text}.")


def dipping(typical: pd.DataFrame, subjects: pd.DataFrame, personal: bool) -> Point:
    name = typical["indicator"].iloc[0]
    falls = listed(f"{row['indicator']} by {percent(row)}" for row in typical.to_dict("records"))
    text = (
        f"From day to night the average subject's level falls: {falls}. The probability that the average "
        f"subject is a non-dipper, with a fall in {name} of less than {NORMAL_DIP:g}%, is "
        f"{chance(typical['p_under_10'].iloc[0])}. "
    )
    if (typical["mean"] < 0).any():
        text += "A negative dip is a rise. "
    if not personal:
        text += (
            "This model has no random levels, so a subject's dip follows from their covariates alone. It "
            "cannot say who is a non-dipper."
        )
        return Point("Nocturnal dip", text)
    subjects = subjects[subjects["indicator"] == name]
    under = subjects.loc[subjects["observed"].notna(), "p_under_10"]
    low, high = int((under >= 0.8).sum()), int((under <= 0.2).sum())
    text += (
        f"Of {len(under)} subjects with readings by day and by night, the probable non-dippers number "
        f"{low} and the probable dippers {high}, each at least 80% sure. For {len(under) - low - high} it "
        "is unclear."
    )
    return Point("Nocturnal dip", text)


def speed(half_lives: pd.DataFrame) -> Point:
    rows = average(half_lives)
    if "distance" in half_lives:
        day, night = rows
        text = (
            f"When {day['indicator']} is {day['distance']:g} away from its usual level, the pull towards "
            f"that level halves the distance in {duration(day)} by day, and in {duration(night)} at night."
        )
    elif len(rows) == 1:
        text = f"After a disturbance, half of the way back to the usual level takes {duration(rows[0])}."
    else:
        text = (
            "After a disturbance, the factors return together as a mix of patterns. Half of the way back "
            f"takes {duration(rows[0])} for the slowest and {duration(rows[-1])} for the fastest."
        )
    return Point("Speed of recovery", text)


def shape(powers: pd.DataFrame) -> Point:
    sentences = ["In a linear model the pull back to the usual level is the distance to the power 1."]
    for row in average(powers):
        above = row["p_above_1"]
        if above >= _SURE:
            reading = "the change is fast at first and slow to finish, more so than a linear one"
        elif above <= 1 - _SURE:
            reading = "the change keeps a steadier pace than a linear one"
        else:
            reading = "a linear model is not ruled out"
        when = "By day" if row["parameter"] == "day_power" else "At night"
        sentences.append(
            f"{when} the power is {interval(row, digits=2)}, and exceeds 1 with probability "
            f"{chance(above)}: {reading}."
        )
    return Point("Shape of the change", " ".join(sentences))


def effects(coefficients: pd.DataFrame, equilibria: pd.DataFrame | None, dual: bool) -> Point | None:
    tested = coefficients[coefficients["bh_q"].notna()]
    if tested.empty:
        return None
    marked = tested[tested["mark"] != ""].sort_values("bh_q").to_dict("records")
    if not marked:
        return Point(
            "Covariates",
            f"No covariate effect, of {len(tested)} examined, stands out from chance at a false discovery "
            "rate of 10%. That does not show that there is none: see the intervals in Table 1.",
        )
    cases = listed((_effect(row, equilibria, dual) for row in marked), "; ")
    return Point(
        "Covariates",
        f"Of {len(tested)} covariate effects examined, these stand out from chance: {cases}. They are "
        "associations, and need not be causes.",
    )


def _effect(row: dict, equilibria: pd.DataFrame | None, dual: bool) -> str:
    name = row["parameter"]
    meaning = (MEANINGS.get(name, name) if dual else name) + (f" of {row['index']}" if row["index"] else "")
    strength = "goes" if row["mark"] == "**" else "may go"
    text = f"{row['term']} {strength} with a {'higher' if row['mean'] > 0 else 'lower'} {meaning}"
    if equilibria is None or not name.endswith("level") or row["index"]:
        return text
    rows = equilibria[equilibria["period"] == (name.removesuffix("_level") if dual else "all")]
    rows = rows[rows["indicator"] == rows["indicator"].iloc[0]]
    for covariate, group in rows.groupby("covariate"):
        if row["term"] in (covariate, f"scale({covariate})", f"center({covariate})"):
            ends = [
                f"{number(end['mean'])} at {covariate} = {end['value']}"
                for _, end in group.iloc[[0, -1]].iterrows()
            ]
            return f"{text} ({group['indicator'].iloc[0]} {ends[0]}, against {ends[1]})"
    return text


def ranking(comparison: pd.DataFrame) -> Point:
    best, second = comparison.head(2).to_dict("records")
    clear = -second["elpd_diff"] > 2 * second["diff_se"]
    text = (
        f"{best['model']} predicts a new subject best, "
        f"{'clearly ahead of' if clear else 'but cannot be told apart from'} {second['model']} (a difference "
        f"of {number(-second['elpd_diff'])} with a standard error of {number(second['diff_se'], 2)})."
    )
    if comparison["unreliable"].any() or not comparison["converged"].all():
        text += " Some of the figures behind this ranking are unreliable, so take it as a hint."
    return Point("Choice of model", text)


def robustness(sensitivity: pd.DataFrame) -> Point:
    moved = sensitivity["largest_shift"].abs() > _MUCH + 2 * sensitivity["shift_mcse"].fillna(0)
    if moved.any():
        text = f"Other priors moved {listed(scalar_names(sensitivity[moved]))} by more than {_MUCH} SD."
        return Point("Some estimates depend on the priors", text, "caution")
    text = f"Other priors moved no estimate by more than {_MUCH} SD, beyond the noise of the computation."
    return Point("The priors matter little", text, "good")


def convergence(fit: Fit, summary: pd.DataFrame) -> Point:
    figures = (
        f"Largest R-hat {summary['r_hat'].max():.3f}, where at most {MAX_R_HAT} is wanted; smallest "
        f"effective number of draws {summary['ess_bulk'].min():.0f}, where at least {MIN_ESS} are."
    )
    figures = figures if summary["r_hat"].notna().any() else "There are too few draws to judge."
    if fit.converged:
        return Point("The computation has settled", f"Its chains of draws agree. {figures}", "good")
    text = f"Running it again could give other numbers, so it needs a longer run. {figures}"
    return Point("The computation has not settled", text, "bad")


def step(fit: Fit) -> Point:
    if fit.resolution == 1:
        text = "The model was computed with one time step only, so the error that this causes is unknown."
        return Point("The time step is unchecked", text, "caution")
    bias = fit.step_bias()
    if bias["moving"].any():
        names = listed(scalar_names(bias[bias["moving"]]))
        return Point("The time step is too coarse", f"Halving it still moved {names}.", "caution")
    text = f"Halving it moved no estimate by more than {MAX_SHIFT} of its SD, beyond the computation's noise."
    if not fit.converged:
        return Point("The time step is not yet checked", f"{text} But that noise is still large.", "caution")
    return Point("The time step is fine enough", text, "good")


def feature(check: str) -> str:
    text = re.sub(r"increments at lag (\d+)", r"change over \1 readings", check)
    return text.replace("over 1 readings", "between readings").replace("increments", "changes")


def agreement(checks: pd.DataFrame) -> Point:
    flagged = checks[checks["flagged"]]
    opening = "Cohorts simulated from the model were compared with the real one"
    if flagged.empty:
        return Point(
            "The model reproduces the data", f"{opening}, and passed all {len(checks)} checks.", "good"
        )
    cases = listed(
        (
            f"{feature(str(check))} ({', '.join(filter(None, rows['indicator']))})"
            for check, rows in flagged.groupby("check", sort=False)
        ),
        "; ",
    ).replace(" ()", "")
    text = f"{opening}, and differ in {len(flagged)} of {len(checks)} checks: {cases}."
    return Point("The model misses some features of the data", text, "caution")


def overconfidence(fit: Fit, coefficients: pd.DataFrame) -> Point | None:
    random = fit.run["model"]["random"]
    tested = coefficients[coefficients["mark"] != ""] if random else coefficients.dropna(subset="bh_q")
    exposed = [name for name in tested["parameter"].unique() if name not in random]
    if not exposed or len(fit.panel.ids) == 1:
        return None
    text = (
        f"The model has no random effect on {listed(exposed)}, so it takes subjects with the same covariates "
        "to be alike there. If they differ, the intervals are too narrow and too many effects stand out."
    )
    return Point("Covariate effects may look surer than they are", text, "caution")


def unobserved(period: str) -> Point:
    text = f"All that is said of the {period}, the dip included, comes from the priors and not from the data."
    return Point(f"There are no {period} readings", text, "caution")


def overall(points: list[Point]) -> Point:
    states = {point.state for point in points}
    if "bad" in states:
        return Point("Do not rely on these results yet", "The computation needs a longer run.", "bad")
    if "caution" in states:
        reasons = ". ".join(point.heading for point in points if point.state == "caution")
        return Point("Use these results with care", f"{reasons}.", "caution")
    return Point(
        "These results passed every check", "No check can prove a model right, but none failed.", "good"
    )
