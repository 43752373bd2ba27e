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


def solutions_of_many(draws: np.ndarray) -> list[np.ndarray]:
    """The same for many chains, too short for an SD each. They part where their means have a gap."""
    mean, sd = draws.mean(1), np.median(draws.std(1), axis=0)
    is_settled = np.median(np.square(np.diff(draws, axis=1)).mean(1), axis=0) > 2 * (1 - SETTLED) * sd**2
    order = mean.argsort(0)
    ordered = np.take_along_axis(mean, order, 0)
    is_gap = is_settled & (np.diff(ordered, axis=0, prepend=ordered[:1]) > SEPARATE * 2 * sd)
    group = np.unique(np.take_along_axis(is_gap.cumsum(0), order.argsort(0), 0), axis=0, return_inverse=True)[
        1
    ]
    return sorted((np.flatnonzero(group == k) for k in range(group.max() + 1)), key=len, reverse=True)
