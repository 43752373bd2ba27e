"""The first state on a bounded domain has a density that sums to 1, and is drawn from it."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats

import torchlsdem as lsdem
from tests.support import problems
from tests.support.fits import quick_fit
from torchlsdem.engine import algebra
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.probit import FAR, interval
from torchlsdem.model.binding import bind
from torchlsdem.model.dynamics.equation import Domain
from torchlsdem.paths import first_state
from torchlsdem.posterior.marginal import jackknife_variance


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-9), (torch.float32, 2e-4)])
def test_the_probability_of_an_interval_holds_far_into_the_tails(compile, dtype, tolerance):
    ends = [-FAR, -30, -6, -1.3, -0.2, 0, 0.4, 2, 9, FAR]
    low, high = np.array([(a, b) for a in ends for b in ends if a < b]).T
    given = (torch.tensor(end, dtype=dtype)[None, None] for end in (low, high))
    found = [part.ravel().numpy() for part in Engine(torch.device("cpu"), compile).map(interval)(*given)]
    a, b = np.where(low + high > 0, (-high, -low), (low, high))
    expected = special.log_ndtr(b) + np.log1p(-np.exp(special.log_ndtr(a) - special.log_ndtr(b)))
    mean, variance = stats.truncnorm.stats(low, high)
    np.testing.assert_allclose(found[:2], [expected, mean], rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(found[2], 1 - variance, atol=10 * tolerance)


def test_two_correlated_states_are_drawn_from_their_density():
    lower, upper, mean = torch.tensor([[0, 0], [torch.inf, 1.5], [0.3, -0.2]]).double()
    domain, covariance = (
        Domain(lower, upper, mean, mean, True),
        torch.tensor([[1, -0.6], [-0.6, 0.8]]).double(),
    )
    x = torch.cartesian_prod((torch.arange(600) + 0.5) / 100, (torch.arange(150) + 0.5) / 100).double()
    log_density = algebra.normal_log_density(x - mean, algebra.cholesky(covariance))
    mass = 1e-4 * (log_density - first_state.log_mass(domain, mean, covariance, x)).exp()
    uniform = torch.rand(40_000, 2, generator=torch.Generator().manual_seed(0)).double()
    drawn = first_state.draw(domain, mean, covariance, uniform)
    assert float(mass.sum()) == pytest.approx(1, abs=1e-3)
    assert ((drawn.mean(0) - mass @ x).abs() < 4 * drawn.std(0) / 200).all()


def test_elpd_counts_a_first_state_near_the_boundary_in_full():
    table = pd.DataFrame({"id": list("aabc"), "time": [0, 1, 0, 0], "u": [1.0, 1.2, 0.8, 1.5]})
    fixed = {"rate": 1, "diffusion_var": 0.3, "noise_var": 0.01, "initial_mean": 0.2, "initial_var": 1}
    fit = quick_fit(lsdem.Model("cox_ingersoll_ross", fixed=fixed), problems.panel(table, "u"))
    first = stats.truncnorm(-0.2, np.inf, loc=0.2)
    expected = [
        np.log(integrate.quad(lambda x, y=y: first.pdf(x) * stats.norm.pdf(y, x, 0.1), 0, 4)[0])
        for y in (0.8, 1.5)
    ]
    np.testing.assert_allclose(fit.leave_one_out()["elpd"][1:], expected, atol=1e-3)


@pytest.mark.parametrize("spread, filters", [(0.2, 2), (0.2, 8), (6.0, 2), (6.0, 8)])
def test_the_likelihoods_error_follows_a_large_one_too(spread, filters):
    logs = spread * torch.randn(4000, filters, 1, generator=torch.Generator().manual_seed(0))
    assert float(jackknife_variance(logs).mean().sqrt() / logs.logsumexp(1).std()) == pytest.approx(
        1, abs=0.2
    )


@pytest.mark.parametrize(
    "dynamics, offset", [("cox_ingersoll_ross", 0), ("cox_ingersoll_ross", 50), ("ou", 0)]
)
def test_the_default_spread_of_a_first_state_fits_inside_its_domain(dynamics, offset):
    readings = offset + np.array([0.1, 0.2, 4.0, 0.3, 0.1, 2.5])
    table = pd.DataFrame({"id": list("aaabbb"), "time": [0, 1, 2] * 2, "u": readings})
    problem = bind(lsdem.Model(dynamics), problems.panel(table, "u"))
    (cell,) = problem.parameters["initial_var"].coefficients
    is_cramped = dynamics != "ou" and not offset
    expected = readings.mean() / 2 if is_cramped else float(problem.scales.spread)
    assert float(cell.prior.loc.exp().sqrt()) == pytest.approx(expected)
