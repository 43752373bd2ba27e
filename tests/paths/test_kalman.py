"""The filter's likelihood and paths against an independent filter, and the table of steps."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

from tests.support import kalman
from tests.support.geweke import bound, draw_states
from tests.support.problems import CASES, five_states, node_model_of, panel, problem_of, target_on
from torchlsdem import Model, read
from torchlsdem.adaptation.curvature import first_likelihood
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.binding import bind
from torchlsdem.model.dynamics.ou import stationary_variance
from torchlsdem.paths.step_table import tables_for
from torchlsdem.transforms.white_paths import white_subjects

FIXED = {
    "noisy": {},
    "no noise": {"noise_var": {"u": 0, "w": 0}},
    "no diffusion": {"diffusion_var": 0},
    "an exact first state": {"initial_var": 0},
    "nothing but noise": {"diffusion_var": 0, "initial_var": 0},
}


@cache
def setting(case, compile=True, device="cpu"):
    """A target, three draws from the prior, and the same for the independent filter, subject by subject."""
    model, data = five_states(FIXED[case], distinct=case == "no noise")
    target = target_on(
        node_model_of(bind(model, data), None, "linearized", device, compile=compile), filters=True
    )
    state = draw_states(target, 3, 1)
    node, models = target.node_model.at(target.lanes.given(state)), []
    for lane in range(target.subjects):

        def own(x, lane=lane):
            return x[:, 0, min(lane, x.shape[2] - 1)].cpu().numpy()

        p, measurement = {k: own(x) for k, x in node.equation.parameters.items()}, node.measurement
        readings = (
            own(x)[:, 0] for x in (measurement.intercept, measurement.loading, measurement.own["noise_var"])
        )
        push = kalman.times(p["rate"], p["level"])
        models.append(
            kalman.Linear(p["rate"], push, p["diffusion_var"], *readings, *map(own, node.initial), exact=True)
        )
    frame = pd.DataFrame(data.values, columns=list(data.indicators)).assign(id=data.subject, time=data.time)
    return target, state, models, kalman.subjects_of(frame, data.indicators, 100)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("case", FIXED)
def test_the_likelihood(case, compile, device):
    target, state, models, subjects = setting(case, compile, device)
    exact = np.stack(
        [kalman.log_likelihood(model, [nodes]) for model, nodes in zip(models, subjects, strict=True)], 1
    )
    with torch.no_grad():
        found = target.with_table(0).log_density(state)[:, 0, : target.subjects]
    np.testing.assert_allclose(found.cpu(), exact, rtol=1e-7)
    assert not target.engine.lacks


@pytest.mark.parametrize("table", [None, 0])
def test_states_that_are_all_known_give_the_filters_sums_from_fewer_rows(table, device):
    rng, names = np.random.default_rng(0), ["u", "v"]
    gaps = rng.choice([0.5, 0.5, 0.5, 1.5, 4], 121)
    frame = pd.DataFrame({"id": np.arange(121) // 40, "time": gaps.cumsum(), "dose": rng.random(121) < 0.1})
    frame = frame.assign(u=rng.normal(size=121), v=rng.normal(size=121), awake=np.arange(121) // 7 % 2)
    model = Model(
        "ou",
        factors={name: [name] for name in names},
        impulses=["dose"],
        random=["level", "level:awake", "impulse", "rate[u,u]"],
        formulas={"level": "awake"},
        log=["rate"],
        fixed={"noise_var": 0},
    )
    node_model = node_model_of(bind(model, panel(frame)), None, "linearized", device, compile=True)
    short, whole = (target_on(node_model, filters=True).with_table(table) for _ in range(2))
    whole._transitions = None
    theta = short.space.guess()[0] + 0.1 * short.space.tensor(rng.normal(size=(2, short.space.size))).abs()
    state = short.new_subjects(theta.requires_grad_(), Randomness.seeded(0, theta.device))
    found = [each.sums(state, each.point(state), True) for each in (short, whole)]
    slopes = [torch.autograd.grad(sum(part[:, :, :4].sum() for part in sums), theta) for sums in found]
    torch.testing.assert_close(*([part[:, :, :4] for part in sums] for sums in found))
    torch.testing.assert_close(*slopes)
    assert len(short._transitions[0].placement.node) < 39


@pytest.mark.parametrize("case", FIXED)
def test_the_paths_have_the_smoothers_law(case, device):
    (target, state, models, subjects), count = setting(case, True, device), 4000
    copies = type(state)(*(part[:1].expand(count, *part.shape[1:]) for part in state))
    nodes = (
        target.to_nodes(target.with_paths(copies, Randomness.seeded(0, state.theta.device)).path)
        .cpu()
        .numpy()
    )
    for subject, (model, own) in enumerate(zip(models, subjects, strict=True)):
        mean, covariance = kalman.joint_posterior(model, own)
        misses = nodes[:, target.subject == subject].reshape(count, -1) - mean
        values, vectors = np.linalg.eigh(covariance)
        assert np.abs(misses @ vectors[:, values < 1e-12]).max(initial=0) < 1e-5
        white = misses @ vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        size = white.shape[1]
        errors = np.r_[
            white.mean(0), ((white.T @ white / count - np.eye(size)) / np.sqrt(1 + np.eye(size))).ravel()
        ]
        assert np.abs(errors).max(initial=0) * count**0.5 < bound(errors.size + 1)


@torch.no_grad()
@pytest.mark.parametrize("case", ["five_states", "own_dynamics", "shifts", "four_stationary"])
def test_the_shifts_likelihood_is_the_quadratic_that_the_filter_gives(case):
    target = target_on(node_model_of(problem_of(case), CASES[case].step, "linearized"), filters=True)
    state, other = (draw_states(target, 3, seed) for seed in (1, 2))
    population, index = target.kalman.population, target.kalman.index
    own = population.own(state.theta, state.effects)
    own[..., index] = population.own(other.theta, other.effects)[..., index]
    moved = state._replace(effects=population.standardize(state.theta, own)[0])
    joint = white_subjects(target, state, None, first_likelihood(target, state)).joint(state, True)
    torch.testing.assert_close(
        joint.log_likelihood(moved), target.log_density(moved)[:, 0, : target.subjects]
    )
    assert not torch.allclose(joint.log_likelihood(moved), joint.log_likelihood(state))


def test_the_gradient_is_close_to_that_of_the_values_and_closer_with_a_finer_table():
    target, state, *_ = setting("noisy")

    def gradient(table):
        theta = state.theta.clone().requires_grad_()
        return torch.autograd.grad(
            target.with_table(table).log_density(state._replace(theta=theta)).sum(), theta
        )[0]

    exact, step = (
        gradient(None),
        1e-5 * torch.randn(state.theta.shape, generator=torch.Generator().manual_seed(0)).double(),
    )
    above, below = (target.log_density(state._replace(theta=state.theta + s)).sum() for s in (step, -step))
    assert float((exact * step).sum()) == pytest.approx(float(above - below) / 2, rel=1e-5)
    coarse, fine = (float((gradient(table) - exact).norm() / exact.norm()) for table in (0, 1))
    assert fine < coarse / 10 and coarse < 0.01


@pytest.mark.parametrize(("table", "error"), [(0, 0.01), (1, 3e-4)])
def test_a_tables_error_is_bounded_for_slow_and_fast_rates(table, error):
    steps = np.r_[np.random.default_rng(0).gamma(3, 1 / 3, 2000).clip(0.25), 8, 11, 50]
    table = tables_for(steps)[table]
    rates = np.outer(np.geomspace(1e-4, 8, 40), np.exp(1j * np.radians([0, 15]))).reshape(-1, 1)
    assert (
        np.abs(np.expm1(-rates * table.lengths) @ table.shares(steps).T / np.expm1(-rates * steps) - 1).max()
        < error
    )
    np.testing.assert_allclose([table.lengths[list(pair)].sum() for pair in table.parts], table.lengths[1:])


def test_even_gaps_need_no_mixture():
    (table,) = tables_for(np.array([0.3, 0.3, 0.3, 1.2]))
    assert table.is_exact and table.shares(np.array([1.2, 0.3])).tolist() == [[0, 0, 1], [1, 0, 0]]


def test_an_unstable_subject_has_a_force_although_another_has_a_long_gap():
    times = {"a": np.arange(12) * 1.1 ** np.arange(12) / 3, "b": [0, 1, 900]}
    frame = pd.DataFrame(
        [(name, t, np.sin(t), np.cos(t)) for name in times for t in times[name]],
        columns=["id", "time", "u", "v"],
    )
    model = Model(
        "ou",
        factors={"f": ["u"], "g": ["v"]},
        random=["rate"],
        fixed={"rate": [[1, 0], [0, 1]], "rate_sd": 1},
    )
    node_model = node_model_of(
        bind(model, panel(frame, max_gap=np.inf)), None, "linearized", dtype=torch.float32, compile=True
    )
    target = target_on(node_model, filters=True).with_table(0)
    state = target.new_subjects(target.space.guess()[0][None], Randomness.seeded(0, torch.device("cpu")), 0.0)
    state.effects[0, 0, 0] = -1.3
    found = target.log_density(state._replace(effects=state.effects.requires_grad_()))
    assert found.isfinite().all() and torch.autograd.grad(found.sum(), state.effects)[0].isfinite().all()


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("q", [2, 3, 5])
def test_an_unstable_rate_has_no_stationary_likelihood_however_noisy_the_readings(q, compile):
    names = list("abcde"[:q])
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, q)), columns=names)
    data = read(table.assign(id=np.arange(12) // 4, time=range(12)), id="id", time="time", indicators=names)
    fixed = {"noise_var": 100, "diffusion_var": dict.fromkeys(names, 0.01)}
    model = Model("ou", factors={name: [name] for name in names}, initial="stationary", fixed=fixed)
    target = target_on(
        node_model_of(bind(model, data), None, "linearized", "cpu", compile=compile), filters=True
    )
    theta = target.space.guess()[0].repeat(2, 1)
    theta[1, min(target.space.positions("rate".__eq__))] *= -1
    state = target.new_subjects(theta, Randomness.seeded(0, theta.device))
    assert target.log_density(state).isfinite().all(2)[:, 0].tolist() == [True, False]


def test_the_stationary_variance_of_many_states():
    rng = np.random.default_rng(0)
    units = 10.0 ** rng.uniform(-2, 2, 6)
    rate = (np.diag([0.002, 0.3, 1, 1, 2, 5]) + np.triu(rng.normal(size=(6, 6)), 1)) * units[:, None] / units
    noise = stats.wishart(8, np.diag(units**2)).rvs(random_state=rng)
    found = stationary_variance(torch.tensor(np.stack([rate, rate - 0.01 * np.eye(6)])), torch.tensor(noise))
    np.testing.assert_allclose(found[0], linalg.solve_continuous_lyapunov(rate, noise), rtol=1e-6)
    assert found[1].isnan().all()
