"""Yes or no: the higher of two values occurs with probability Φ(mean) (probit)."""

from typing import Any, Self

import numpy as np

from torchlsdem.model.families.family import Priors
from torchlsdem.model.families.ordinal import Ordinal


class Binary(Ordinal, name="binary"):
    demands = 'two values, such as 0 and 1, or yes and no. For more, use "ordinal"'

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        seen = np.unique(values[np.isfinite(values)])
        return cls((0.0, 1.0) if np.isin(seen, (0, 1)).all() else tuple(seen[:2].tolist()))

    def coded(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, self.categories) | np.isinf(values), super().coded(values), np.nan)

    def declare(self, y: np.ndarray, shift: float, width: float) -> Priors:
        return {}

    def thresholds(self, p: Any) -> list[Any]:
        return [0.0]
