"""How near a learned equation comes to a simulated system: in its drift, and in its forecasts.

Every method is scored by the same ensemble Kalman filter on its own generative model, so no encoder counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from experiments.shared.nonlinear import System

TEST_SEED, TEST_SUBJECTS, PLACES = 1000, 20, 500
MEMBERS, AHEAD, ORIGINS = 100, 10, range(20, 90, 10)  # the last two in rows


class Learned(NamedTuple):
    advance: Callable[[np.ndarray, np.random.Generator], np.ndarray]  # states from one row to the next
    drift: Callable[[np.ndarray], np.ndarray]
    intercept: np.ndarray
    loading: np.ndarray  # [indicator]: on its own state
    noise_var: np.ndarray


def visited(system: System) -> np.ndarray:
    """[place, state]: where the paths of new subjects go."""
    states = system.draw(TEST_SEED, TEST_SUBJECTS)[0].reshape(-1, system.states)
    return states[:: len(states) // PLACES]


def drift_error(system: System, found: np.ndarray) -> float:
    """At the `visited` states: the root mean square, over that of the true drift."""
    truth = system.drift(visited(system))
    return float(np.sqrt(np.mean((found - truth) ** 2) / np.mean(truth**2)))


def coverage(system: System, draws: np.ndarray) -> float:
    """The share of the true drift at the `visited` states that lies in the draws' 95% band."""
    (low, high), truth = np.quantile(draws, [0.025, 0.975], axis=0), system.drift(visited(system))
    return float(np.mean((low <= truth) & (truth <= high)))


def forecast_error(system: System, model: Learned) -> float:
    """The root mean square error of new subjects' readings, as forecast `AHEAD` rows before."""
    readings, rng = system.draw(TEST_SEED, TEST_SUBJECTS)[1], np.random.default_rng(0)
    matrix = model.loading[:, None] * np.eye(system.states)[np.arange(system.indicators) % system.states]
    x, misses = 2 * rng.normal(size=(TEST_SUBJECTS, MEMBERS, system.states)), []
    for row in range(ORIGINS[-1] + 1):
        spread = x - x.mean(1, keepdims=True)
        cross = spread.mT @ spread @ matrix.T / (MEMBERS - 1)
        gain = cross @ np.linalg.inv(matrix @ cross + np.diag(model.noise_var))
        noise = np.sqrt(model.noise_var) * rng.normal(size=(*x.shape[:2], system.indicators))
        ahead = x = x + (readings[:, row, None] + noise - model.intercept - x @ matrix.T) @ gain.mT
        if row in ORIGINS:
            for _ in range(AHEAD):
                ahead = model.advance(ahead, rng)
            misses.append(model.intercept + ahead.mean(1) @ matrix.T - readings[:, row + AHEAD])
        x = model.advance(x, rng)
    return float(np.sqrt(np.mean(np.square(misses))))


def stepping(
    drift: Callable[[np.ndarray], np.ndarray], scale: np.ndarray, gap: float, steps: int, heun: bool
) -> Any:
    """`Learned.advance`, in so many of Euler's or Heun's steps."""

    def advance(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        for _ in range(steps):
            noise, slope = scale * np.sqrt(gap / steps) * rng.normal(size=x.shape), drift(x)
            slope = (slope + drift(x + slope * gap / steps + noise)) / 2 if heun else slope
            x = (x + slope * gap / steps + noise).clip(-20, 20)
        return x

    return advance


def on_arrays(function: Callable[[torch.Tensor], torch.Tensor]) -> Callable[[np.ndarray], np.ndarray]:
    """From a function of float32 states, [batch, state]."""

    @torch.no_grad()
    def wrapped(x: np.ndarray) -> np.ndarray:
        return (
            function(torch.tensor(x.reshape(-1, x.shape[-1]), dtype=torch.float32)).numpy().reshape(x.shape)
        )

    return wrapped
