"""ArviZ, imported safely, and what differs between its versions 0.x and 1.x."""

import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.special import logsumexp


def _imported() -> Any:
    """ArviZ 0.23 uses Numba if that is installed, and survives only an ImportError from it.

    A Numba that does not suit its llvmlite raises other kinds. ArviZ is then imported as if there were none.
    """
    try:
        return _imported_quietly()
    except Exception:
        if find_spec("numba") is None:
            raise
    for name in [name for name in list(sys.modules) if name.partition(".")[0] == "arviz"]:
        del sys.modules[name]  # The parts that did load have noted that there is a Numba.
    hidden = sys.modules.get("numba")
    sys.modules["numba"] = None  # type: ignore[assignment]
    try:
        return _imported_quietly()
    finally:
        del sys.modules["numba"]
        if hidden:
            sys.modules["numba"] = hidden


def _imported_quietly() -> Any:
    """ArviZ 0.23 announces its successor, and notes in a cache folder that it has.

    That fails if the folder cannot be written, or if another process is writing there just then.
    """
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        try:
            return import_module("arviz")
        except OSError:
            from unittest.mock import patch

            with TemporaryDirectory() as folder, patch("platformdirs.user_cache_dir", return_value=folder):
                return import_module("arviz")


arviz = _imported()
IS_OLD = arviz.__version__.startswith("0.")


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Smoothed log weights that sum to 1, and the Pareto k, from those of independent draws.

    Equal weights need no smoothing, and have k = 0. Where ties leave no tail to fit, k is infinite.
    """
    plain = log_weights - logsumexp(log_weights)
    if np.ptp(log_weights) <= 1e-12 * max(np.abs(log_weights).max(), 1):
        return plain, 0.0
    with np.errstate(all="ignore"):
        if IS_OLD:
            smoothed, k = arviz.psislw(log_weights.copy(), reff=1.0)
        else:
            try:  # This one takes log likelihoods, whose inverses are the weights.
                smoothed, k = import_module("arviz_stats.base").array_stats.psislw(-log_weights, r_eff=1.0)
            except ValueError:
                return plain, np.inf
    return (smoothed, float(k)) if np.isfinite(smoothed).all() and np.isfinite(k) else (plain, np.inf)
