"""Posterior means and SDs from a likelihood that can be evaluated, with no Markov chain.

Points are drawn from a Student-t about the mode, shaped by the Hessian there, and weighted by posterior over
proposal. With weights w that sum to 1, a mean's Monte Carlo error is √Σ w² (value − mean)².
"""

import hashlib
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from experiments.validation.known_priors import Priors

LogDensity = Callable[[np.ndarray], float]

_DEGREES_OF_FREEDOM = 10
_BATCH, _MOST_BATCHES = 500, 20


def posterior(
    log_likelihood: LogDensity, priors: Priors, start: np.ndarray, tolerance: float = 0.035
) -> pd.DataFrame:
    """parameter, index, mean, sd and mcse, on the natural scale, which `log_likelihood` and `start` use too.

    Sampling stops once every `mcse` is under `tolerance` SDs, or at 10,000 points.
    """

    def log_posterior(point: np.ndarray) -> float:
        return log_likelihood(priors.natural(point)) + priors.log_density(point)

    mode, covariance = laplace(log_posterior, priors.unconstrained(start))
    proposal = stats.multivariate_t(mode, covariance, df=_DEGREES_OF_FREEDOM, seed=np.random.default_rng(0))
    values, log_weights = [], []
    for _ in range(_MOST_BATCHES):
        for point in proposal.rvs(_BATCH):
            values.append(priors.natural(point))
            log_weights.append(log_posterior(point) - proposal.logpdf(point))
        weights = special.softmax(log_weights)
        mean = weights @ values
        squares = (values - mean) ** 2
        sd, mcse = np.sqrt(weights @ squares), np.sqrt(weights**2 @ squares)
        if (mcse < tolerance * sd).all():
            break
    return priors.labels().assign(mean=mean, sd=sd, mcse=mcse)


def laplace(log_density: LogDensity, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and the inverse of minus the Hessian there."""
    # In units of the curvature at the start, one step and one tolerance suit every coordinate.
    nudge, at_start = 0.01, log_density(start)
    bends = np.array([_bend(log_density, start, at_start, step) for step in nudge * np.eye(len(start))])
    unit = np.minimum(nudge / np.sqrt(np.abs(bends)), 1.0)

    def scaled(point: np.ndarray) -> float:
        return log_density(start + unit * point)

    found = optimize.minimize(
        lambda point: -scaled(point), np.zeros(len(start)), method="BFGS", options={"gtol": 0.02, "eps": 1e-4}
    )
    return start + unit * found.x, np.linalg.inv(-_hessian(scaled, found.x)) * np.outer(unit, unit)


def _bend(function: LogDensity, point: np.ndarray, value: float, step: np.ndarray) -> float:
    """The second difference along `step`, which is stepᵀ H step."""
    return function(point + step) + function(point - step) - 2 * value


def _hessian(function: LogDensity, point: np.ndarray, width: float = 0.25) -> np.ndarray:
    value, steps = function(point), width * np.eye(len(point))
    bends = np.diag([_bend(function, point, value, step) for step in steps])
    for i, j in itertools.combinations(range(len(point)), 2):
        together = _bend(function, point, value, steps[i] + steps[j])
        bends[i, j] = bends[j, i] = (together - bends[i, i] - bends[j, j]) / 2
    return bends / width**2


def cached_posterior(
    likelihood_of: Callable[[pd.DataFrame], LogDensity],
    table: pd.DataFrame,
    priors: Priors,
    start: np.ndarray,
    folder: Path,
) -> pd.DataFrame:
    """`posterior`, kept in `folder` under the likelihood's name and a digest of the data and the priors."""
    digest = hashlib.sha256((table.to_csv(index=False) + priors.study_text()).encode()).hexdigest()
    file = folder / f"{likelihood_of.__name__}-{digest[:16]}.csv"
    if not file.is_file():
        folder.mkdir(parents=True, exist_ok=True)
        posterior(likelihood_of(table), priors, start).to_csv(file, index=False)
    return pd.read_csv(file).fillna({"index": ""})
