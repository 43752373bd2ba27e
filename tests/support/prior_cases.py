"""Models that between them reach every default rule, on simulated data. Only release 1's public names."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch.distributions import constraints

import torchlsdem as lsdem


def simulated_table():
    """Made by integer arithmetic, so that its digest depends on no random generator and no rounding."""
    row = np.arange(60)
    subject, visit = row // 12, row % 12
    minutes = 480 + 150 * visit + row * 37 % 50
    wake = (minutes // 60 % 24 >= 7) & (minutes // 60 % 24 < 23)
    state = row**2 * 7 % 23 + 12 * wake
    table = pd.DataFrame(
        {
            "id": [f"simulated-{number}" for number in subject],
            "when": pd.Timestamp("2024-03-01") + pd.to_timedelta(minutes, unit="min"),
            "hours": minutes / 60,
            "wake": wake.astype(int),
            "age": np.array([31, 35, 38, 44, 86])[subject],
            "sex": np.array(["f", "m", "f", "m", "m"])[subject],
            "dose": (row % 4) / 2 + 9.0 * (row == 17),
            "a": 100.0 + state + row**3 % 7,
            "b": 60 + state / 2 + row**2 % 11,
            "c": 1 + (row**3 % 13) / 4,
        }
    )
    table.loc[[5, 28], "b"] = np.nan
    return table


def panel(indicators="ab", time="when", **keys):
    return lsdem.read(simulated_table(), id="id", time=time, indicators=list(indicators), **keys)


class Growth(lsdem.Dynamics):
    """Priors in float32, from the scales, and on an interval. The second state's domain misses the data."""

    states = 2
    columns = ["dose"]
    domain = constraints.interval(torch.tensor([0.0, 0.0]), torch.tensor([1000.0, 10.0]))

    rate = lsdem.Parameter(dist.Gamma(2.0, 3.0))
    capacity = lsdem.Parameter(lambda scales: dist.LogNormal(scales.centre.log(), 0.5), "vector")
    share = lsdem.Parameter(dist.Beta(2.0, 5.0))
    volatility = lsdem.Parameter(dist.HalfNormal(1.0))

    def __init__(self):
        super().__init__()
        self.inner, self.outer = torch.nn.Linear(2, 3), torch.nn.Linear(3, 2)

    def drift(self, x, p, inputs):
        return p.rate * x * (1 - x / p.capacity) + p.share * inputs.dose + self.outer(self.inner(x).tanh())

    def diffusion(self, x, p, inputs):
        return p.volatility * x


class Forced(lsdem.OU):
    """Inherits default priors, and has one of its own under a name that the package also uses."""

    noise_df = lsdem.Parameter(dist.Normal(0.0, 2.0))

    def drift(self, x, p, inputs):
        return super().drift(x, p, inputs) + p.noise_df * inputs.t.sin()


def cases():
    """By name, a model and its data."""
    Model, dual, estimated = lsdem.Model, lsdem.DualOU("wake"), lsdem.DualOU("estimated")
    return {
        "dual_ou": (
            Model(
                dual,
                formulas={"day_level": "scale(age) + sex", "day_rate": "dose", "night_rate": "age"},
                log=["night_rate"],
                random=["day_level", "night_level", "night_rate"],
                correlated=True,
                noise="student_t",
            ),
            panel(time_unit="12h"),
        ),
        "paper": (
            Model(
                dual,
                prior_set="paper",
                initial="factor_score",
                formulas={"day_rate": "age", "diffusion_var": "sex", "night_rate": "age"},
                log=["night_rate"],
                random=["day_level"],
            ),
            panel(),
        ),
        "given_priors": (
            Model(
                "ou",
                formulas={"level": "age + sex", "rate": "age + dose", "initial_mean": "0 + sex"},
                priors={"level": "Normal(0, 2)", "rate": {"age": "Normal(0, 0.01)"}},
                initial="estimated",
            ),
            panel(standardize=False),
        ),
        "random_measurement": (
            Model(
                "ou",
                formulas={"intercept": "sin(2*pi*hour/24)", "level": "age", "noise_var": "0 + sex"},
                fixed={"level": {"Intercept": 0}},
                random=["intercept", "loading"],
                initial="stationary",
            ),
            panel(),
        ),
        "three_factors": (
            Model("ou", factors={"x": ["a"], "y": ["b"], "z": ["c"]}, random=["level"], correlated=True),
            panel("abc", standardize=False),
        ),
        "cross_loading": (
            Model("ou", factors={"x": ["a", "b"], "y": ["c", "b"]}, formulas={"diffusion_var": "t"}),
            panel("abc", standardize=False),
        ),
        "hidden_state": (
            Model(
                "ou",
                factors={"position": ["b", "a"], "velocity": []},
                fixed={"rate": {"position,position": 0, "position,velocity": -1}, "level": {"velocity": 0}},
            ),
            panel(standardize=False),
        ),
        "double_well": (Model("double_well", formulas={"width": "age"}), panel("a", "hours")),
        "cox_ingersoll_ross": (Model("cox_ingersoll_ross", log=["level"], random=["level"]), panel("c")),
        "lotka_volterra": (Model("lotka_volterra"), panel("bc", "hours", time_is="h", time_unit="1d")),
        "neural": (
            Model(lsdem.Neural([3, 2], ["dose", "age"]), factors={"x": ["a"], "y": ["c"]}),
            panel("ac", standardize=False),
        ),
        "neural_on_a_base": (Model(lsdem.Neural(2, base=dual), priors={"layers.1": "Normal(0, 3)"}), panel()),
        "nights": (Model(estimated, random=["night_level"]), panel("a")),
        "nights_given_start": (Model(estimated, priors={"night_start": "Normal(21.3, 1)"}), panel("a")),
        "nights_fixed_end": (Model(estimated, fixed={"night_end": 6.1}), panel("a")),
        "nights_without_clock": (Model(estimated), panel("a", "hours", time_is="h", time_unit="12h")),
        "nights_without_unit": (Model(estimated), panel("a", "hours")),
        "own_class": (
            Model(
                Growth(),
                factors={"seen": ["a"], "unseen": []},
                formulas={"rate": "age", "share": "sex", "capacity": "dose"},
                log=["rate"],
                random=["rate"],
                priors={"outer": dist.Normal(0.0, 0.1)},
            ),
            panel("a"),
        ),
        "subclass": (Model(Forced(), random=["noise_df"]), panel("a")),
    }
