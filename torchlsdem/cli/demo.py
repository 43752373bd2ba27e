"""The demo: a day of simulated blood pressure readings from a small cohort, fitted by the dual OU model."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from torchlsdem.cli.printing import estimates_text

SUBJECTS = 40
INDICATORS = ["sbp", "dbp", "hr"]
TRUTH: dict[str, Any] = {
    "day_rate": 2.6,
    "day_level": {"Intercept": 0.4, "age": 0.1},
    "day_power": 1.6,
    "night_rate": 8.0,  # three times the paper's, so that a small cohort reaches its night level and shows it
    "night_level": -1.2,
    "night_power": 1.1,
    "diffusion_var": 3.0,
    "intercept": {"dbp": 0.0, "hr": 0.0},
    "loading": {"dbp": 0.98, "hr": 0.43},
    "noise_var": {"sbp": 0.2, "dbp": 0.22, "hr": 0.8},
    "initial_mean": 0.4,
    "initial_var": 0.36,
}


def schedule(rng: np.random.Generator) -> pd.DataFrame:
    """Readings about every half hour from 08:00, with a night of eight hours. Age is in SD units."""
    minutes = 30 * np.arange(48) + rng.integers(0, 10, size=(SUBJECTS, 48))
    bed = rng.normal(14.5 * 60, 45, size=(SUBJECTS, 1))
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, SUBJECTS + 1), 48),
            "time": pd.Timestamp("2020-01-06 08:00") + pd.to_timedelta(minutes.ravel(), unit="min"),
            "wake": ((minutes < bed) | (minutes >= bed + 8 * 60)).ravel().astype(int),
            "age": np.repeat(rng.normal(size=SUBJECTS), 48),
            # `simulate` replaces these, but `read` refuses an indicator that is empty or constant.
            **{name: rng.normal(size=minutes.size) for name in INDICATORS},
        }
    )


def true_value(parameter: str, index: str, term: str) -> float:
    value = TRUTH[parameter]
    return value[index if index in value else term] if isinstance(value, dict) else value


def run_demo(out: Path | None, overwrite: bool, seed: int = 0) -> str:
    layout: dict[str, Any] = {
        "id": "id",
        "time": "time",
        "time_unit": "12h",
        "indicators": INDICATORS,
        "standardize": False,
    }
    model = lsdem.Model(lsdem.DualOU(daytime="wake"), formulas={"day_level": "age"})
    planned = lsdem.read(schedule(np.random.default_rng(seed)), **layout)
    readings = lsdem.simulate(model, planned, values=TRUTH, seed=seed)
    print(f"Fitting {len(readings)} simulated readings from {SUBJECTS} subjects.", file=sys.stderr)
    fit = lsdem.fit(model, lsdem.read(readings, **layout), out=out, overwrite=overwrite, seed=seed)

    summary = fit.summary()
    keys = summary[["parameter", "index", "term"]].itertuples(index=False)
    summary = summary.assign(truth=[true_value(*key) for key in keys])
    covered = summary["truth"].between(summary["q2.5"], summary["q97.5"]).sum()
    return (
        f"{estimates_text(summary)}\n\n"
        f"The 95% intervals hold {covered} of the {len(summary)} true values of this simulated cohort.\n"
        "For your own data, start with: torchlsdem init readings.csv > study.toml"
    )
