"""The benchmark's cases: a table, a study file, and an answer that does not come from torchlsdem."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.shared import cohort, simulators
from experiments.shared.outside_data import OUTSIDE
from experiments.validation import known_priors
from experiments.validation.importance import cached_posterior
from experiments.validation.kalman_likelihood import ou_likelihood
from experiments.validation.lattice import dual_ou_likelihood, logistic_likelihood

ANOMAUTH = OUTSIDE / "data" / "anomauth" / "anomauth.csv"
LOGISTIC_CLASS = Path(__file__).parents[1] / "examples" / "logistic.py"

_DUAL_OU = 'dynamics = { name = "dual_ou", daytime = "wake" }\n'
_FIXED = "fixed = { intercept = 0, initial_mean = 0, initial_var = 1 }\n"


@dataclass(frozen=True)
class Answer:
    name: str
    # Takes a folder to cache in. Gives parameter, index, mean, mcse, and the `sd` that errors are counted in.
    table: Callable[[Path], pd.DataFrame]

    def largest_error(self, estimates: pd.DataFrame, cache: Path) -> dict[str, float | str]:
        """Of the posterior means, with the Monte Carlo errors of both sides together."""
        keys = ["parameter", "index"]
        exact = self.table(cache).set_index(keys)
        found = estimates.set_index(keys).loc[exact.index]
        errors = (found["mean"] - exact["mean"]).abs() / exact["sd"]
        worst = errors.fillna(np.inf).idxmax()
        return {
            "error": errors[worst],
            "error_mcse": np.hypot(found["mcse"][worst], exact["mcse"][worst]) / exact["sd"][worst],
            "furthest": " ".join(filter(None, worst)),
            "against": self.name,
        }


@dataclass(frozen=True)
class Case:
    table: pd.DataFrame | Path
    study: str
    answer: Answer | None = None
    module: Path | None = None  # to put beside the study file


def _study(indicators: Sequence[str], model: str, time: str = "time", own_units: bool = True) -> str:
    data = f'file = "readings.csv"\nid = "id"\ntime = "{time}"\nindicators = {json.dumps(indicators)}\n'
    if own_units:
        data += "standardize = false\n"
    return f"[data]\n{data}\n[model]\n{model}"


def plain(table: pd.DataFrame) -> Case:
    priors, start = known_priors.DUAL_OU, cohort.truth("plain")["truth"].to_numpy()
    answer = Answer("lattice", partial(cached_posterior, dual_ou_likelihood, table, priors, start))
    return Case(table, _study(cohort.INDICATORS, _DUAL_OU + _FIXED + priors.study_text()), answer)


def plain_default_priors(table: pd.DataFrame) -> Case:
    return Case(table, _study(cohort.INDICATORS, _DUAL_OU, own_units=False))


def ou(subjects: int, readings: int, seed: int) -> Case:
    table, priors = simulators.ou(subjects, readings, seed), known_priors.OU
    answer = Answer("Kalman", partial(cached_posterior, ou_likelihood, table, priors, simulators.OU_TRUTH))
    return Case(table, _study(cohort.INDICATORS, 'dynamics = "ou"\n' + _FIXED + priors.study_text()), answer)


def own_class(subjects: int, readings: int, seed: int) -> Case:
    table, priors = simulators.logistic(subjects, readings, seed), known_priors.LOGISTIC
    mean, var = simulators.LOGISTIC_INITIAL_MEAN, simulators.LOGISTIC_INITIAL_VAR
    model = f'dynamics = "logistic:Logistic"\nfixed = {{ initial_mean = {mean}, initial_var = {var} }}\n'
    exact = partial(cached_posterior, logistic_likelihood, table, priors, simulators.LOGISTIC_TRUTH)
    study = _study(["count"], model + priors.study_text())
    return Case(table, study, Answer("lattice", exact), module=LOGISTIC_CLASS)


def anomauth(file: Path) -> Case:
    """Anomia and authoritarianism of 2,722 people in up to five waves (doi 10.1037/a0027543).

    The data come with the R package ctsem. `file` has a row for each person and wave. The answer is ctsem's
    maximum-likelihood fit in continuous time, with its standard errors.
    """
    model = (
        'dynamics = "ou"\n'
        'factors = { anomia = ["anomia"], authoritarianism = ["authoritarianism"] }\n'
        "fixed = { noise_var = 0 }\n"
    )
    published = pd.DataFrame(
        [
            ("anomia,anomia", 0.4473, 0.0199),
            ("anomia,authoritarianism", -0.2325, 0.0181),
            ("authoritarianism,anomia", -0.0433, 0.0096),
            ("authoritarianism,authoritarianism", 0.1175, 0.0087),
        ],
        columns=["index", "mean", "sd"],
    ).assign(parameter="rate", mcse=0.0)
    study = _study(["anomia", "authoritarianism"], model, time="year")
    return Case(file, study, Answer("ctsem, in SEs", lambda cache: published))
