"""Likelihoods of one-state diffusions in continuous time, with the state on a fine lattice.

On points a distance d apart, dx = f dt + √ψ dB becomes a process that jumps between neighbours, at the rates

    up = ψ / (2 d²) · z / (1 − e^(−z)),    down = ψ / (2 d²) · z / (e^z − 1),    z = 2 d f̄ / ψ

with f̄ the mean drift between the two (the Scharfetter–Gummel rates). The exponential of that generator is the
transition over any time, and a hidden Markov model's forward pass gives the likelihood. There is no time step
and no Monte Carlo error. The lattice's own error is of order d².
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from experiments.shared.cohort import INDICATORS, MINUTES_PER_UNIT
from experiments.shared.simulators import LOGISTIC_GAP, LOGISTIC_INITIAL_MEAN, LOGISTIC_INITIAL_VAR
from experiments.validation.importance import LogDensity
from experiments.validation.one_factor import scores

# A floor on probabilities, which keeps their products clear of subnormal numbers: those are very slow.
_LOG_FLOOR = -150.0


def transition(
    states: np.ndarray, drift: Callable[[np.ndarray], np.ndarray], diffusion_var: float, time: float
) -> np.ndarray:
    """The probabilities [from, to] over `time`, for evenly spaced `states`."""
    spacing = states[1] - states[0]
    between = states[:-1, None] + spacing * (np.arange(4) + 0.5) / 4
    tilt = 2 * spacing * drift(between).mean(1) / diffusion_var
    jumps = np.diag(1 / special.exprel(-tilt), 1) + np.diag(1 / special.exprel(tilt), -1)
    generator = diffusion_var / (2 * spacing**2) * (jumps - np.diag(jumps.sum(1)))
    return np.maximum(linalg.expm(time * generator), np.exp(_LOG_FLOOR))


class Filter:
    """The forward pass, for all subjects at once.

    Each gap is a whole number of ticks, and is crossed in powers of two of a tick. `regime` numbers the
    transition that holds from each row until the subject's next. Rows are in order of subject and time.
    """

    def __init__(self, table: pd.DataFrame, tick: float, regime: np.ndarray) -> None:
        by_subject = table.groupby("id")
        gaps = by_subject["time"].diff().fillna(0).to_numpy() / tick
        ticks = gaps.round().astype(int)
        if np.abs(gaps - ticks).max() > 0.01:
            raise ValueError(f"The lattice needs gaps that are whole multiples of {tick:.6g}.")
        self.subject, self.subjects = by_subject.ngroup().to_numpy(), by_subject.ngroups
        self.doublings = int(ticks.max()).bit_length()
        occasion, regime_before = by_subject.cumcount().to_numpy(), np.roll(regime, 1)
        # For each occasion: its rows, and the subjects who cross each (regime, doubling) to reach them.
        self.occasions: list[tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]] = []
        for number in range(occasion.max() + 1):
            rows, crossing = np.flatnonzero(occasion == number), {}
            for which, doubling in np.ndindex(regime.max() + 1, self.doublings):
                crosses = (regime_before[rows] == which) & ((ticks[rows] >> doubling) % 2 == 1)
                if crosses.any():
                    crossing[which, doubling] = self.subject[rows[crosses]]
            self.occasions.append((rows, crossing))

    def log_likelihood(
        self,
        states: np.ndarray,
        initial: np.ndarray,
        transitions: Sequence[np.ndarray],
        readings: np.ndarray,
        noise_var: float,
    ) -> float:
        """Of `readings` = state + noise. `initial` weighs the first state, and `transitions` take a tick."""
        powers = [[matrix] for matrix in transitions]
        for known in powers:
            for _ in range(self.doublings - 1):
                known.append(known[-1] @ known[-1])
        probability = np.tile(initial / initial.sum(), (self.subjects, 1))  # [subject, state]
        total = -len(readings) * np.log(2 * np.pi * noise_var) / 2
        for rows, crossing in self.occasions:
            for (which, doubling), subjects in crossing.items():
                probability[subjects] = probability[subjects] @ powers[which][doubling]
            log_fit = (readings[rows, None] - states) ** 2 / (-2 * noise_var)
            joint = probability[self.subject[rows]] * np.exp(np.maximum(log_fit, _LOG_FLOOR))
            evidence = joint.sum(1, keepdims=True)
            probability[self.subject[rows]] = joint / evidence
            total += np.log(evidence).sum()
        return total


def _power_drift(rate: float, level: float, power: float, x: np.ndarray) -> np.ndarray:
    return rate * np.sign(level - x) * np.abs(level - x) ** power


def dual_ou_likelihood(table: pd.DataFrame, states: np.ndarray | None = None) -> LogDensity:
    """A function of the values in `known_priors.DUAL_OU`, for a plain cohort timed in whole minutes.

    Each subject's first state is standard normal. By default the lattice spans the first indicator's range.
    """
    table = table.sort_values(["id", "time"])
    readings, minute = table[INDICATORS].to_numpy(), 1 / MINUTES_PER_UNIT
    if states is None:
        states = np.arange(min(readings[:, 0].min(), -4), max(readings[:, 0].max(), 4), 0.06)
    forward = Filter(table, minute, regime=(table["wake"].to_numpy() == 0).astype(int))
    initial = stats.norm.pdf(states)

    def log_likelihood(values: np.ndarray) -> float:
        day, night, (diffusion_var,), noise_var, free_loading = np.split(values, [3, 6, 7, 10])
        observed = scores(readings, noise_var, free_loading)
        transitions = [
            transition(states, partial(_power_drift, *regime), diffusion_var, minute)
            for regime in (day, night)
        ]
        of_scores = forward.log_likelihood(states, initial, transitions, observed.values, observed.var)
        return of_scores + observed.log_remainder

    return log_likelihood


def logistic_likelihood(table: pd.DataFrame, points: int = 300) -> LogDensity:
    """A function of the values in `known_priors.LOGISTIC`, for a table from `simulators.logistic`.

    The lattice is even in log x, whose diffusion is constant and whose drift is
    rate (1 − x / capacity) − volatility² / 2.
    """
    table = table.sort_values(["id", "time"])
    counts = table["count"].to_numpy()
    log_states = np.linspace(np.log(LOGISTIC_INITIAL_MEAN / 4), np.log(counts.max() + 2), points)
    states = np.exp(log_states)
    forward = Filter(table, LOGISTIC_GAP, regime=np.zeros(len(table), dtype=int))
    initial = states * stats.norm.pdf(states, LOGISTIC_INITIAL_MEAN, np.sqrt(LOGISTIC_INITIAL_VAR))

    def log_likelihood(values: np.ndarray) -> float:
        rate, capacity, volatility, noise_var = values

        def drift(log_x: np.ndarray) -> np.ndarray:
            return rate * (1 - np.exp(log_x) / capacity) - volatility**2 / 2

        over_a_gap = transition(log_states, drift, volatility**2, LOGISTIC_GAP)
        return forward.log_likelihood(states, initial, [over_a_gap], counts, noise_var)

    return log_likelihood
