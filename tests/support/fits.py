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
