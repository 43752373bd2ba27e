"""Subjects who differ by their levels or by a slow process: the fit ends at the more probable account."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, signal, special, stats

import torchlsdem as lsdem
from tests.support.linear import linear_problem
from tests.support.sampling import started
from torchlsdem.adaptation import annealing
from torchlsdem.adaptation.chains import WINDOW, Findings, Interrupted
from torchlsdem.adaptation.restarts import PATIENCE
from torchlsdem.adaptation.search import SEARCHING_WARMUP
from torchlsdem.engine.trees import mapped
from torchlsdem.sampling.snapshots import restored, snapshot
from torchlsdem.transforms.shear import Shear, SlowDirection

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")

PRIORS = {"rate": (-3, 2), "diffusion_var": (-2, 2), "level_sd": (0, 0.7), "noise_var": (-1, 1)}  # log-normal
MODEL = lsdem.Model(
    "ou",
    random=["level"],
    fixed={"level": 0, "initial_mean": 0, "initial_var": 4},
    priors={name: f"LogNormal{arguments}" for name, arguments in PRIORS.items()},
)
TIME = np.arange(40)
WEIGHING = 3 * WINDOW - 1  # the iteration, from 0, that ends with the first
SLOW = 0.05  # a rate in the valley between the modes
MEMORY = {"slow": 0.233, "even": 0.2464, "levels": 0.259}


def readings(case):
    """Simulated: levels, and noise with a little memory."""
    rng = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -MEMORY[case]], rng.normal(size=(100, len(TIME))))
    return 2 * rng.normal(size=(100, 1)) + noise


def panel(case):
    subject, time = np.indices((y := readings(case)).shape).reshape(2, -1)
    table = pd.DataFrame({"id": subject, "time": time, "y": y.ravel()})
    return lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False)


def log_posterior(logs, y):
    rate, diffusion_var, level_sd, noise_var = np.exp(logs)
    decay, stationary = np.exp(-rate * TIME), diffusion_var / (2 * rate)
    covariance = stationary * np.exp(-rate * abs(TIME - TIME[:, None])) + noise_var * np.eye(len(TIME))
    covariance += (4 - stationary) * np.outer(decay, decay) + level_sd**2 * np.outer(1 - decay, 1 - decay)
    log_likelihood = -0.5 * (
        len(y) * np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, y.T @ y))
    )
    return log_likelihood + stats.norm.logpdf(logs, *np.transpose(list(PRIORS.values()))).sum()


@cache
def exact_log_odds(case):
    """Of the levels against the slow process, by importance sampling about each mode.

    The proposal adapts, since one from the curvature at the mode misses the long tail of the noise.
    """
    y, masses = readings(case), []
    for start in ([0, 0, 0.7, -1], [-6, -6, 0, 0]):
        mean, covariance = optimize.minimize(lambda logs: -log_posterior(logs, y), start).x, 0.02 * np.eye(4)
        for seed, count in enumerate([1000, 1000, 1000, 1000, 10_000]):
            proposal = stats.multivariate_t(mean, 1.5 * covariance, df=4, seed=seed)
            draws = proposal.rvs(count)
            draws = draws[(draws[:, 0] > np.log(SLOW)) == (start[0] > np.log(SLOW))]
            logs = np.array([log_posterior(draw, y) for draw in draws]) - proposal.logpdf(draws)
            weights = special.softmax(logs)
            mean, covariance = weights @ draws, np.cov(draws.T, aweights=weights) + 1e-4 * np.eye(4)
        assert 1 / (weights @ weights) > 1000
        masses.append(special.logsumexp(logs))
    return masses[0] - masses[1]


def is_slow(draws, labels):
    return draws[..., labels["parameter"].tolist().index("rate")] < SLOW


@pytest.mark.parametrize("case", ["slow", "levels"])
def test_the_fit_ends_at_the_more_probable_solution(case):
    log_odds = exact_log_odds(case)
    assert 6 < log_odds * (1 if case == "levels" else -1) < 15
    fit = lsdem.fit(MODEL, panel(case), progress=False)
    assert fit.converged and (is_slow(fit.draws, fit.labels) == (log_odds < 0)).all()
    (left,) = fit.run["left_solutions"]
    assert (left["estimates"]["rate[Intercept]"] < SLOW) == (log_odds > 0)
    assert left["log_odds"] == pytest.approx(-abs(log_odds), rel=0.5)
    (told,) = [text for text in fit.warnings if "Warm-up found another solution" in text]
    assert f"{next(iter(left['estimates']))} = " in told


def test_solutions_of_like_probability_both_stay_and_are_named():
    assert abs(exact_log_odds("even")) < 1
    fit = lsdem.fit(MODEL, panel("even"), progress=False)
    assert not fit.converged and "2 different solutions" in fit.warnings[0]


def test_a_shear_makes_the_slowest_eigenvalue_linear_and_is_saved():
    sampler = started(linear_problem("two_factors"))
    space, theta = sampler.target.space, sampler.state.theta[0].clone()
    rates = space.index(space.positions("rate".__eq__))
    theta[rates] = space.tensor([0.3, 0.0, 0.1, 0.2])
    assert SlowDirection.at(space, theta) is None
    theta[rates] = space.tensor([0.28, -0.07, 0.25, -0.06])
    slow, line = SlowDirection.at(space, theta), theta.repeat(3, 1)
    line[:, rates] += torch.outer(space.tensor([-1.0, 0, 1]), space.tensor([0.01, -0.01, 0.02, 0.0]))

    def curvature(thetas):
        return torch.linalg.eigvals(thetas[:, rates].view(3, 2, 2)).real.amin(1).diff(n=2).abs()

    straightened = Shear(space, slow).unwhiten(None, sampler.state._replace(theta=line))[0]
    assert curvature(straightened) < 0.05 * curvature(line)
    sampler.begin(sampler.chains._replace(findings=Findings(slow_direction=slow)))
    assert (
        restored(
            sampler.target.node_model, sampler.settings, snapshot(sampler)
        ).chains.findings.slow_direction
        == slow
    )


def searching(case, iterations, **settings):
    sampler = started((MODEL, panel(case)), warmup=None, compile=True, **settings)
    sampler.plan(SEARCHING_WARMUP, 0)
    for iteration in range(iterations):
        sampler.warm(iteration)
    return sampler


@torch.no_grad()
@pytest.mark.parametrize("filters", [False, True])
def test_the_work_gives_the_exact_odds_both_ways(filters, monkeypatch):
    monkeypatch.setattr("torchlsdem.sampling.start.should_filter", lambda _: filters)
    sampler = searching("levels", WEIGHING, chains=30)
    assert is_slow(sampler.draw(), sampler.problem.labels).tolist() == [False, True] * 15
    own, works = annealing.Solutions.of(chains := sampler.chains, sweep := sampler.current_sweep), []
    for _ in range(100):
        works.append(
            annealing.work(
                chains, sweep, sampler.rng, own, own.of_chains([chain ^ 1 for chain in range(30)]), steps=2
            )
        )
        for name in sweep.moves:
            chains = chains.moved(sweep, name, sampler.rng)
    # Bennett (1976): these two means are equal at the true odds alone. e^W itself has long tails.
    for error, is_right in ((0, True), (1, False), (-1, False)):
        shifted = torch.stack(works).view(100, 15, 2) + torch.tensor([1, -1]) * (
            exact_log_odds("levels") + error
        )
        difference = shifted.sigmoid().diff().mean(0)  # The pairs are independent, and their drags are not.
        assert (difference.mean().abs() < 4 * difference.std() / 15**0.5) == is_right


def test_a_chain_whose_metric_has_collapsed_starts_again():
    sampler = searching("levels", 2 * WINDOW, chains=4)
    space = sampler.target.space
    sampler.state.theta[2, space.index(space.positions("noise_var".__eq__))] += 3
    for iteration in range(2 * WINDOW, 2 * WINDOW + PATIENCE):
        tunings = mapped(torch.clone, sampler.chains.tunings)
        tunings["whitened"].integrator.metric.root[2] *= 1e-3
        sampler.begin(sampler.chains._replace(tunings=tunings))
        sampler.warm(iteration)
    assert sampler.is_searching and len(sampler.state.theta.unique(dim=0)) == 3
    assert len(sampler.state.theta[[0, 1, 3]].unique(dim=0)) == 3


@pytest.mark.parametrize("stop", [WINDOW - 5, WEIGHING - 5])
def test_a_search_resumes_exactly(stop):
    whole = searching("slow", stop, chains=3)
    resumed = restored(whole.target.node_model, whole.settings, snapshot(whole))
    for sampler in (whole, resumed):
        for iteration in range(stop, stop + 10):
            sampler.warm(iteration)
    assert torch.equal(whole.draw(), resumed.draw())


def test_a_weighing_that_is_interrupted_leaves_no_trace():
    whole, asked = searching("levels", WEIGHING, chains=2), []
    stopped = restored(whole.target.node_model, whole.settings, snapshot(whole))
    with pytest.raises(Interrupted):
        stopped.warm(WEIGHING, lambda: asked.append(1) or len(asked) > 1)
    for sampler in (whole, stopped):
        sampler.warm(WEIGHING)
    assert torch.equal(whole.draw(), stopped.draw())
