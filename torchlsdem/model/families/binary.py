"""Yes or no: the higher of two values occurs with probability Φ(mean) (probit)."""

from typing import Any, Self

import numpy as np

from torchlsdem.model.families.family import Priors
from torchlsdem.model.families.ordinal import MOST_CATEGORIES, Ordinal


class Binary(Ordinal, name="binary"):
    demands = "two values, such as 0 and 1, or yes and no"

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """The two commonest values, so that it is a rare code such as -99 that is refused."""
        seen, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        commonest = np.sort(seen[np.argsort(-counts, kind="stable")[:2]])
        return cls((0.0, 1.0) if np.isin(seen, (0, 1)).all() else tuple(commonest.tolist()))

    def objection(self, name: str, values: np.ndarray, reading: str) -> str | None:
        count = len(np.unique(values[np.isfinite(values)]))
        if count <= 2:
            return super().objection(name, values, reading)
        other = "ordinal" if count <= MOST_CATEGORIES else "normal"
        return (
            f"{name} has {count} different values, but the binary family takes {self.demands}. Besides the "
            f"two commonest, {reading}. Correct any mistakes or add them to `missing`, or else use "
            f'"{other}".'
        )

    def coded(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, self.categories) | np.isinf(values), super().coded(values), np.nan)

    def declare(self, y: np.ndarray, shift: float, width: float) -> Priors:
        return {}

    def thresholds(self, p: Any) -> list[Any]:
        return [0.0]
