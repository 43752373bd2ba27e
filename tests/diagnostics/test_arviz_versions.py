"""What is asked of ArviZ, in whichever version is installed. tools/check_versions.py tries both."""

import numpy as np
import pytest
from scipy import signal, special

import torchlsdem as lsdem
from tests.support.small import small_fit, small_table

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


def test_autocorrelation_is_drawn_without_arvizs_function(monkeypatch):
    fit = small_fit()
    monkeypatch.delattr("arviz.autocorr", raising=False)  # as in 1.x
    noise = np.random.default_rng(0).normal(size=(2, 5000, fit.draws.shape[2]))
    fit.draws = signal.lfilter([1], [1, -0.6], noise, axis=1)
    drawn = fit.plot_autocorrelation("rate").axes[0].lines[0].get_ydata()
    assert drawn[:4] == pytest.approx(0.6 ** np.arange(4), abs=0.04)


def test_a_subject_with_a_constant_likelihood_is_left_out_exactly():
    """Its only reading is taken as given, so nothing of it is predicted."""
    model = lsdem.Model("ou", initial="factor_score")
    table = small_fit(model, small_table()[:19], chains=10).leave_one_out().set_index("id")
    assert table.loc["d", ["elpd", "p_loo", "pareto_k"]].tolist() == pytest.approx([0, 0, 0], abs=1e-9)
    assert table.loc["d", "reliable"]


def test_smoothing_finds_a_known_tail_and_survives_ties():
    from torchlsdem.diagnostics.arviz_versions import pareto_smoothed

    log_weights = -0.5 * np.log((np.arange(4000) + 0.5) / 4000)  # the quantiles of a Pareto law with k = 0.5
    smoothed, k = pareto_smoothed(log_weights)
    assert k == pytest.approx(0.5, abs=0.03)
    assert smoothed == pytest.approx(special.log_softmax(log_weights), abs=0.05)
    smoothed, k = pareto_smoothed(tied := np.repeat([0.0, 1.0], 50))
    assert k == np.inf and smoothed == pytest.approx(special.log_softmax(tied))
