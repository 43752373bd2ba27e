"""Each scheme against continuous time: exact where it claims to be, and otherwise of its stated order."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, linalg, stats

from tests.support import kalman
from tests.support.linear import LINEAR_CASES, STEP, as_draws, linear_problem, nodes_of, readings
from tests.support.problems import CASES, Oscillator, node_model_of, panel, problem_of, target_on
from torchlsdem import OU, DualOU, Dynamics, InputError, Model
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.probes import typical
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.paths.target import Lanes

RNG = Randomness.seeded(0, torch.device("cpu"))


def log_likelihood(target, values, mode):
    """By Chib's identity at the posterior mean, from the package's own joint density, which is Gaussian."""
    theta = DrawLayout(target.evaluator).theta(torch.as_tensor(values))
    state, mode = target.new_subjects(theta, RNG), torch.as_tensor(mode)

    def log_density(nodes):
        return target.log_density(state._replace(path=target.from_nodes(nodes.view_as(mode)))).sum()

    precision = -torch.autograd.functional.hessian(log_density, mode.flatten(), vectorize=True)
    return float(log_density(mode) - 0.5 * (precision / (2 * np.pi)).logdet())


@pytest.mark.parametrize("resolution", [1, 2])
@pytest.mark.parametrize("scheme", ["linearized", "euler"])
@pytest.mark.parametrize("name", ["one_factor", "two_factors"])
def test_a_linear_model_has_the_kalman_likelihood(name, scheme, resolution):
    problem, values = linear_problem(name), LINEAR_CASES[name].typical()
    model = LINEAR_CASES[name].under(scheme, values)
    target = target_on(node_model_of(problem, STEP, scheme), resolution)
    found = log_likelihood(target, as_draws(problem, values), kalman.smooth(model, nodes_of(resolution))[0])
    subjects = nodes_of(resolution) if scheme == "euler" else kalman.subjects_of(readings(), "uv", np.inf)
    assert found == pytest.approx(kalman.log_likelihood(model, subjects)[0], abs=1e-6)


@pytest.mark.parametrize("stiffness", [3.0, 40.0])
def test_an_oscillator_with_a_noiseless_equation_has_the_kalman_likelihood(stiffness):
    fixed = {"initial_mean": 0.2, "initial_var": [[1.0, 0], [0, 2.0]], "noise_var": 0.3}
    model = Model(Oscillator(), factors={"position": ["u"], "velocity": []}, fixed=fixed)
    problem = bind(model, panel(readings(), "u"))
    scheme = choose_scheme(problem, "linearized")
    parts = [[0, -1], [stiffness, 0.5]], [0, 0], [[0, 0], [0, 1.2**2]], [0], [[1, 0]], [0.3], [0.2, 0.2]
    exact = kalman.Linear(*(np.array([part], float) for part in (*parts, fixed["initial_var"])), exact=True)
    subjects = kalman.subjects_of(readings(), "u", scheme.step)
    target = target_on(node_model_of(problem, None, "linearized"))
    found = log_likelihood(target, np.array([[stiffness, 0.5, 1.2]]), kalman.smooth(exact, subjects)[0])
    assert scheme.exact and target.grid.opens_gap.all()
    assert found == pytest.approx(kalman.log_likelihood(exact, subjects)[0], abs=1e-5)


def test_a_state_that_no_noise_reaches_is_refused():
    class Apart(Oscillator):
        def drift(self, x, p, inputs):
            return -p.stiffness * p.damping * x

    model, data = CASES["oscillator"].build()
    with pytest.raises(InputError, match='Use scheme = "linearized"'):
        choose_scheme(bind(model, data), "euler").check_noise()
    with pytest.raises(InputError, match="carries none to it"):
        choose_scheme(bind(Model(Apart(), factors=model.factors), data), "linearized").check_noise()


def test_only_a_linear_equation_that_holds_still_is_called_exact():
    class Bent(OU):
        def drift(self, x, p, inputs):
            return super().drift(x, p, inputs).tanh()

    models = [Model("ou"), Model("ou", formulas={"level": "t"}), Model(Bent()), Model("double_well")]
    assert [choose_scheme(bind(m, panel()), "linearized").exact for m in models] == [True] + [False] * 3
    assert not Bent().smooths
    assert not choose_scheme(problem_of("exact"), "linearized").exact


# The dynamics, its parameters, the drift and the diffusion's variance, the lattice's ends, and the start.
EQUATIONS = {
    "double_well": (
        "double_well",
        {"rate": 1.0, "centre": 0.0, "width": 1.0, "diffusion_var": 0.5},
        lambda x: (x - x**3, 0.5 + 0 * x),
        (-2.6, 2.6, 0.5),
    ),
    "cox_ingersoll_ross": (
        "cox_ingersoll_ross",
        {"rate": 1.5, "level": 2.0, "diffusion_var": 0.3},
        lambda x: (1.5 * (2 - x), 0.3 * x),
        (0.3, 5.5, 3.0),
    ),
    "dual_ou": (
        DualOU("awake"),
        {
            f"{part}_{name}": value
            for part in ("day", "night")
            for name, value in [("rate", 1.5), ("power", 0.6)]
        }
        | {"day_level": 0.0, "night_level": 0.0, "diffusion_var": 0.5},
        lambda x: (-1.5 * np.sign(x) * np.abs(x) ** 0.6, 0.5 + 0 * x),
        (-2.6, 2.6, 1.0),
    ),
}


def continuous_law(coefficients, lattice, start):
    """After one unit of time, from the generator by central differences."""
    (drift, variance), pitch = coefficients(lattice), lattice[1] - lattice[0]
    up, down = (variance / (2 * pitch**2) + sign * drift / (2 * pitch) for sign in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return linalg.expm(generator - np.diag(generator.sum(1)))[start]


def stepped_law(node_model, resolution, lattice, start):
    """The same from the steps of the package's grid at this resolution."""
    target = target_on(node_model, resolution)
    state = target.new_subjects(target.space.guess()[0][None], RNG)
    node = node_model.at(Lanes(target, target.lanes.placement.rows(slice(1, 2))).given(state))
    step = node.step(torch.as_tensor(lattice).view(-1, 1, 1, 1))
    matrix = stats.norm.pdf(lattice, step.mean.view(-1, 1), step.covariance.view(-1, 1).sqrt())
    return np.linalg.matrix_power(matrix * (lattice[1] - lattice[0]), target.grid.steps)[start]


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@pytest.mark.parametrize(
    ("name", "scheme", "order"),
    [
        ("double_well", "linearized", 2),
        ("cox_ingersoll_ross", "linearized", 1),
        ("dual_ou", "linearized", 1),
        *((name, "euler", 1) for name in EQUATIONS),
    ],
)
def test_each_resolution_divides_the_error_by_two_to_the_order(name, scheme, order):
    """A grid that was never refined would show an order of 0."""
    dynamics, fixed, coefficients, (low, high, first) = EQUATIONS[name]
    frame = pd.DataFrame({"id": "a", "time": [0.0, 1.0], "u": [1.0, 2.0], "awake": 1})
    node_model = node_model_of(bind(Model(dynamics, fixed=fixed), panel(frame, "u")), 1 / 8, scheme)
    lattice = np.linspace(low, high, 1041)
    start = np.abs(lattice - first).argmin()
    exact = continuous_law(coefficients, lattice, start)
    errors = [
        np.abs(stepped_law(node_model, resolution, lattice, start) - exact).sum() for resolution in (1, 2, 3)
    ]
    assert node_model.scheme.order == order
    assert -np.diff(np.log2(errors)) == pytest.approx([order, order], abs=0.3)


class VanDerPol(Dynamics):
    states = 2

    def drift(self, x, p, inputs):
        position, velocity = x.unbind(-1)
        return torch.stack([velocity, 1.5 * (1 - position**2) * velocity - position], -1)

    def diffusion(self, x, p, inputs):
        return torch.full_like(x, 1e-3)


def test_a_networks_step_follows_the_drifts_bending(monkeypatch):
    """With hardly any noise, the error of one step's mean is of order h⁴ and not of order h³."""
    monkeypatch.setattr("torchlsdem.paths.schemes.NARROWEST_SECANT", 1e-5)  # Its smoothing is of order h.
    problem = bind(Model(VanDerPol(), factors={"position": ["u"], "velocity": ["v"]}), panel())
    usual, (equation, x) = choose_scheme(problem, "linearized", None), typical(problem)

    def error(scheme, h):
        def flow(_, flat):
            return equation.drift(torch.as_tensor(flat).view_as(x)).flatten().numpy()

        exact = integrate.solve_ivp(flow, (0, h), x.flatten().numpy(), rtol=1e-12, atol=1e-12).y[:, -1]
        step = scheme.linearized(equation, x, x.new_full((1, 1, 1, 1), h), None)
        return np.abs(step.mean.flatten().numpy() - exact).max()

    for scheme, order in (usual, 3), (replace(usual, spares_network=True), 4):
        assert np.log2(error(scheme, 0.05) / error(scheme, 0.025)) == pytest.approx(order, abs=0.3)
