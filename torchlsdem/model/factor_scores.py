"""Factor scores, which the paper takes as each subject's first state."""

from collections.abc import Mapping

import numpy as np

from torchlsdem.model.measurement import Structure, loading_guess
from torchlsdem.model.parameters.coefficients import BoundParameter


def bartlett_scores(
    structure: Structure, parameters: Mapping[str, BoundParameter], y: np.ndarray, scored: np.ndarray
) -> np.ndarray:
    """[row, factor] of `scored`, from a maximum-likelihood factor analysis (EM) of y, or NaN."""
    seen, (p, q) = ~np.isnan(y), structure.pattern.shape
    mean = np.nanmean(y, 0)
    centred = np.where(seen, y - mean, 0)
    covariance = centred.T @ centred / np.maximum(seen.T.astype(float) @ seen, 1)
    fixed = parameters["loading"].constants[:, 0].reshape(p, q)
    loading = np.where(np.isnan(fixed), loading_guess(structure, y), fixed)
    noise, variance = np.diag(covariance) / 2, np.eye(q) * np.diag(covariance).mean() / 2
    for _ in range(500):
        gain = variance @ loading.T @ np.linalg.inv(loading @ variance @ loading.T + np.diag(noise))
        cross, variance = (
            covariance @ gain.T,
            variance - gain @ loading @ variance + gain @ covariance @ gain.T,
        )
        for row, free in enumerate(np.isnan(fixed)):
            rest = cross[row, free] - variance[np.ix_(free, ~free)] @ loading[row, ~free]
            loading[row, free] = np.linalg.solve(variance[np.ix_(free, free)], rest)
        noise = np.diag(covariance - 2 * loading @ cross.T + loading @ variance @ loading.T)
        noise = np.maximum(noise, 1e-4 * np.diag(covariance))
    seen, centred = ~np.isnan(scored), np.nan_to_num(scored - mean)
    weighted = seen[:, :, None] * loading / noise[:, None]
    information = loading.T @ weighted
    scores = (np.linalg.pinv(information) @ (centred[:, None] @ weighted).swapaxes(1, 2))[..., 0]
    scores[np.linalg.matrix_rank(information) < q] = np.nan
    for factor, row in structure.markers.items():
        scores[:, factor] += (mean[row] - np.nan_to_num(parameters["intercept"].constants[row, 0])) / loading[
            row, factor
        ]
    return scores
