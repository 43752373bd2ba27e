"""Paths of linear models, against the Kalman smoother."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import kalman
from tests.support.geweke import bound, move_of, tuning_of
from tests.support.linear import LINEAR_CASES, STEP, as_draws, linear_problem, nodes_of
from tests.support.problems import SCHEMES, node_model_of, target_of, target_on
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.moves.move import Approximation
from torchlsdem.moves.paper.cross_resolution import CrossResolutionMove
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.paths.surrogate import Reference


def state_at(target, values, nodes):
    theta = DrawLayout(target.evaluator).theta(torch.as_tensor(as_draws(target.problem, values)))
    state = target.new_subjects(theta, Randomness.seeded(0, theta.device))
    return state._replace(path=target.from_nodes(target.evaluator.tensor(nodes)))


def assert_centred(columns):
    """Each column's mean over independent chains should be zero."""
    errors = np.abs(columns.mean(0)) / columns.std(0) * np.sqrt(len(columns))
    assert errors.max() < bound(len(errors))


def test_the_filter_agrees_with_one_dense_gaussian():
    case, (step, count) = LINEAR_CASES["two_factors"], (0.3, 3)
    model = case.matrices(case.typical())
    move, noise = np.eye(2) - step * model.rate[0], step * model.diffusion_var[0]
    walk = np.linalg.inv(np.eye(2 * count) - np.kron(np.eye(count, k=-1), move))
    mean = walk @ np.r_[model.initial_mean[0], np.tile(step * model.push[0], count - 1)]
    sources = np.kron(np.diag([1, 0, 0]), model.initial_var[0]) + np.kron(np.diag([0, 1, 1]), noise)
    variance, seen, y = walk @ sources @ walk.T, [0, 4, 5], np.array([0.3, -0.5, 1.0])
    total = variance[np.ix_(seen, seen)] + np.diag(model.noise_var[0, [0, 0, 1]])
    gain = variance[:, seen] @ np.linalg.inv(total)
    posterior = variance - gain @ variance[seen]

    subjects = [[(0.0, [(0, 0.3)]), (step, []), (step, [(0, -0.5), (1, 1.0)])]]
    means, variances, lagged = kalman.smooth(model, subjects)
    assert kalman.log_likelihood(model, subjects) == pytest.approx(
        stats.multivariate_normal(mean[seen], total).logpdf(y)
    )
    assert means.ravel() == pytest.approx(mean + gain @ (y - mean[seen]))
    assert variances[0, 1] == pytest.approx(posterior[2:4, 2:4])
    assert lagged[0, 1] == pytest.approx(posterior[2:4, 4:6])


@pytest.mark.parametrize(("name", "sweeps"), [("rbbs_step", 40), ("rbbs_block", 20), ("whole_path", 15)])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("case", ["one_factor", "two_factors"])
def test_paths_reach_the_smoother_from_a_wrong_start(case, scheme, name, sweeps, device):
    chains, linear = 800, LINEAR_CASES[case]
    values = linear.typical(chains)
    target = target_of(linear_problem(case), STEP, scheme=scheme, device=device, compile=True)
    model = linear.under(scheme, values)
    mean, variance, lagged = (part[0] for part in kalman.smooth(model, nodes_of()))
    wrong = replace(model, noise_var=4 * model.noise_var, push=model.push + 1)
    state = state_at(target, values, kalman.draw_nodes(wrong, nodes_of(), np.random.default_rng(0)))

    def deviations(state):
        x = target.to_nodes(state.path).cpu().numpy() - mean
        products = (
            x[..., None] * x[..., None, :] - variance,
            x[:, :-1, :, None] * x[:, 1:, None] - lagged[:-1],
        )
        return np.concatenate([part.reshape(chains, -1) for part in (x, *products)], 1)

    with pytest.raises(AssertionError):
        assert_centred(deviations(state))
    move, rng = move_of(target, name), Randomness.seeded(1, state.path.device)
    reference = Reference(torch.zeros_like(state.path), torch.ones_like(state.path))
    tuning = tuning_of(move, state, alpha=0.1)
    for _ in range(sweeps):
        state, _ = move(
            state, tuning, Approximation(reference, EffectsLikelihood.flat(state), state.theta), rng
        )
    assert_centred(deviations(state))


@pytest.mark.parametrize("alpha", [0.0, 0.3])
def test_a_pool_of_exact_coarse_draws_gives_the_fine_posterior(alpha, device):
    """On a lattice of parameters the posterior at either resolution can be drawn from exactly."""
    chains, case, rng = 16_000, LINEAR_CASES["one_factor"], np.random.default_rng(0)
    rate, variance = np.meshgrid(np.linspace(0.5, 1.5, 6), np.linspace(0.6, 2.0, 6))
    lattice = case.typical(rate.size) | {"rate": rate.ravel(), "diffusion_var": variance.ravel()}
    node_model = node_model_of(linear_problem("one_factor"), STEP, device=device, compile=True)
    targets = {k: target_on(node_model, k) for k in (1, 2)}

    def exact_draws(resolution):
        weights = np.exp(kalman.log_likelihood(case.matrices(lattice), nodes_of(resolution)))
        chosen = rng.choice(rate.size, chains, p=weights / weights.sum())
        values = {name: column[chosen] for name, column in lattice.items()}
        nodes = kalman.draw_nodes(case.matrices(values), nodes_of(resolution), rng)
        state = state_at(targets[resolution], values, nodes)
        return state if resolution == 2 else state._replace(path=targets[1].to_nodes(state.path))

    def features(state):
        nodes = targets[2].to_nodes(state.path)[..., 0]
        log_density = targets[2].log_joint(state)[:, None]
        parts = state.theta[:, [0, 2]], nodes, nodes.square(), nodes.diff().square(), log_density
        return torch.cat(parts, 1).cpu().numpy()

    move, noise = CrossResolutionMove(targets[2], alpha), Randomness.seeded(0, targets[2].space.device)
    state = start = exact_draws(2)
    for _ in range(6):
        state, _ = move(state, exact_draws(1), noise)
    assert (state.path != start.path).flatten(1).any(1).double().mean() > 0.3
    assert_centred(features(state) - features(start))
    with pytest.raises(AssertionError):  # Accepting every proposal would be noticed.
        assert_centred(features(move.refine(exact_draws(1), noise)) - features(start))
