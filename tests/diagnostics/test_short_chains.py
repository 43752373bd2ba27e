"""The verdict on many short chains, for draws whose faults are known."""

import numpy as np
import pandas as pd
import pytest

from torchlsdem.diagnostics import convergence
from torchlsdem.diagnostics.resolution_draws import ResolutionDraws
from torchlsdem.diagnostics.short_chains import SUPERCHAINS

LABELS = pd.DataFrame({"parameter": list("abcdef"), "index": "", "term": "", "role": "parameter"})
CHAINS = 1024


def autoregression(length, kept=0.3, chains=CHAINS):
    """Standard normal from the start."""
    draws = np.random.default_rng(0).normal(size=(chains, length, len(LABELS)))
    for draw in range(1, length):
        draws[:, draw] = kept * draws[:, draw - 1] + np.sqrt(1 - kept**2) * draws[:, draw]
    return draws


def judged(draws, superchains=SUPERCHAINS):
    sample = ResolutionDraws(LABELS, 1, 1, 0, superchains=superchains)
    sample.add(draws, {})
    return sample


@pytest.mark.parametrize("chains", [CHAINS, 301])
def test_sound_chains_pass_that_are_too_short_for_the_usual_r_hat(chains):
    draws = autoregression(16, chains=chains)
    assert judged(draws).converged and not judged(draws, 0).converged


@pytest.mark.parametrize("kept", [-0.4, 0.3, 0.9])
def test_the_ess_and_the_error_are_those_of_the_process(kept):
    lags = np.abs(np.arange(16) - np.arange(16)[:, None])
    variance, table = (kept**lags).mean() / CHAINS, judged(autoregression(16, kept)).statistics()
    assert table["ess_bulk"].to_numpy() == pytest.approx(1 / variance, rel=4 * (2 / CHAINS) ** 0.5)
    assert table["mcse"].to_numpy() == pytest.approx(variance**0.5, rel=2 * (2 / CHAINS) ** 0.5)


@pytest.mark.parametrize("fault", ["a start's mean", "a start's spread", "a common drift"])
def test_what_is_left_of_the_starts_shows_in_nested_r_hat(fault):
    draws = autoregression(16)
    if fault == "a common drift":
        draws[..., 0] += np.linspace(0.7, 0, 16)
    else:
        draws[3::SUPERCHAINS, :, 0] += 0.6 * (draws[3::SUPERCHAINS, :, 0] if "spread" in fault else 1)
    table = judged(draws).statistics()
    assert (table["r_hat"] > convergence.MAX_R_HAT).tolist() == [True] + [False] * 5


def test_chains_that_hardly_move_fail_though_r_hat_and_400_would_pass():
    sample = judged(autoregression(16, 0.98, 4096))
    table = sample.statistics()
    assert table["r_hat"].max() < convergence.MAX_R_HAT and table["ess_tail"].min() > convergence.MIN_ESS
    assert not sample.converged


@pytest.mark.parametrize(("length", "solutions"), [(32, [CHAINS]), (100, [CHAINS - 3, 3])])
def test_a_few_chains_at_another_solution_are_noticed(length, solutions):
    draws = autoregression(length)
    draws[:3, :, 2] += 12
    sample = judged(draws)
    assert convergence.unconverged(sample.judged()).empty and sample.strays() == 3 and not sample.converged
    assert list(map(len, sample.solutions())) == solutions
