"""The bound and its gradient, against the Kalman filter and the particle filter. All data are simulated."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import kalman, linear, problems
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.paths.filtered import FilteredTarget
from torchlsdem.paths.surrogate import Reference
from torchlsdem.posterior.particles import log_likelihoods
from torchlsdem.training.bound import Bound

EVERYONE = np.arange(4)


def bound_of(problem, most_nodes=10**6, step=None, device="cpu"):
    bound = Bound(problems.node_model_of(problem, step, "linearized", device, compile=False), most_nodes)
    return bound, bound.target.space.guess()[0][None] + 0.1, Randomness.seeded(1, bound.device)


def exact(name, bound, theta):
    draws = DrawLayout(bound.target.evaluator)(theta).cpu().numpy()
    values = dict(zip(linear.labels_of(bound.target.problem), draws.T, strict=True))
    if name == "two_factors":
        variances = values["diffusion_var f,f"] * values["diffusion_var g,g"]
        values["correlation"] = values["diffusion_var f,g"] / np.sqrt(variances)
    model = linear.LINEAR_CASES[name].under("linearized", values)
    return np.array(
        [kalman.log_likelihood(model, [s]) for s in kalman.subjects_of(linear.readings(), "uv", np.inf)]
    )


def exact_gradient(name, bound, theta, subjects):
    nudges = 1e-5 * torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
    return (exact(name, bound, theta + nudges) - exact(name, bound, theta - nudges))[subjects].sum(0) / 2e-5


@pytest.mark.parametrize("most_nodes", [1, 10**6])
@pytest.mark.parametrize("name", ["one_factor", "two_factors"])
def test_it_is_the_kalman_likelihood_of_the_batch_whatever_the_noise(name, most_nodes, device):
    bound, theta, rng = bound_of(linear.linear_problem(name), most_nodes, device=device)
    for subjects in (np.array([3, 0, 1]), np.array([2])):
        found, gradient = bound.visit(theta, subjects, rng, learns=True)
        np.testing.assert_allclose(found.cpu(), exact(name, bound, theta)[subjects, 0], atol=1e-4)
        np.testing.assert_allclose(gradient[0].cpu(), exact_gradient(name, bound, theta, subjects), atol=1e-3)


@pytest.mark.parametrize("name", ["random_levels", "random_effects"])
def test_it_learns_the_effects_and_then_integrates_them_out(name):
    bound, theta, rng = bound_of(linear.linear_problem(name))
    right = exact(name, bound, theta)[:, 0]
    assert np.abs(bound.visit(theta, EVERYONE, rng, learns=False)[0].numpy() - right).max() > 0.1
    for _ in range(150):
        bound.visit(theta, EVERYONE, rng, learns=True)
    found, gradients = zip(*(bound.visit(theta, EVERYONE, rng, learns=False) for _ in range(40)), strict=True)
    np.testing.assert_allclose(torch.stack(found), np.tile(right, (40, 1)), atol=0.02)
    gradients = torch.cat(gradients).numpy()
    errors = np.abs(gradients.mean(0) - exact_gradient(name, bound, theta, EVERYONE))
    assert (errors < 4 * gradients.std(0) / 40**0.5 + 0.01).all()


@pytest.mark.parametrize("case", ["oscillator", "partly_exact", "exact", "positive", "network", "censored"])
def test_it_lies_below_the_likelihood_and_rises_to_it_with_more_draws(case):
    problem = problems.problem_of(case)
    bound, theta, rng = bound_of(problem, step=problems.CASES[case].step)
    for _ in range(15):
        bound.visit(theta, EVERYONE, rng, learns=True)
    target, reference = bound.target, Reference.from_nodes(bound.reference(), bound.target)
    state = target.new_subjects(theta.expand(200, -1), rng)
    with torch.no_grad():
        logs = log_likelihoods(target, state, reference, 32, rng)
    right, error = logs.logsumexp(0) - np.log(200), logs.std(0) / 200**0.5
    assert (bound.log_likelihoods(theta, EVERYONE, rng, 4000) - right).abs().le(4 * error + 0.08).all()
    single = torch.stack([bound.visit(theta, EVERYONE, rng, learns=False)[0] for _ in range(20)])
    assert (single.mean(0) <= right + 4 * (error + single.std(0) / 20**0.5) + 1e-4).all()


def test_a_linear_model_without_noise_is_filtered():
    model = linear.LINEAR_CASES["one_factor"].model()
    model.priors.pop("diffusion_var")
    model.fixed["diffusion_var"] = 0
    bound, theta, rng = bound_of(problems.bind(model, problems.panel(linear.readings())))
    draws = DrawLayout(bound.target.evaluator)(theta).numpy()
    values = dict(zip(linear.labels_of(bound.target.problem), draws.T, strict=True)) | {
        "diffusion_var": np.zeros(1)
    }
    matrices = replace(linear.one_factor(values), exact=True)
    right = [
        kalman.log_likelihood(matrices, [s])[0] for s in kalman.subjects_of(linear.readings(), "uv", np.inf)
    ]
    assert isinstance(bound.target, FilteredTarget)
    np.testing.assert_allclose(
        bound.visit(theta, np.array([2, 0]), rng, True)[0], np.take(right, [2, 0]), atol=1e-4
    )
