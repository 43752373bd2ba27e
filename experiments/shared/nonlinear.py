"""Simulated nonlinear systems behind many indicators, by Euler steps of their own, with the true drift."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from torchlsdem.data import Panel

SUBSTEPS = 50


def van_der_pol(x: np.ndarray) -> np.ndarray:
    position, velocity = np.moveaxis(x, -1, 0)
    return np.stack([velocity, 1.5 * (1 - position**2) * velocity - position], -1)


def lorenz_63(x: np.ndarray) -> np.ndarray:
    """In tenths of its usual states about (0, 0, 25), and at a fifth of its usual pace."""
    a, b, c = np.moveaxis(10 * x + [0, 0, 25], -1, 0)
    return np.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1) / 50


def spiral(x: np.ndarray) -> np.ndarray:
    return np.asarray(-x @ np.array([[0.6, 0.8], [-0.8, 0.6]]).T)


@dataclass(frozen=True)
class System:
    """Each state has an equal share of the indicators, of which the first reads it as it stands."""

    drift: Callable[[np.ndarray], np.ndarray]
    states: int
    volatility: float
    indicators: int
    noise: float | None  # the readings' SD, or None for Poisson counts
    gap: float = 0.1

    @property
    def factors(self) -> dict[str, list[str]]:
        return {
            f"x{k}": [f"y{j}" for j in range(k, self.indicators, self.states)] for k in range(self.states)
        }

    @property
    def names(self) -> list[str]:
        return [f"y{j}" for j in range(self.indicators)]

    @property
    def measurement(self) -> tuple[np.ndarray, np.ndarray]:
        """Each indicator's intercept, and its loading on its own state."""
        rng, is_first = np.random.default_rng(0), np.arange(self.indicators) < self.states
        loading = np.where(is_first, 1, rng.uniform(0.5, 1.2, self.indicators))
        return np.where(is_first, 0, rng.normal(0, 0.5, self.indicators)), loading

    def draw(self, seed: int, subjects: int = 40, rows: int = 100) -> tuple[np.ndarray, np.ndarray]:
        """The states and the readings, each [subject, row, entry]."""
        (intercept, loading), rng, h = self.measurement, np.random.default_rng([1, seed]), self.gap / SUBSTEPS
        x, path = rng.normal(size=(subjects, self.states)), []
        for _ in range(rows):
            path.append(x)
            for _ in range(SUBSTEPS):
                x = x + h * self.drift(x) + self.volatility * np.sqrt(h) * rng.normal(size=x.shape)
        states = np.stack(path, 1)
        mean = intercept + loading * states[..., np.arange(self.indicators) % self.states]
        return states, rng.poisson(np.exp(mean)) if self.noise is None else rng.normal(mean, self.noise)

    def table(self, readings: np.ndarray) -> pd.DataFrame:
        subject, row = np.indices(readings.shape[:2]).reshape(2, -1)
        table = pd.DataFrame(readings.reshape(len(row), -1), columns=self.names)
        return table.assign(id=subject, time=(self.gap * row).round(6))

    def panel(self, readings: np.ndarray) -> Panel:
        return lsdem.read(
            self.table(readings), id="id", time="time", indicators=self.names, standardize=False
        )


SYSTEMS = {
    "van_der_pol": System(van_der_pol, 2, 0.4, 10, 0.3),
    "lorenz_63": System(lorenz_63, 3, 0.2, 9, 0.2),
    "counts": System(spiral, 2, 0.8, 50, None),
}
