"""Judging many short chains (Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman 2024).

The usual R-hat is near 1 only once every chain has a large ESS of its own, however many there are. So many
chains begin in a few *superchains*, whose members share a start. Their means differ by whatever the starts
have left, and by a Monte Carlo error that falls with the number of members. *Nested* R-hat is the usual one,
with each superchain's draws taken as one chain's. Split in half by time, it also shows a common drift.

Chains that never leave their places could still pass it. So each must also add a few effective draws, which
the spread of the chains' own means shows with no need of an autocorrelation.
"""

import numpy as np
from scipy import special, stats

MANY_CHAINS, SUPERCHAINS = 64, 8
ESS_OF_EACH = 4  # the least, on average


def superchains_for(chains: int) -> int:
    """0 if they are too few. Chain c belongs to the superchain c modulo this."""
    return SUPERCHAINS if chains >= MANY_CHAINS else 0


def nested(draws: np.ndarray, superchains: int) -> np.ndarray:
    """From [chain, draw, ...] to [superchain, draw and then member, ...]. Any spare chains are left out."""
    members, (length, *rest) = len(draws) // superchains, draws.shape[1:]
    grouped = draws[: members * superchains].reshape(members, superchains, length, *rest)
    return np.moveaxis(grouped, 0, 2).reshape(superchains, length * members, *rest)


def errors(draws: np.ndarray) -> dict[str, np.ndarray]:
    """mcse, ess_bulk and ess_tail, for each label of [chain, draw, label]."""
    flat = draws.reshape(-1, draws.shape[2])
    scores = special.ndtri((stats.rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4))
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = [_ess(draws <= quantile) for quantile in np.quantile(flat, [0.05, 0.95], axis=0)]
        return {
            "mcse": draws.mean(1).std(0, ddof=1) / np.sqrt(len(draws)),
            "ess_bulk": _ess(scores.reshape(draws.shape)),
            "ess_tail": np.minimum(*tails),
        }


def _ess(values: np.ndarray) -> np.ndarray:
    return np.asarray(len(values) * values.var((0, 1)) / values.mean(1).var(0, ddof=1))
