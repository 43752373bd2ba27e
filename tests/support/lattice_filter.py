"""The likelihood of a one-state OU under any law of the readings, summed over a lattice of states."""

import numpy as np
from scipy import stats

STATES = np.linspace(-5, 6.5, 116)
WIDTH = STATES[1] - STATES[0]


def log_likelihood(table, rate, density, jump=0.0):
    """[subject], for dx = −rate x dt + dB from N(0, 1). `density(y, STATES)` is that of a reading. Times are
    whole numbers, and the state jumps by `jump` times a row's dose."""
    kept, spread = np.exp(-rate), np.sqrt(-np.expm1(-2 * rate) / (2 * rate))
    y, dose = (table.pivot(index="id", columns="time", values=name).to_numpy() for name in ("y", "dose"))
    moves = {
        amount: WIDTH * stats.norm.pdf(STATES, kept * (STATES[:, None] + jump * amount), spread)
        for amount in np.unique(dose)
    }
    likelihoods = np.where(np.isnan(y[..., None]), 1, density(np.nan_to_num(y[..., None], nan=1), STATES))
    belief, total = WIDTH * stats.norm.pdf(STATES), 0
    for likelihood, doses in zip(likelihoods.swapaxes(0, 1), dose.T, strict=True):
        belief = belief * likelihood
        total = total + np.log(belief.sum(1))
        belief = belief / belief.sum(1, keepdims=True)
        belief = sum((doses == amount)[:, None] * (belief @ move) for amount, move in moves.items())
    return total
