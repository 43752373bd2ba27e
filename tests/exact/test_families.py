"""Each family, censoring and impulses against a lattice filter, for one state and two free parameters."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchlsdem as lsdem
from tests.support import lattice_filter

SUBJECTS, TIMES = 16, 8


def ordered(*thresholds):
    def density(y, x):
        ends = np.array([-np.inf, *thresholds, np.inf])
        return stats.norm.cdf(ends[y.astype(int)] - x) - stats.norm.cdf(ends[y.astype(int) - 1] - x)

    return density


def plain(law):
    return lambda y, x: getattr(law(x), "pdf" if hasattr(law(x).dist, "pdf") else "pmf")(y)


def clipped(law, low, high, step=0):
    return lambda y, x: np.select(
        [y <= low, y >= high], [law(x).cdf(low), law(x).sf(high - step)], plain(law)(y, x)
    )


def counts(overdispersion):
    return lambda x: stats.nbinom(1 / overdispersion, 1 / (1 + overdispersion * np.exp(x)))


@dataclass(frozen=True)
class Case:
    family: str
    parameter: str  # the one that is free beside the rate. Its prior is LogNormal(−0.5, 0.4)
    density: object  # from its value
    draw: object  # from the states and a generator
    fixed: dict = field(default_factory=dict)
    limits: list | None = None


def noisy(x, rng):
    return rng.normal(x, 0.7)


def poisson(x, rng):
    return rng.poisson(np.exp(x))


CASES = {
    "lognormal": Case(
        "lognormal",
        "noise_var",
        lambda v: plain(lambda x: stats.lognorm(v**0.5, scale=np.exp(x))),
        lambda x, rng: np.exp(noisy(x, rng)),
    ),
    "binary": Case(
        "binary",
        "impulse",
        lambda _: lambda y, x: stats.norm.cdf((2 * y - 1) * x),
        lambda x, rng: 1.0 * (noisy(x, rng) > 0),
    ),
    "ordinal, with an unused category": Case(
        "ordinal",
        "threshold",
        lambda v: ordered(0, 0.2, 0.4, 0.4 + v),
        lambda x, rng: np.array([1, 2, 4, 5])[np.digitize(noisy(x, rng), [0, 0.3, 1.2])],
        {"threshold": {"y,2": 0.2, "y,3": 0.4}},
    ),
    "poisson": Case("poisson", "impulse", lambda _: plain(lambda x: stats.poisson(np.exp(x))), poisson),
    "negative binomial": Case("negative_binomial", "overdispersion", lambda v: plain(counts(v)), poisson),
    "censored normal": Case(
        "normal",
        "noise_var",
        lambda v: clipped(lambda x: stats.norm(x, v**0.5), -0.2, 1.2),
        noisy,
        limits=[-0.2, 1.2],
    ),
    "censored Student-t": Case(
        "student_t",
        "noise_var",
        lambda v: clipped(lambda x: stats.t(4, x, v**0.5), -0.2, 1.2),
        noisy,
        {"noise_df": 4},
        [-0.2, 1.2],
    ),
    "censored counts": Case(
        "poisson",
        "impulse",
        lambda _: clipped(lambda x: stats.poisson(np.exp(x)), 1, 3, 1),
        poisson,
        limits=[1, 3],
    ),
}


def readings(case):
    """Simulated, with a third of the rows dosed and a few readings missing."""
    rng = np.random.default_rng(0)
    dose, states = 1.0 * (rng.random((TIMES, SUBJECTS)) < 0.3), [rng.normal(size=SUBJECTS)]
    for doses in dose[:-1]:
        states.append(rng.normal(0.55 * (states[-1] + 0.6 * doses), 0.75))
    time, subject = np.indices(dose.shape)
    y = np.where((rng.random(dose.shape) < 0.1) & (time > 0), np.nan, case.draw(np.array(states), rng))
    return pd.DataFrame({"id": subject.ravel(), "time": time.ravel(), "y": y.ravel(), "dose": dose.ravel()})


def exact_posterior(case, table):
    """Values, [point, 2], their weights, and each subject's log likelihood, on a grid of normal scores."""
    scores = np.linspace(-4.5, 4.5, 19)
    values = np.array([(0.6 * np.exp(0.4 * a), np.exp(-0.5 + 0.4 * b)) for a in scores for b in scores])
    jumps = values[:, 1] if case.parameter == "impulse" else np.full(len(values), 0.6)
    each = np.array(
        [
            lattice_filter.log_likelihood(table, rate, case.density(value), jump)
            for (rate, value), jump in zip(values, jumps, strict=True)
        ]
    )
    log_weights = each.sum(1) - 0.5 * np.add.outer(scores**2, scores**2).ravel()
    if case.parameter == "threshold":  # Its prior is on the threshold, and the grid in its distance from 0.4.
        prior = stats.lognorm(0.4, scale=np.exp(-0.5))
        log_weights += prior.logpdf(values[:, 1] + 0.4) - prior.logpdf(values[:, 1])
        values = values + [0, 0.4]
    weights = np.exp(log_weights - log_weights.max())
    return values, weights / weights.sum(), each


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_and_elpd_are_the_lattice_filters(name, device):
    case, table = CASES[name], readings(CASES[name])
    fixed = {"level": 0, "diffusion_var": 1, "initial_mean": 0, "initial_var": 1} | case.fixed
    model = lsdem.Model(
        "ou",
        family=case.family,
        impulses=["dose"],
        fixed=fixed | ({} if case.parameter == "impulse" else {"impulse": 0.6}),
        priors={"rate": f"LogNormal({np.log(0.6)}, 0.4)", case.parameter: "LogNormal(-0.5, 0.4)"},
    )
    limits = {"y": case.limits} if case.limits else None
    data = lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False, limits=limits)
    fit = lsdem.fit(model, data, chains=8, draws=300, device=device, progress=False)
    values, weights, log_likelihoods = exact_posterior(case, table)
    found, mean = fit.summary().set_index("parameter").loc[["rate", case.parameter]], weights @ values
    assert fit.converged and fit.run["levels"][0]["engine"] != "torch"
    assert (np.abs(found["mean"] - mean) < 4 * found["mcse"]).all()
    np.testing.assert_allclose(found["sd"], np.sqrt(weights @ (values - mean) ** 2), rtol=0.1)
    np.testing.assert_allclose(
        fit.leave_one_out(particles=128)["elpd"], -np.log(weights @ np.exp(-log_likelihoods)), atol=0.1
    )
