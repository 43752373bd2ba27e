"""Covariance matrices as variances and correlations.

The variances are an ordinary positive parameter, so they take formulas, priors and `fixed` like any
other. The correlations are a second, hidden parameter: canonical partial correlations, mapped to (0, 1).
Independent Beta priors on those give the correlation matrix an LKJ(2) prior (Lewandowski, Kurowicka and
Joe 2009).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.errors import InputError
from torchlsdem.model.parameters.coefficients import BoundParameter, Declaration, Part, bind_parameter

CONCENTRATION = 2.0


def partials_name(name: str) -> str:
    return f"{name}.partials"


def correlations_of(name: str, part: Part, size: int, fixed: np.ndarray | None = None) -> BoundParameter:
    shapes = CONCENTRATION + (size - 2 - torch.tril_indices(size, size, -1)[1].double()) / 2
    labels = [str(k) for k in range(len(shapes))]
    declared = Declaration(partials_name(name), part, (len(labels),), labels, dist.Beta(shapes, shapes))
    return bind_parameter(
        declared, fixed=None if fixed is None else to_partials(torch.as_tensor(fixed)).tolist()
    )


def correlation_root(partials: Tensor, size: int) -> Tensor:
    return algebra.root_from_partials(2 * partials - 1, size)


def to_partials(correlation: Tensor) -> Tensor:
    return (algebra.partials_of(correlation) + 1) / 2


def split_fixed(name: str, given: Any, factors: Sequence[str]) -> tuple[Any, np.ndarray | None]:
    """What `fixed` says of a covariance, as what it says of the variances and of the correlation matrix."""
    q = len(factors)
    if given is None or isinstance(given, int | float):
        return given, None if given is None else np.eye(q)
    matrix, variances = np.full((q, q), np.nan), {}
    if isinstance(given, Mapping):
        for key, value in given.items():
            parts = [part.strip() for part in key.split(",")]
            if set(parts) <= set(factors) and isinstance(value, int | float):
                row, column = factors.index(parts[0]), factors.index(parts[-1])
                matrix[row, column] = matrix[column, row] = value
            if len(set(parts)) == 1 or not set(parts) <= set(factors):
                variances[key] = value
    elif np.shape(np.array(given, dtype=object)) == (q, q):
        matrix = np.array(given, dtype=float)
        variances = {factor: matrix[k, k] for k, factor in enumerate(factors)}
    else:
        return given, np.eye(q)
    for silent in np.flatnonzero(np.diag(matrix) == 0):  # What has no variance has no covariance.
        matrix[silent], matrix[:, silent] = np.nan_to_num(matrix[silent]), np.nan_to_num(matrix[:, silent])
    off = matrix[~np.eye(q, dtype=bool)]
    if np.isnan(off).all() or (off == 0).all():
        return variances, None if np.isnan(off).all() else np.eye(q)
    if np.isnan(matrix).any() or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(
            f"fixed.{name} may fix any variances, all covariances at 0, or a whole symmetric positive "
            "definite matrix. A variance of 0 needs all covariances at 0."
        )
    return variances, matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
