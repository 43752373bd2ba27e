"""A linear equation's steps of any length, as mixtures of a few that are worked out once for each subject.

For a slope J, a step's shift, growth and covariance are all built from (1 − e^(−λh)) / λ, where λ is an
eigenvalue of −J or a sum of two. So *shares* w, for which

    (1 − e^(−λh)) / λ ≈ Σ w_k (1 − e^(−λ t_k)) / λ        at every λ,

mix the steps of lengths t_k into that of length h. They depend on h alone, and are fitted by least squares.
The lengths double, so a long gap costs little, and a fast rate is served as well as a slow one. The relative
error is about 10⁻³ with one length to each doubling, and 10⁻⁵ with two. It grows with λ's imaginary part.

A mixed step gives forces and proposals. It decides no acceptance, so its error can only slow a fit.
"""

import math
from dataclasses import dataclass

import numpy as np

ROUNDING = 1e-9
SHORT = 0.02  # the share of the steps that may be shorter than every entry
MOST_HALVINGS = 5  # from the median step to the shortest entry
MOST_DOUBLINGS = 16  # from the shortest to the longest
REACH = 6  # No entry that is so many times longer has a share. An unstable subject's would swamp the rest.
ANGLES = np.radians([0, 20, 40])  # of the λ that are fitted
FASTEST = 8  # and their largest size, per median step
RIDGE = 1e-4
POINTS = 8  # between two entries, at which the shares are fitted. They are a polynomial in between


@dataclass(frozen=True, eq=False)
class StepTable:
    lengths: np.ndarray  # [entry], rising
    parts: tuple[tuple[int, int], ...]  # for each entry after the first, two earlier ones that add up to it
    usual: float  # the median step
    is_exact: bool  # whether every step is an entry

    def shares(self, h: np.ndarray) -> np.ndarray:
        """[..., entry]."""
        distinct, inverse = np.unique(h, return_inverse=True)
        if self.is_exact:
            found = np.isclose(distinct[:, None], self.lengths, ROUNDING * 1e3, 0).astype(float)
            return found[inverse.reshape(h.shape)]
        above = np.searchsorted(self.lengths[:-1], distinct)
        found = np.zeros((len(distinct), len(self.lengths)))
        for entry in np.unique(above).tolist():
            found[above == entry] = self._below(entry, distinct[above == entry])
        return found[inverse.reshape(h.shape)]

    def _below(self, entry: int, h: np.ndarray) -> np.ndarray:
        """The shares of lengths between this entry and the one before: a straight line, corrected."""
        lengths, count = self.lengths, len(self.lengths)
        low, high = (lengths[entry - 1] if entry else 0.0), lengths[entry]
        rates = np.outer(
            np.geomspace(0.02 / lengths[-1], FASTEST / self.usual, 50), np.exp(1j * ANGLES)
        ).ravel()

        def built_up(times: np.ndarray) -> np.ndarray:
            ratios = np.expm1(-np.outer(rates, times)) / np.expm1(-rates * high)[:, None]
            return np.concatenate([ratios.real, ratios.imag])

        along = np.cos(np.linspace(0, math.pi, POINTS))
        ends = np.eye(count + 1)[entry : entry + 2, 1:]
        straight = np.outer(1 - along, ends[0]) / 2 + np.outer(1 + along, ends[1]) / 2
        misses = built_up(low + (high - low) * (1 + along) / 2) - built_up(lengths) @ straight.T
        near = lengths[lengths <= REACH * high]
        system = np.concatenate([built_up(near), RIDGE * np.diag(np.maximum(near / high, 1))])
        straight[:, : len(near)] += np.linalg.lstsq(system, np.pad(misses, ((0, len(near)), (0, 0))))[0].T
        series = np.polynomial.chebyshev.chebfit(along, straight, POINTS - 1)
        return np.asarray(np.polynomial.chebyshev.chebval(2 * (h - low) / (high - low) - 1, series).T)


def tables_for(steps: np.ndarray) -> tuple[StepTable, ...]:
    """For steps of these lengths, each table finer and dearer than the one before. There may be none."""
    if not len(steps):
        return ()
    usual = float(np.quantile(steps, 0.5, method="lower"))
    octaves = np.log2(steps / usual)
    is_exact = bool(np.abs(octaves - octaves.round()).max() < ROUNDING) and octaves.min() >= -MOST_HALVINGS
    lowest = max(math.floor(np.quantile(octaves, 0 if is_exact else SHORT) + ROUNDING), -MOST_HALVINGS)
    count = math.ceil(octaves.max() - ROUNDING) - lowest + 1
    if count > MOST_DOUBLINGS:
        return ()
    if not is_exact and count < 4:  # So few would have too little to mix.
        lowest, count = lowest - (4 - count) // 2, 4
    doubled = usual * 2.0 ** np.arange(lowest, lowest + count)
    coarse = StepTable(doubled, tuple((k, k) for k in range(count - 1)), usual, is_exact)
    if is_exact:
        return (coarse,)
    lengths = np.sort(np.r_[doubled[0] / 2, doubled, 1.5 * doubled])
    parts = (
        (0, 0),
        *((k - 1, max(k - 3, 0)) if k % 2 == 0 else (k - 2, k - 2) for k in range(2, len(lengths))),
    )
    return coarse, StepTable(lengths, parts, usual, False)
