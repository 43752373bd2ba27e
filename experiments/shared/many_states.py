"""Simulated diaries with many states, and Lorenz-96, each with its true values. NumPy and SciPy alone."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import linalg

from experiments.shared.suite_simulators import Truth, follow, table_of

LEVEL_SD, LOG_RATE_SD, LOG_VARIANCE_SD = 0.7, 0.3, 0.4


def names_of(q: int) -> list[str]:
    return list("abcdefghijklmnop"[:q])


def linear_states(
    rng: np.random.Generator, rate: np.ndarray, diffusion: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """Stationary paths about 0, [subject, reading, q], by exact steps with each subject's matrices."""
    stationary = np.stack(
        [linalg.solve_continuous_lyapunov(*own) for own in zip(rate, diffusion, strict=True)]
    )

    def drawn(covariance: np.ndarray) -> np.ndarray:
        return np.linalg.cholesky(covariance) @ rng.standard_normal((*rate.shape[:2], 1))

    states = [drawn(stationary)]
    for gap in gaps.T:
        kept = linalg.expm(-rate * gap[:, None, None])
        states.append(kept @ states[-1] + drawn(stationary - kept @ stationary @ kept.mT))
    return np.stack(states, 1)[..., 0]


def multilevel(
    seed: int, q: int, people: int, readings: int, random: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray, Truth]:
    """Gaps, states and their truth. Levels are random, and so are any of "auto", "cross" and "variance".

    What is random of the auto-effects and variances is log-normal, and its truth is then on the log scale.
    """
    rng, names, eye = np.random.default_rng(seed), names_of(q), np.eye(q)
    cross_sd = 0.15 / np.sqrt(q - 1) * ("cross" in random)
    rate = np.diag(np.linspace(0.5, 0.9, q)) - 0.2 * np.roll(eye, 1, 0) + 0.1 * np.roll(eye, 2, 1) * (q > 3)
    correlation, variance, level = (
        0.3 ** np.abs(np.subtract.outer(*[np.arange(q)] * 2)),
        1.2,
        np.linspace(-0.5, 0.5, q),
    )
    own_rate = rate * np.exp(eye * rng.normal(0, LOG_RATE_SD * ("auto" in random), (people, q, 1)))
    own_rate += (1 - eye) * rng.normal(0, cross_sd, (people, q, q))
    own_sd = np.sqrt(
        variance * np.exp(rng.normal(0, LOG_VARIANCE_SD * ("variance" in random), (people, q, 1)))
    )
    gaps = rng.gamma(3.0, 1 / 3, (people, readings - 1))
    states = linear_states(rng, own_rate, own_sd * correlation * own_sd.mT, gaps)

    truth = {f"level[{name}]": value for name, value in zip(names, level, strict=True)}
    truth |= {f"level_sd[{name}]": LEVEL_SD for name in names}
    for (i, j), value in np.ndenumerate(rate):
        entry = f"[{names[i]},{names[j]}]"
        truth |= {f"rate{entry}": value, f"diffusion_var{entry}": variance * correlation[i, j]}
        if i == j and "auto" in random:
            truth |= {f"rate{entry}": np.log(value), f"rate_sd{entry}": LOG_RATE_SD}
        if i == j and "variance" in random:
            truth |= {f"diffusion_var{entry}": np.log(variance), f"diffusion_var_sd{entry}": LOG_VARIANCE_SD}
        if i != j and cross_sd:
            truth[f"rate_sd{entry}"] = cross_sd
    return gaps, states + rng.normal(level, LEVEL_SD, (people, 1, q)), truth


def sliders(
    seed: int, q: int, people: int, readings: int, random: Collection[str], noise_var: float
) -> tuple[pd.DataFrame, Truth]:
    """One item for each state."""
    gaps, states, truth = multilevel(seed, q, people, readings, random)
    items = np.random.default_rng([seed, 1]).normal(states, noise_var**0.5)
    truth |= {f"noise_var[{name}]": noise_var for name in names_of(q)}
    return table_of(gaps, **dict(zip(names_of(q), np.moveaxis(items, 2, 0), strict=True))), truth


def ordinal_items(seed: int) -> tuple[pd.DataFrame, Truth]:
    """80 people of 50 readings, with three five-point items for each of four factors."""
    (gaps, states, truth), rng, items = multilevel(seed, 4, 80, 50), np.random.default_rng([seed, 1]), {}
    for factor, name in enumerate(names_of(4)):
        for k, (loading, first) in enumerate([(1.0, 0.0), (0.8, -1.2), (1.2, -0.6)], 1):
            thresholds = first + np.array([0, 0.8, 1.6, 2.4])
            items[f"{name}{k}"] = 1 + np.digitize(rng.normal(loading * states[..., factor]), thresholds)
            truth[f"loading[{name}{k},{name}]"] = loading
            truth |= {f"threshold[{name}{k},{n}]": value for n, value in enumerate(thresholds, 1)}
    return table_of(gaps, **items), truth


def lorenz_96(seed: int) -> tuple[pd.DataFrame, Truth]:
    """Five chaotic series of 100 readings, 0.05 apart, of all six states."""
    rng, forcing, gaps = np.random.default_rng(seed), 8.0, np.full((5, 119), 0.05)

    def drift(x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing

    states = follow(rng.normal(2, 3, (5, 6)), drift, np.eye(6), gaps, rng)[:, 20:]
    items = dict(zip(names_of(6), np.moveaxis(rng.normal(states, 0.5), 2, 0), strict=True))
    truth = {"forcing": forcing, "damping": 1.0, "diffusion_var": 1.0}
    return table_of(gaps[:, 20:], **items), truth | {f"noise_var[{name}]": 0.25 for name in items}
