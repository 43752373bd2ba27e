"""Whether chains have settled on different solutions, which no number of draws would reconcile."""

import numpy as np
from scipy.sparse.csgraph import connected_components

SEPARATE = 3.0  # the distance between two chains' means, over the sum of their SDs
FEWEST = 100  # draws a chain
SETTLED = 0.9  # the autocorrelation above which a chain may only be on its way


def separation(draws: np.ndarray) -> np.ndarray:
    """[chain, chain, label], from [chain, draw, label]. It is 0 unless both chains are settled."""
    mean, sd = draws.mean(1), draws.std(1)
    is_settled = np.square(np.diff(draws, axis=1)).mean(1) > 2 * (1 - SETTLED) * sd**2
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(mean - mean[:, None]) / (sd + sd[:, None])
    return np.where(is_settled & is_settled[:, None], distance, 0)


def solutions(draws: np.ndarray) -> list[np.ndarray]:
    """The chains of each solution, the largest group first."""
    count, group = connected_components(~(separation(draws) > SEPARATE).any(-1))
    return sorted((np.flatnonzero(group == k) for k in range(count)), key=len, reverse=True)
