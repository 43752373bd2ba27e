"""Simulated cohorts with the design of Lu, Chow, Sherwood and Zhu (2015), at their Table 1 estimates.

python -m experiments.shared.cohort cohort.csv --kind dual --subjects 179

Each subject is followed for 24 hours, with a reading about every 20 minutes by day and every 30 by night.
One unit of `time` is 12 hours. The simulator uses NumPy alone, so it is a check on the package.

dual      the dual OU with all 42 coefficients
plain     its intercepts alone
linear    one OU for day and night
"""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

KINDS = ("dual", "plain", "linear")
DRIFT = ["day_rate", "day_level", "day_power", "night_rate", "night_level", "night_power"]
TERMS = ["Intercept", "caffeine", "negative", "positive", "gender", "race", "age"]
ESTIMATES = pd.DataFrame(
    [
        [2.568, 0.606, 0.026, 0.214, 0.458, 0.242, -0.083],
        [0.377, 0.025, 0.106, -0.014, 0.206, -0.163, 0.110],
        [1.621, -0.203, -0.196, -0.181, -0.238, -0.034, 0.157],
        [2.737, 0.326, 0.002, 0.236, 0.269, 0.632, 0.184],
        [-1.206, 0.168, 0.067, -0.013, 0.298, -0.109, 0.147],
        [1.135, 0.702, 0.286, -0.030, 0.060, -0.113, -0.001],
    ],
    index=DRIFT,
    columns=TERMS,
)
STANDARD_ERRORS = pd.DataFrame(
    [
        [0.188, 0.189, 0.149, 0.121, 0.173, 0.179, 0.149],
        [0.049, 0.030, 0.058, 0.044, 0.043, 0.056, 0.045],
        [0.142, 0.082, 0.126, 0.126, 0.135, 0.159, 0.130],
        [0.262, 0.342, 0.193, 0.156, 0.224, 0.258, 0.220],
        [0.115, 0.063, 0.075, 0.084, 0.073, 0.106, 0.072],
        [0.214, 0.477, 0.182, 0.101, 0.134, 0.146, 0.133],
    ],
    index=DRIFT,
    columns=TERMS,
)
DIFFUSION_VAR = 2.992
INDICATORS = ["sbp", "dbp", "hr"]
LOADING = np.array([1.0, 0.98, 0.43])  # implied by the paper's Table 2
NOISE_VAR = np.array([0.2, 0.22, 0.8])  # an assumption: the paper does not give these

MINUTES_PER_UNIT = 720
STEP = 5 / MINUTES_PER_UNIT  # the paper's Euler step at resolution 1
_SUBSTEPS = 8  # per minute: 40 times finer than STEP
_INITIAL_SD = 0.6  # about the subject's day level
_LEAST_POSITIVE = 0.3  # rates and powers stay this far from their wall at 0


def covariates_of(parameter: str) -> list[str]:
    """The columns in a drift parameter's formula. Caffeine is counted apart for day and night."""
    return [f"caffeine_{parameter.partition('_')[0]}", *TERMS[2:]]


FORMULAS = {parameter: " + ".join(covariates_of(parameter)) for parameter in DRIFT}


@dataclass(frozen=True)
class Cohort:
    readings: pd.DataFrame  # id, time, wake, the indicators, and covariates for `dual`
    subjects: (
        pd.DataFrame
    )  # id, each subject's true drift parameters, and `bed` and `rise` on the data's time


def coefficients(kind: str) -> pd.DataFrame:
    """The true [drift parameter, term] table."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}")
    if kind == "linear":
        return pd.DataFrame({"Intercept": [3.0, 0.2, 1.0] * 2}, index=DRIFT)
    return ESTIMATES if kind == "dual" else ESTIMATES[["Intercept"]]


def truth(kind: str) -> pd.DataFrame:
    """The true values, keyed like a fit's summary: parameter, index, term, truth."""
    rows = [
        (parameter, "", term, value)
        for parameter, values in coefficients(kind).iterrows()
        for term, value in zip(["Intercept", *covariates_of(parameter)], values, strict=False)
    ]
    rows.append(("diffusion_var", "", "", DIFFUSION_VAR))
    rows += [("noise_var", name, "", value) for name, value in zip(INDICATORS, NOISE_VAR, strict=True)]
    rows += [("loading", name, "", value) for name, value in zip(INDICATORS[1:], LOADING[1:], strict=True)]
    return pd.DataFrame(rows, columns=["parameter", "index", "term", "truth"])


def _drift_parameters(covariates: pd.DataFrame, kind: str) -> pd.DataFrame:
    table = coefficients(kind).reindex(columns=TERMS, fill_value=0.0)
    return pd.DataFrame(
        {
            name: row.iloc[0] + covariates[covariates_of(name)] @ row.to_numpy()[1:]
            for name, row in table.iterrows()
        }
    )


def _covariates(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Standardized covariates of people whose rates and powers are positive at the paper's estimates."""
    size = 2 * count + 200  # all but a few percent are kept
    people = pd.DataFrame(
        {
            "caffeine_day": rng.gamma(1.5, size=size),
            "caffeine_night": rng.binomial(1, 0.12, size) * rng.gamma(2.0, size=size),
            "negative": rng.gamma(4.0, size=size),
            "positive": rng.standard_normal(size),
            "gender": rng.binomial(1, 0.5, size),
            "race": rng.binomial(1, 0.5, size),
            "age": rng.uniform(25, 45, size),
        }
    )
    people = ((people - people.mean()) / people.std()).round(4)
    positive = _drift_parameters(people, "dual").filter(regex="rate|power")
    return people[positive.min(axis=1) > _LEAST_POSITIVE].head(count).reset_index(drop=True)


def _follow(
    parameters: pd.DataFrame,
    bed: np.ndarray,
    rise: np.ndarray,
    between_readings: bool,
    every: int | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Advance all subjects together, a minute at a time, and note the state of those whose reading is due."""
    count, step = len(parameters), 1 / (MINUTES_PER_UNIT * _SUBSTEPS)
    day, night = np.split(parameters[DRIFT].to_numpy().T, 2)  # [rate level power, subject] each
    state = rng.normal(parameters["day_level"], _INITIAL_SD)
    due_at = np.zeros(count, dtype=int)
    day_regime = np.ones(count, dtype=bool)
    noted = []
    for minute in range(24 * 60 + 1):
        awake = (minute < bed) | (minute >= rise)
        due = np.flatnonzero(due_at == minute)
        noted.append((due, np.full(len(due), minute), awake[due], state[due]))
        planned = np.where(awake[due], rng.integers(12, 29, len(due)), 30)
        lost_to_failures = rng.binomial(1, 0.03, len(due)) * rng.integers(15, 120, len(due))
        due_at[due] += every or planned + lost_to_failures
        switching = slice(None) if between_readings else due
        day_regime[switching] = awake[switching]
        rate, level, power = np.where(day_regime, day, night)
        for shock in rng.normal(0.0, np.sqrt(DIFFUSION_VAR * step), (_SUBSTEPS, count)):
            distance = level - state
            state = state + step * rate * np.copysign(np.abs(distance) ** power, distance) + shock
    columns = map(np.concatenate, zip(*noted, strict=True))
    rows = pd.DataFrame(dict(zip(("subject", "minute", "wake", "state"), columns, strict=True)))
    return rows.sort_values(["subject", "minute"], ignore_index=True)


def simulate(
    subjects: int = 179,
    kind: str = "plain",
    seed: int = 0,
    *,
    random: Mapping[str, float] | None = None,
    clock: bool = False,
    every: int | None = None,
) -> Cohort:
    """`random` gives drift parameters a between-subject SD, on the log scale for rates and powers.

    Without `clock`, day turns to night at a reading, which is what a fit to the `wake` column assumes.
    With it, `time` is a date and time from about 08:00, and the turn comes at the true `bed` and `rise`.
    `every` gives a reading every so many minutes, in place of the paper's schedule.
    """
    rng = np.random.default_rng(seed)
    covariates = _covariates(subjects, rng)
    parameters = _drift_parameters(covariates, kind)
    for name, sd in (random or {}).items():
        effect = rng.normal(0.0, sd, subjects)
        parameters[name] = parameters[name] + effect if "level" in name else parameters[name] * np.exp(effect)
    bed = np.round(60 * rng.normal(14.0, 0.8, subjects))
    rise = bed + np.round(60 * rng.normal(7.3, 0.8, subjects).clip(4, 9))
    rows = _follow(parameters, bed, rise, clock, every, rng)
    noise = rng.normal(0.0, np.sqrt(NOISE_VAR), (len(rows), len(INDICATORS)))
    started = rng.integers(-30, 31, subjects)

    def on_data_time(minutes: np.ndarray, subject: np.ndarray) -> np.ndarray:
        if not clock:
            return minutes / MINUTES_PER_UNIT
        return pd.Timestamp("2020-01-06 08:00") + pd.to_timedelta(minutes + started[subject], unit="min")

    subject, everyone = rows["subject"].to_numpy(), np.arange(subjects)
    readings = pd.DataFrame(
        {
            "id": subject + 1,
            "time": on_data_time(rows["minute"].to_numpy(), subject),
            "wake": rows["wake"] * 1,
        }
    )
    readings[INDICATORS] = (np.outer(rows["state"], LOADING) + noise).round(4)
    if kind == "dual":
        readings[covariates.columns] = covariates.to_numpy()[subject]
    parameters.insert(0, "id", everyone + 1)
    return Cohort(
        readings, parameters.assign(bed=on_data_time(bed, everyone), rise=on_data_time(rise, everyone))
    )


def _parameter_and_sd(text: str) -> tuple[str, float]:
    name, _, sd = text.partition("=")
    if name not in DRIFT:
        raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(DRIFT)}")
    return name, float(sd)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, help="the CSV of readings to write")
    parser.add_argument("--kind", choices=KINDS, default="plain")
    parser.add_argument("--subjects", type=int, default=179)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--random", type=_parameter_and_sd, nargs="+", default=[], metavar="PARAMETER=SD")
    parser.add_argument("--clock", action="store_true", help="write dates and times")
    parser.add_argument("--truth", type=Path, help="a CSV to write each subject's true values to")
    given = parser.parse_args()
    cohort = simulate(given.subjects, given.kind, given.seed, random=dict(given.random), clock=given.clock)
    cohort.readings.to_csv(given.file, index=False)
    if given.truth:
        cohort.subjects.to_csv(given.truth, index=False)


if __name__ == "__main__":
    main()
