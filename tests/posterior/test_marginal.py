"""Subjects' marginal likelihoods against the Kalman filter, quadrature and plain Monte Carlo."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from tests.support import kalman, linear, problems
from tests.support.fits import case_fit, pinned_fit, quick_fit
from torchlsdem import Model
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.paths.simulation import draw_paths
from torchlsdem.posterior.fitted import FittedModel, randomness
from torchlsdem.posterior.marginal import marginal_likelihoods


def estimate(fit, draw, repeats, particles=16):
    fitted = FittedModel(fit)
    theta = DrawLayout(fitted.evaluator).theta(torch.tensor(draw[None])).expand(repeats, -1)
    return marginal_likelihoods(fitted, theta, particles, randomness(0))


def log_mean(logs):
    """The log of the mean likelihood, and its standard error."""
    ratios = len(logs) * special.softmax(logs, 0)
    return special.logsumexp(logs, 0, 1 / len(logs)), ratios.std(0) / np.sqrt(len(logs))


def kalman_likelihoods(matrices, subjects):
    return np.array([kalman.log_likelihood(matrices, [nodes])[0] for nodes in subjects])


@pytest.mark.parametrize("scheme", problems.SCHEMES)
@pytest.mark.parametrize(("name", "resolution"), [("one_factor", 2), ("two_factors", 1)])
def test_a_linear_model_gives_the_kalman_likelihood(name, resolution, scheme):
    case, problem = linear.LINEAR_CASES[name], linear.linear_problem(name)
    fit = quick_fit(case.model(), problem.panel, scheme=scheme, step=linear.STEP, resolutions=resolution)
    values = case.typical()
    exact = kalman_likelihoods(case.under(scheme, values), linear.nodes_of(resolution))
    found, _ = estimate(fit, linear.as_draws(problem, values)[0], 3)
    np.testing.assert_allclose(found, np.tile(exact, (3, 1)), atol=1e-8)


def test_random_effects_are_integrated_out_with_an_honest_error():
    fit, matrices = pinned_fit("random_effects")
    found, variance = estimate(fit, fit.draws.mean((0, 1)), 1000)
    mean, error = log_mean(found)
    assert (np.abs(mean - kalman_likelihoods(matrices, linear.nodes_of())) < 4 * error).all()
    np.testing.assert_allclose(np.sqrt(variance.mean(0)), found.std(0), rtol=0.25)


def test_exact_readings_in_the_datas_own_units():
    frame = problems.table(problems.DISTINCT)
    frame["u"], frame["v"] = 120 + 15 * frame["u"].mask(frame.index % 4 == 2), 70 + 5 * frame["v"]
    fixed = {"rate": [[1, 0.4], [-0.4, 0.8]], "level": 0.2, "diffusion_var": [[1, 0.3], [0.3, 0.5]]}
    fixed |= {"initial_mean": 0, "initial_var": [[1, 0.5], [0.5, 1]], "noise_var": {"u": 0}}
    model = Model("ou", factors={"f": ["u"], "g": ["v"]}, fixed=fixed | {"loading": {"u,f": 2}})
    fit = quick_fit(model, problems.panel(frame, standardize=True), scheme="euler", step=0.25)
    mean, sd = frame[["u", "v"]].mean().to_numpy(), frame[["u", "v"]].std().to_numpy()
    rate = np.array(fixed["rate"])
    parts = rate, rate @ [0.2, 0.2], fixed["diffusion_var"], mean, np.diag(sd * [2, 1]), sd**2 * [0, 0.3]
    matrices = kalman.Linear(*(np.array([p], float) for p in (*parts, [0, 0], fixed["initial_var"])))
    exact = kalman_likelihoods(matrices, kalman.subjects_of(frame, "uv", 0.25))
    np.testing.assert_allclose(estimate(fit, np.array([0.3]), 1)[0][0], exact, atol=1e-7)


def test_exact_readings_with_state_dependent_noise_match_quadrature():
    fit = quick_fit(*problems.CASES["exact"].build(), scheme="euler", step=0.25)
    draw = fit.draws[0, 0]
    p, frame = dict(zip(fit.labels["parameter"], draw, strict=True)), problems.table(problems.DISTINCT, 2.0)
    states = np.linspace(0.005, 8, 1600)

    def step(before, after):
        mean = before + 0.25 * p["rate"] * (p["level"] - before)
        return stats.norm.pdf(after, mean, np.sqrt(0.25 * p["diffusion_var"] * before))

    exact, kernel = [], step(states[:, None], states) * 0.005
    for _, rows in frame.groupby("id"):
        y, counts = rows["u"].to_numpy(), (np.diff(rows["time"]) / 0.25).round().astype(int)
        first = stats.norm(p["initial_mean"], np.sqrt(p["initial_var"]))
        total = first.logpdf(y[0]) - first.logsf(0)
        for before, after, count in zip(y, y[1:], counts, strict=False):
            density = step(before, states) * 0.005
            for _ in range(count - 2):
                density = density @ kernel
            total += np.log(density @ step(states, after))
        exact.append(total)
    mean, error = log_mean(estimate(fit, draw, 2000)[0])
    assert (np.abs(mean - exact) < 4 * error + 1e-6).all()


@pytest.mark.parametrize("name", ["constrained", "coupled", "effects", "student", "network", "nights"])
def test_the_filter_agrees_with_blind_simulation(name):
    fit, count = case_fit(name), 40_000
    fitted, rng = FittedModel(fit), randomness(1)
    target = fitted.target()
    state = target.new_subjects(fitted.theta(np.zeros(1, int)).expand(count, -1), rng)
    x = draw_paths(target, state, rng)[:, 1:]
    terms = target.domain.confine(target.node_model.at(target.lanes.given(state)).log_evidence(x), x)
    blind, blind_error = log_mean(target.lanes.by_subject(terms.sum(1, keepdim=True)).numpy())
    mean, error = log_mean(estimate(fit, fit.draws[0, 0], 1000)[0])
    error = np.hypot(error, blind_error)
    assert error.max() < 0.1, "too noisy to fail"
    assert (np.abs(mean - blind) < 4 * error + 1e-9).all()


def test_batches_do_not_change_the_answer(monkeypatch):
    fit = case_fit("stationary")
    fitted = FittedModel(fit)
    theta = fitted.theta(np.arange(5))
    whole, _ = marginal_likelihoods(fitted, theta, 4, randomness(0))
    monkeypatch.setattr("torchlsdem.posterior.fitted.BATCH_NUMBERS", 100)
    np.testing.assert_allclose(marginal_likelihoods(fitted, theta, 4, randomness(0))[0], whole, atol=1e-8)
