"""One factor under two clusters of indicators, and the signs by which several solutions are told."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import torchlsdem as lsdem
from torchlsdem.diagnostics.convergence import judge_effects
from torchlsdem.diagnostics.solutions import solutions


def autoregression(memory, shape, seed=0):
    """Along axis 1, with variance 1."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise, axis=1)


def panel(shared):
    """Three indicators of one state and two of another. `shared` is the states' correlation."""
    first, second = autoregression(0.7, (30, 40, 2)).reshape(-1, 2).T
    second = shared * first + np.sqrt(1 - shared**2) * second
    rng, (subject, time) = np.random.default_rng(1), np.indices((30, 40)).reshape(2, -1)
    columns = {name: rng.normal(first, 0.6) for name in ("a1", "a2", "a3")}
    columns |= {name: rng.normal(second, 0.3) for name in ("b1", "b2")}
    table = pd.DataFrame({"id": subject, "time": time, **columns})
    return lsdem.read(table, id="id", time="time", indicators=list(columns))


def test_two_clusters_are_found_early_and_a_factor_for_each_is_advised(tmp_path):
    with pytest.warns(lsdem.InputWarning, match="2 different solutions"):
        fit = lsdem.fit(lsdem.Model("ou"), panel(0.2), progress=False)
    (warning,) = fit.warnings
    assert not fit.converged and fit.draws.shape[1] == 250 and "Try draws" not in warning
    assert "follows a1, a2, a3" in warning and "follows b1, b2" in warning
    assert 'factor_1 = ["a1", "a2", "a3"], factor_2 = ["b1", "b2"]' in warning
    page = fit.report(tmp_path / "report.html").read_text()
    assert "several solutions" in page and "longer run" not in page


def test_clusters_that_are_one_solution_converge():
    assert lsdem.fit(lsdem.Model("ou"), panel(0.9), progress=False).converged


def test_chains_are_grouped_only_once_they_have_settled():
    offsets = np.array([0, 10, 0, 0])[:, None, None] * [0, 1, 0]
    found = solutions(autoregression(0.5, (4, 250, 3)) + offsets)
    assert [chains.tolist() for chains in found] == [[0, 2, 3], [1]]
    assert len(solutions(autoregression(0.9995, (4, 250, 50)))) == 1


@pytest.mark.parametrize("draws", [16, 250])
def test_many_good_effects_raise_no_alarm_and_a_stuck_one_does(draws):
    effects = autoregression(0.2, (4, draws, 5000))
    effects[:, :, 7] += [[0], [0], [0], [4]]
    assert np.flatnonzero(judge_effects(effects, 5000)[1]).tolist() == [7]
