"""Short fits that the tests of predictions share. Most are far from converged, and need not be."""

import warnings
from functools import cache

import torchlsdem as lsdem
from tests.support import linear
from tests.support.problems import CASES


def quick_fit(model, data, **keys):
    keys = {"resolutions": 1, "chains": 8, "warmup": 2, "draws": 4, "compile": False, "device": "cpu"} | keys
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsdem.InputWarning)
        return lsdem.fit(model, data, progress=False, report=False, **keys)


def brief_new_subjects(monkeypatch):
    """For tests of whether a result can be had at all. So short a fit would be doubled up on in vain."""
    for name, value in {"WARMUP": 2, "DOUBLINGS": 0}.items():
        monkeypatch.setattr(f"torchlsdem.sampling.conditional.{name}", value)
    for name, value in {"FEWEST_CHAINS": 4, "NODES": 1, "FEWEST_EACH": 4, "DRAWS": 1}.items():
        monkeypatch.setattr(f"torchlsdem.posterior.unseen.{name}", value)
    monkeypatch.setattr("torchlsdem.posterior.path_draws.BAND_DRAWS", 32)


@cache
def case_fit(name):
    return quick_fit(*CASES[name].build(), step=CASES[name].step)


@cache
def pinned_fit(name, scheme="linearized"):
    """A linear case whose priors hold every parameter at its typical value, and those as matrices."""
    case = linear.LINEAR_CASES[name]
    values = case.typical()
    priors = {label: ("Normal", float(value[0]), 1e-4) for label, value in values.items()}
    model = linear.LinearCase(case.matrices, priors, case.options).model()
    data = linear.linear_problem(name).panel
    step = linear.STEP if scheme == "euler" else None  # The exact scheme then has no node between readings.
    fit = quick_fit(model, data, scheme=scheme, step=step, chains=400, warmup=25, draws=2, dtype="float64")
    return fit, case.under(scheme, values)
