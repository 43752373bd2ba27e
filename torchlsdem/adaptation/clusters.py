"""Starting chains on each cluster of a factor's indicators, since the factor may follow any one of them."""

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlsdem.model.space import ParameterSpace

CLOSER = 0.1  # by how much more two indicators must correlate with each other than with any leader
WEAKEST = 0.35  # the correlation with its first indicator at which a factor starts, at least
EXPLAINED = 0.85  # the share of its leader's variance that a factor starts with


def leaders(correlation: np.ndarray, first: int) -> list[int]:
    """An indicator of each cluster, beginning with `first`."""
    found, size = [first], np.abs(correlation) - np.eye(len(correlation))
    while True:
        nearest = np.abs(correlation[found]).max(0)
        apart = size - np.maximum(nearest, nearest[:, None])
        if apart.max() <= CLOSER:
            return found
        found.append(int(apart.max(1).argmax()))


def following_clusters(space: ParameterSpace, theta: Tensor) -> Tensor:
    """θ, [chain, coordinate], with the chains shared among the clusters of any factor that has several."""
    problem, starts = space.problem, []
    pattern, y = problem.structure.pattern, problem.scores
    for factor, marker in problem.structure.markers.items():
        rows = np.flatnonzero(
            pattern[:, factor] & ((pattern.sum(1) == 1) | (np.arange(len(pattern)) == marker))
        )
        if len(rows) < 3:
            continue
        correlation = pd.DataFrame(y[:, rows]).corr().fillna(0).to_numpy()
        found = leaders(correlation, first := rows.tolist().index(marker))
        mean, spread = np.nanmean(y[:, rows], 0), np.nanstd(y[:, rows], 0)
        for chain in range(len(theta) * (len(found) > 1)):
            along = correlation[found[chain % len(found)]]
            loading = (
                along
                * spread
                / (math.copysign(max(abs(along[first]), WEAKEST), along[first]) * spread[first])
            )
            starts += [
                (chain, "loading", rows * pattern.shape[1] + factor, loading),
                (chain, "intercept", rows, mean - loading * mean[first]),
                (chain, "noise_var", rows, (1 - EXPLAINED * along**2) * spread**2),
            ]
    if not starts:
        return theta
    places = {
        (parameter.name, cell.entry): k for k, (parameter, cell) in enumerate(space.cells) if not cell.term
    }
    natural = space.natural(theta).clone()
    for chain, name, entries, values in starts:
        values = np.log(values) if problem.parameters[name].log else values
        for entry, value in zip(entries.tolist(), values, strict=True):
            if (name, entry) in places:
                natural[chain, places[name, entry]] = value
    moved = space.unconstrained(natural)
    return torch.where(space.log_prior(moved).isfinite()[:, None], moved, theta)  # A prior may forbid it.
