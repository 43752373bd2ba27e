"""Linear problems twice over: as a Model, and as matrices and SciPy priors for the Kalman filter."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from tests.support import kalman
from tests.support.problems import panel
from torchlsdem import Model
from torchlsdem.model.binding import bind

STEP = 0.4
TIMES = [[0, 0.6, 0.6, 1.0, 2.2, 2.9, 3.5], [0], [0, 0.3, 1.0, 1.8, 2.5], [0, 0.8, 1.5, 2.0, 3.1]]


def _matrix(batch, *rows):
    return np.stack([np.stack([np.broadcast_to(cell, batch) for cell in row], -1) for row in rows], -2) * 1.0


def _linear(values, **parts):
    batch = len(next(iter(values.values())))
    return kalman.Linear(
        **{
            name: _matrix(batch, *part) if isinstance(part[0], list) else _matrix(batch, part)[:, 0]
            for name, part in parts.items()
        }
    )


def one_factor(v):
    return _linear(
        v,
        rate=[[v["rate"]]],
        push=[v["rate"] * v["level"]],
        diffusion_var=[[v["diffusion_var"]]],
        intercept=[0, v["intercept v"]],
        loading=[[1], [v["loading v"]]],
        noise_var=[v["noise_var u"], v["noise_var v"]],
        initial_mean=[v["initial_mean"]],
        initial_var=[[v["initial_var"]]],
    )


def two_factors(v):
    v["diffusion_var f,g"] = v["correlation"] * np.sqrt(v["diffusion_var f,f"] * v["diffusion_var g,g"])
    return _linear(
        v,
        rate=[[v["rate f,f"], v["rate f,g"]], [v["rate g,f"], v["rate g,g"]]],
        push=[v["rate f,f"] * v["level f"], v["rate g,f"] * v["level f"]],
        diffusion_var=[
            [v["diffusion_var f,f"], v["diffusion_var f,g"]],
            [v["diffusion_var f,g"], v["diffusion_var g,g"]],
        ],
        intercept=[0, 0],
        loading=[[1, 0], [0, 1]],
        noise_var=[v["noise_var u"], v["noise_var v"]],
        initial_mean=[0.5, 0.5],
        initial_var=[[0.6, 0.2], [0.2, 0.4]],
    )


def random_effects(v):
    """A subject's level and two intercepts are three more states, which never move."""
    zeros, spreads = [0] * 4, [0.5**0.5, v["level_sd"], v["intercept_sd u"], v["intercept_sd v"]]
    return _linear(
        v,
        rate=[[v["rate"], -v["rate"], 0, 0], zeros, zeros, zeros],
        push=zeros,
        diffusion_var=[[v["diffusion_var"], 0, 0, 0], zeros, zeros, zeros],
        intercept=[v["intercept u"], v["intercept v"]],
        loading=[[1, 0, 1, 0], [v["loading v"], 0, 0, 1]],
        noise_var=[0.3, 0.3],
        initial_mean=zeros,
        initial_var=[[spreads[i] ** 2 * (i == j) for j in range(4)] for i in range(4)],
    )


def random_levels(v):
    """A subject's level is a second state, which never moves."""
    return _linear(
        v,
        rate=[[v["rate"], -v["rate"]], [0, 0]],
        push=[0, 0],
        diffusion_var=[[v["diffusion_var"], 0], [0, 0]],
        intercept=[0, v["intercept v"]],
        loading=[[1, 0], [v["loading v"], 0]],
        noise_var=[0.3, 0.3],
        initial_mean=[0, v["level"]],
        initial_var=[[0.5, 0], [0, v["level_sd"] ** 2]],
    )


@dataclass(frozen=True)
class LinearCase:
    matrices: object
    priors: dict  # by "parameter index": the family and its two arguments
    options: dict

    def scipy_priors(self):
        families = {
            "Normal": stats.norm,
            "LogNormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
            "Gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
            "LKJ": lambda shape, _: stats.beta(shape, shape, loc=-1, scale=2),
        }
        return {name: families[family](*arguments) for name, (family, *arguments) in self.priors.items()}

    def model(self):
        priors = {}
        for label, (family, first, second) in self.priors.items():
            (name, _, index), prior = label.partition(" "), f"{family}({first}, {second})"
            if family != "LKJ":
                priors[name] = priors.get(name, {}) | {index: prior} if index else prior
        return Model("ou", priors=priors, **self.options)

    def under(self, scheme, values):
        return replace(self.matrices(values), exact=scheme == "linearized")

    def typical(self, batch=1):
        return {name: np.full(batch, prior.ppf(0.6)) for name, prior in self.scipy_priors().items()}


RATE = ("LogNormal", -0.2, 0.4)
VARIANCE = ("Gamma", 4, 5)
NOISE = ("LogNormal", -1.2, 0.4)
NEAR_ZERO = ("Normal", 0, 0.5)
LINEAR_CASES = {
    "one_factor": LinearCase(
        one_factor,
        {"rate": RATE, "diffusion_var": VARIANCE, "initial_var": VARIANCE, "loading v": ("Normal", 0.8, 0.4)}
        | dict.fromkeys(["level", "intercept v", "initial_mean"], NEAR_ZERO)
        | dict.fromkeys(["noise_var u", "noise_var v"], NOISE),
        {},
    ),
    "two_factors": LinearCase(
        two_factors,
        {"correlation": ("LKJ", 2, 2), "level f": NEAR_ZERO}
        | {"rate f,g": ("Normal", 0.4, 0.3), "rate g,f": ("Normal", -0.3, 0.3)}
        | dict.fromkeys(["rate f,f", "rate g,g"], ("Normal", 0.9, 0.3))
        | dict.fromkeys(["diffusion_var f,f", "diffusion_var g,g"], VARIANCE)
        | dict.fromkeys(["noise_var u", "noise_var v"], NOISE),
        {
            "factors": {"f": ["u"], "g": ["v"]},
            "fixed": {"level": {"g": 0}, "initial_mean": 0.5, "initial_var": [[0.6, 0.2], [0.2, 0.4]]},
        },
    ),
    "random_levels": LinearCase(
        random_levels,
        {
            "rate": RATE,
            "diffusion_var": VARIANCE,
            "loading v": ("Normal", 0.8, 0.4),
            "level_sd": ("Gamma", 4, 7),
        }
        | dict.fromkeys(["level", "intercept v"], NEAR_ZERO),
        {"random": ["level"], "fixed": {"noise_var": 0.3, "initial_mean": 0, "initial_var": 0.5}},
    ),
    "random_effects": LinearCase(
        random_effects,
        {"rate": RATE, "diffusion_var": VARIANCE, "loading v": ("Normal", 0.8, 0.4)}
        | dict.fromkeys(["intercept u", "intercept v"], NEAR_ZERO)
        | dict.fromkeys(["level_sd", "intercept_sd u", "intercept_sd v"], ("Gamma", 4, 7)),
        {
            "random": ["level", "intercept"],
            "fixed": {"level": 0, "noise_var": 0.3, "initial_mean": 0, "initial_var": 0.5},
        },
    ),
}


@cache
def readings():
    """Simulated: slow waves with noise and a shift for each subject. Any data have a posterior."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame([(f"s{k}", t) for k, ts in enumerate(TIMES) for t in ts], columns=["id", "time"])
    subject = pd.factorize(frame["id"])[0]
    wave = np.sin(1.5 * frame["time"] + 2 * subject) + 0.4
    for name, loading in (("u", 1.0), ("v", 0.5)):
        frame[name] = loading * wave + 0.5 * rng.normal(size=len(frame)) + 0.4 * rng.normal(size=4)[subject]
    frame.loc[3::5, "v"] = np.nan
    return frame


@cache
def linear_problem(name):
    return bind(LINEAR_CASES[name].model(), panel(readings()))


def nodes_of(resolution=1):
    return kalman.subjects_of(readings(), "uv", STEP, resolution)


def labels_of(problem):
    return (problem.labels["parameter"] + " " + problem.labels["index"]).str.strip().tolist()


def as_draws(problem, values):
    """[draw, label], from values that have been through the case's `matrices`."""
    return np.stack([values[label.replace("var g,f", "var f,g")] for label in labels_of(problem)], 1)


@cache
def exact_posterior(name, scheme, resolution=1):
    """Weighted draws, [draw, label] and [draw], from the Kalman likelihood."""
    case = LINEAR_CASES[name]
    subjects = nodes_of(resolution) if scheme == "euler" else kalman.subjects_of(readings(), "uv", np.inf)
    values, weights = kalman.importance_sample(
        case.scipy_priors(),
        lambda values: kalman.log_likelihood(case.under(scheme, values), subjects),
        40_000,
    )
    return as_draws(linear_problem(name), values), weights
