"""A linear mixed model with serial correlation, whose readings are jointly normal, with and without noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchlsdem as lsdem
from tests.support.kalman import importance_sample
from torchlsdem.posterior.fitted import FittedModel, randomness
from torchlsdem.posterior.marginal import marginal_likelihoods

PRIORS = {
    "rate": ("LogNormal(0, 0.4)", stats.lognorm(0.4)),
    "diffusion_var": ("LogNormal(0, 0.4)", stats.lognorm(0.4)),
    "Intercept": ("Normal(0, 1)", stats.norm()),
    "t": ("Normal(0, 0.5)", stats.norm(0, 0.5)),
    "intercept_sd": ("HalfNormal(1)", stats.halfnorm()),
}


def covariance(time, values, noise_var):
    rate, diffusion, between = (
        values[name][:, None, None] for name in ("rate", "diffusion_var", "intercept_sd")
    )
    serial = diffusion / (2 * rate) * np.exp(-rate * np.abs(time - time[:, None]))
    return serial + between**2 + noise_var * np.eye(len(time))


def readings(noise_var):
    """The last subject is long enough to be cut into several lanes."""
    rng, parts = np.random.default_rng(0), []
    truth = {name: np.ones(1) for name in PRIORS}
    for subject, count in enumerate([1, 2, 3, 4, 5, 6, 3, 4, 5, 2, 3, 4, 30]):
        time = np.r_[0, rng.uniform(0.3, 1.2, count - 1).cumsum()]
        y = rng.multivariate_normal(0.5 + 0.2 * time, covariance(time, truth, noise_var)[0])
        parts.append(pd.DataFrame({"id": subject, "time": time, "y": y}))
    return pd.concat(parts)


def log_likelihoods(table, values, noise_var):
    """[subject, draw]."""
    found = []
    for _, rows in table.groupby("id"):
        time = rows["time"].to_numpy()
        miss = rows["y"].to_numpy() - values["Intercept"][:, None] - values["t"][:, None] * time
        matrix = covariance(time, values, noise_var)
        squares = (miss * np.linalg.solve(matrix, miss[..., None])[..., 0]).sum(1)
        found.append(-0.5 * (squares + np.linalg.slogdet(2 * np.pi * matrix)[1]))
    return np.array(found)


def fit_of(table, noise_var, **settings):
    text = {name: prior for name, (prior, _) in PRIORS.items()}
    model = lsdem.Model(
        "ou",
        initial="stationary",
        random=["intercept"],
        formulas={"intercept": "t"},
        fixed={"level": 0, "noise_var": noise_var},
        priors={"intercept": {term: text.pop(term) for term in ("Intercept", "t")}, **text},
    )
    data = lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False)
    return lsdem.fit(model, data, progress=False, **settings)


@pytest.mark.parametrize(
    "noise_var, settings",
    [(0.01, {}), (0.0, {}), (0.0, {"method": "paper", "scheme": "linearized", "warmup": 200, "chains": 16})],
)
def test_the_posterior_is_the_exact_one(noise_var, settings):
    table = readings(noise_var)
    priors = {name: prior for name, (_, prior) in PRIORS.items()}
    values, weights = importance_sample(priors, lambda v: log_likelihoods(table, v, noise_var).sum(0), 10_000)
    fit = fit_of(table, noise_var, **settings)
    assert fit.converged
    for row in fit.summary().itertuples():
        draws = values[row.term if row.parameter == "intercept" else row.parameter]
        mean = weights @ draws
        sd = np.sqrt(weights @ (draws - mean) ** 2)
        assert abs(row.mean - mean) < 4 * np.hypot(row.mcse, sd * np.linalg.norm(weights)), row
        assert row.sd == pytest.approx(sd, rel=0.15), row


@pytest.mark.filterwarnings("ignore:This fit has not converged")
def test_the_likelihood_without_noise_follows_the_intercept():
    table = readings(0.0)
    fit = fit_of(table, 0.0, draws=100)
    fitted = FittedModel(fit)
    places, labels = fitted.spaced(5), fit.labels
    names = labels["term"].where(labels["parameter"] == "intercept", labels["parameter"])
    exact = log_likelihoods(table, dict(zip(names, fitted.draws[places].T, strict=True)), 0.0)
    found, variance = marginal_likelihoods(fitted, fitted.theta(places), 1024, randomness(0))
    assert variance.max() < 0.1**2 and (np.abs(found - exact.T) < 5 * np.sqrt(variance)).all()
