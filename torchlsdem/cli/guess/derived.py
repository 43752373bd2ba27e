"""Finding the columns that were computed from others."""

import numpy as np
import pandas as pd

from torchlsdem.cli.guess import vocabulary
from torchlsdem.cli.guess.columns import mentions, words


def derived_columns(readings: pd.DataFrame, subject: np.ndarray) -> list[str]:
    """Sums, products, transforms and lags of other columns, which have no noise of their own."""
    found = []
    if any(mentions(name, vocabulary.SYSTOLIC) for name in readings) and any(
        mentions(name, vocabulary.DIASTOLIC) for name in readings
    ):
        found = [
            name
            for name in readings
            if mentions(name, vocabulary.FROM_PRESSURES) or words(name) == {"pulse", "pressure"}
        ]
        found = [
            name
            for name in found
            if not mentions(name, {*vocabulary.SYSTOLIC, *vocabulary.DIASTOLIC, "hr", "heart"})
        ]
    kept: list[str] = []
    logs, lagged = np.log(readings.where(readings > 0)), readings.groupby(subject).shift()
    for name in sorted(
        (name for name in readings if name not in found), key=lambda n: mentions(n, vocabulary.SUMMARIES)
    ):
        positive = [other for other in kept if logs[other].count() == readings[other].count()]
        is_derived = (
            _is_explained(readings[name], readings[kept], subject, 0.005 if len(kept) > 1 else 0.001)
            or logs[name].count() == readings[name].count()
            and _is_explained(logs[name], logs[positive], subject, 1e-3)
            or _is_explained(readings[name], logs[positive], subject, 1e-4)
            or _is_explained(readings[name], lagged[kept], subject, 1e-6)
        )
        (found if is_derived else kept).append(name)
    return found


def _is_explained(column: pd.Series, others: pd.DataFrame, subject: np.ndarray, share: float) -> bool:
    """Whether a regression within subjects leaves less than this share of the variance."""
    rows = (column.notna() & others.notna().all(axis=1)).to_numpy()
    if not others.shape[1] or rows.sum() - len(np.unique(subject[rows])) < 8 + 2 * others.shape[1]:
        return False
    both = pd.DataFrame(np.column_stack([others, column])[rows])
    centred = (both - both.groupby(subject[rows]).transform("mean")).to_numpy()
    centred = centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)
    if not np.isfinite(centred).all():
        return False
    residual = centred[:, -1] - centred[:, :-1] @ np.linalg.lstsq(centred[:, :-1], centred[:, -1])[0]
    return bool(residual @ residual < share * (centred[:, -1] @ centred[:, -1]))
