"""Rough states for readings that a `Measurement` gives, from which the first paths and the scales come.

A codebook lists some states with the readings to expect at each, and a row's state is the mean of those that
suit it. Where a measurement is known, its own `mean` fills the book. Where a network has yet to learn it, the
readings' principal components stand in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

ENTRIES = 2048
REACH = 1.5  # of the entries about the states' centre, in their SDs
ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Codebook:
    states: np.ndarray  # [entry, factor]
    readings: np.ndarray  # [entry, indicator], on the scale of m
    spread: np.ndarray  # [indicator]: of the data on that scale

    @classmethod
    def of_components(cls, scores: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> "Codebook":
        """States beyond the number of indicators stay at their centre."""
        mean, sd = np.nanmean(scores, 0), spread_of(scores)
        white = np.nan_to_num((scores - mean) / sd)[np.linspace(0, len(scores) - 1, ENTRIES).astype(int)]
        _, sizes, axes = np.linalg.svd(white / np.sqrt(len(white)), full_matrices=False)
        axes = axes[: len(centre)] * np.sign(axes[: len(centre)].sum(1, keepdims=True) + 1e-9)
        components = white @ axes.T
        standard = np.zeros((len(white), len(centre)))
        standard[:, : len(axes)] = components / sizes[: len(axes)].clip(1e-6)
        return cls(centre + spread * standard, mean + sd * (components @ axes), sd)

    def decoded(self, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """[row, factor], NaN for a row with no reading. Also the usual squared misfit of a reading."""
        is_usable = np.isfinite(self.readings).all(1)
        origin = np.nan_to_num(np.median(self.readings[is_usable], 0))
        book = ((self.readings[is_usable] - origin) / self.spread).clip(-1e6, 1e6)
        states, misfits = [], []
        for rows in np.array_split((scores - origin) / self.spread, -(-len(scores) // ROWS_AT_ONCE)):
            seen, rows = ~np.isnan(rows), np.nan_to_num(rows)
            misses = (rows**2).sum(1, keepdims=True) - 2 * rows @ book.T + seen @ (book**2).T
            least = misses.min(1, keepdims=True).clip(0) / seen.sum(1, keepdims=True).clip(1)
            weights = special.softmax(-0.5 * misses / (least + 0.01), axis=1)
            states.append(np.where(seen.any(1, keepdims=True), weights @ self.states[is_usable], np.nan))
            misfits.append(least[seen.any(1)])
        return np.concatenate(states), float(np.concatenate(misfits).sum() / max(sum(map(len, misfits)), 1))


def spread_of(scores: np.ndarray) -> np.ndarray:
    sd = np.nanstd(scores, 0)
    return np.where(sd > 0, sd, 1.0)


def scattered(centre: np.ndarray, spread: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """[entry, factor]: states that cover a normal law evenly, within the domain."""
    uniform = stats.qmc.Halton(len(centre), scramble=False).random(ENTRIES + 1)[1:]
    width = REACH * spread
    low, high = (special.ndtr((end - centre) / width) for end in (lower, upper))
    return np.asarray(centre + width * special.ndtri(low + (high - low) * uniform))
