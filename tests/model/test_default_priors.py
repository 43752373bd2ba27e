"""Default priors must not decide what the data can, nor depend on any unit."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchlsdem as lsdem
from tests.support.kalman import importance_sample
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.space import ParameterSpace

pytestmark = pytest.mark.filterwarnings("ignore:This fit has not converged|The time step|On average")
CPU = torch.device("cpu")


def two_groups(rates, subjects, count):
    """Readings of an OU with a diffusion of 1, without noise, a unit of time apart."""
    rng, group = np.random.default_rng(1), np.arange(subjects) % 2
    rate = np.array(rates)[group]
    states = [rng.normal(0, (2 * rate) ** -0.5)]
    for _ in range(count - 1):
        states.append(rng.normal(np.exp(-rate) * states[-1], np.sqrt(-np.expm1(-2 * rate) / (2 * rate))))
    subject, time = np.indices((subjects, count)).reshape(2, -1)
    return pd.DataFrame(
        {"id": subject, "time": time, "group": group[subject], "y": np.transpose(states).ravel()}
    )


def flat_prior_effect(table):
    """The posterior mean and SD of the difference in rates, under priors that are flat where it matters."""
    y = table.pivot(index="id", columns="time", values="y").to_numpy()

    def log_likelihood(values):
        total = 0
        for group, rate in enumerate([values["first"], values["second"]]):
            kept, variance, x = np.exp(-rate), values["diffusion"] / (2 * rate), y[group::2]
            before, after = x[:, :-1].ravel(), x[:, 1:].ravel()
            squares = after @ after - 2 * kept * (before @ after) + kept**2 * (before @ before)
            total = total - 0.5 * (squares / (1 - kept**2) + x[:, 0] @ x[:, 0]) / variance
            total = total - 0.5 * (x.size * np.log(variance) + before.size * np.log1p(-(kept**2)))
        return total

    priors = dict.fromkeys(["first", "second", "diffusion"], stats.uniform(0, 4))
    values, weights = importance_sample(priors, log_likelihood, 20_000)
    effect = values["second"] - values["first"]
    return weights @ effect, np.sqrt(np.cov(effect, aweights=weights))


@pytest.mark.parametrize(
    "rates, subjects, count, formula",
    [
        ((0.5, 1.0), 12, 101, "group"),
        ((0.4, 1.2), 120, 10, "group"),
        ((0.4, 1.2), 2, 2000, "group"),
        ((0.5, 1.0), 12, 101, "0 + C(group)"),
    ],
)
def test_an_effect_on_a_rate_is_not_crushed(rates, subjects, count, formula):
    table = two_groups(rates, subjects, count)
    model = lsdem.Model(
        "ou", initial="stationary", formulas={"rate": formula}, fixed={"level": 0, "noise_var": 0}
    )
    data = lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False)
    fit = lsdem.fit(model, data, progress=False)
    first, second = fit.draws[..., (fit.labels["parameter"] == "rate").to_numpy()].mean((0, 1))
    mean, sd = flat_prior_effect(table)
    assert fit.converged and abs(second - first * formula.startswith("0") - mean) < 0.5 * sd


def test_relative_slopes_keep_the_default_prior_at_the_mean_and_the_rate_positive():
    table = two_groups((0.5, 1.0), 12, 5).assign(age=lambda table: 30 + table["id"] ** 2)
    data = lsdem.read(table, id="id", time="time", indicators=["y"])
    problem = bind(lsdem.Model("ou", formulas={"rate": "group + age"}), data)
    space, record = ParameterSpace(problem, CPU), DrawLayout(Evaluator(problem, CPU, torch.float64))
    theta = space.draw_prior(4000, 0)
    torch.testing.assert_close(record.theta(record(theta)), theta)
    design = np.c_[np.ones(len(table)), table[["group", "age"]]]
    rates = record(theta).numpy()[:, (problem.labels["parameter"] == "rate").to_numpy()] @ design.T
    assert rates.min() > 0 and np.quantile(rates.min(1) / rates.mean(1), 0.01) < 0.05
    assert stats.kstest(rates.mean(1), stats.lognorm(1.5, scale=problem.scales.rate).cdf).pvalue > 1e-3


def oscillator():
    rate = {"position,position": 0, "position,velocity": -1}
    noise = {"position": 0, "position,velocity": 0}
    fixed = {"rate": rate, "level": {"velocity": 0}, "diffusion_var": noise}
    return lsdem.Model("ou", factors={"position": ["u"], "velocity": []}, fixed=fixed), ["u"]


def prey():
    factors = {"prey": ["u"], "predator": []}
    return lsdem.Model("lotka_volterra", factors=factors, fixed={"predation": 0.5}), ["u"]


def covariates():
    formulas = {"day_rate": "age", "day_level": "age + t", "night_rate": "0 + C(odd) + age"}
    return lsdem.Model(lsdem.DualOU("wake"), formulas=formulas, random=["night_level"]), ["u", "v"]


def coupled():
    factors = {"a": ["u"], "b": ["v"]}
    return lsdem.Model("ou", factors=factors, formulas={"rate": "age"}, random=["level"]), ["u", "v"]


def wells():
    return lsdem.Model("double_well", formulas={"width": "age"}, log=["rate"], random=["rate"]), ["u", "v"]


@pytest.mark.parametrize("case", [oscillator, prey, covariates, coupled, wells])
def test_a_default_fit_is_the_same_in_any_units(case):
    """With one seed the chains take the same steps, so each scalar's draws differ by a scale and shift."""
    rng, (subject, step) = np.random.default_rng(0), np.indices((6, 12)).reshape(2, -1)
    u = 5 + np.sin(step + subject) + rng.normal(0, 0.3, len(step))
    table = pd.DataFrame({"subject": subject, "wake": step < 8, "odd": subject % 2})
    times, v, draws = step + rng.uniform(0, 0.4, len(step)), u + rng.normal(0, 0.5, len(u)), []
    for time, size, years in [(1, 1, 1), (1 / 12, 700, 365)]:
        model, indicators = case()
        rows = table.assign(time=time * times, u=size * u, v=v / size, age=years * (30 + subject**2))
        data = lsdem.read(rows, id="subject", time="time", indicators=indicators)
        settings = {"warmup": 0, "draws": 8, "resolutions": 1, "dtype": "float64", "compile": False}
        found = lsdem.fit(model, data, progress=False, **settings).draws
        draws.append((found - found.mean((0, 1))) / found.std((0, 1)))
    assert np.abs(np.diff(draws[0], axis=1)).max((0, 1)).min() > 0.01
    np.testing.assert_allclose(*draws, atol=1e-4)
