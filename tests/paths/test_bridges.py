"""Bridges and the surrogate as maps between noise and paths."""

import pandas as pd
import pytest
import torch

from tests.support.geweke import draw_states
from tests.support.problems import CASES, LANE, panel, problem_of, target_of
from torchlsdem import Model
from torchlsdem.model.problem import Problem
from torchlsdem.paths.bridge import BentBridge, BrownianBridge, RegularizedBridge, plain_bridge
from torchlsdem.paths.lanes import Lanes
from torchlsdem.engine.randomness import Randomness
from torchlsdem.paths.surrogate import Noise, Reference, Surrogate


def law_and_path(case, chains=3):
    target = target_of(problem_of(case), CASES[case].step)
    state = draw_states(target, chains, 0)
    return target.given_parameters(state), state.path


def normal(like):
    return Randomness.seeded(0, like.device).normal(like)


@pytest.mark.parametrize("case", ["constrained", "partly_exact"])
def test_the_closed_form_is_the_bridge_without_regularization(case):
    law, path = law_and_path(case)
    closed, stepwise = (
        plain_bridge(law.target.cells, law.equation, path),
        RegularizedBridge(law.target.cells, law.equation),
    )
    assert isinstance(closed, BrownianBridge)
    noise = normal(path[:, 1:-1])
    one, other = (
        bridge.fill(path[:, :1], path[:, -1:], bridge.noise(noise)) for bridge in (closed, stepwise)
    )
    assert torch.allclose(one, other)
    assert torch.allclose(closed.log_weight(path), stepwise.log_weight(path))


@pytest.mark.parametrize("case", ["coupled", "coupled_with_only_single_steps", "exact"])
def test_noise_that_follows_the_state_is_never_frozen(case):
    law, path = law_and_path(case)
    bridge = plain_bridge(law.target.cells, law.equation, torch.ones_like(path))
    assert torch.allclose(
        bridge.log_weight(path), RegularizedBridge(law.target.cells, law.equation).log_weight(path)
    )


@pytest.mark.parametrize("alpha", [0.0, 0.2])
def test_a_bridge_is_invertible(alpha):
    law, path = law_and_path("coupled")
    bridge = RegularizedBridge(law.target.cells, law.equation, alpha)
    assert torch.allclose(bridge.fill(path[:, :1], path[:, -1:], bridge.whiten(path)), path)


def surrogate_of(law, path, offset):
    knots = path[:, :1]
    lanes = Lanes.build(law.target.grid.knots, LANE, torch.tensor(offset))
    return Surrogate.build(law, Reference(torch.ones_like(knots), torch.full_like(knots, 0.3)), lanes, knots)


@pytest.mark.parametrize("offset", [0, 3])
@pytest.mark.parametrize("case", ["constrained", "coupled", "partly_exact", "student"])
def test_colouring_undoes_whitening(case, offset):
    law, path = law_and_path(case)
    surrogate = surrogate_of(law, path, offset)
    assert torch.allclose(surrogate.colour(surrogate.whiten(path)), path)


def bent_surrogate_of(law, path):
    law.target.bent = True
    surrogate = surrogate_of(law, path, 1)
    assert isinstance(surrogate.bridge, BentBridge)
    return surrogate


@pytest.mark.parametrize("case", ["constrained", "partly_exact"])
def test_a_bent_bridges_weight_is_the_euler_density_over_its_own(case):
    """Its own density is that of the standard normals behind it, over the Jacobian of the whole map."""
    law, path = law_and_path(case, chains=1)
    bridge, cells = bent_surrogate_of(law, path).bridge, law.target.cells
    is_free = (cells.left[1:-1] > 0).expand(path[:, 1:-1].shape)
    normals = normal(path[:, 1:-1]) * is_free

    def fill(normals):
        return bridge.fill(path[:, :1], path[:, -1:], bridge.noise(normals))

    jacobian = torch.autograd.functional.jacobian(lambda normals: fill(normals)[:, 1:-1][is_free], normals)
    log_proposal = torch.distributions.Normal(0.0, 1.0).log_prob(normals[is_free]).sum()
    log_proposal = log_proposal - jacobian[:, is_free].slogdet()[1]
    expected = cells.log_density(law.equation, fill(normals)).sum() - log_proposal
    assert float(bridge.log_weight(fill(normals)).sum()) == pytest.approx(float(expected))
    assert torch.allclose(bridge.whiten(fill(normals)), bridge.noise(normals))


def test_bending_evens_out_the_weights_of_a_linear_drift():
    law, path = law_and_path("stationary", chains=20)
    bent, rng = bent_surrogate_of(law, path).bridge, Randomness.seeded(0, path.device)

    def variance(bridge):
        noises = [bridge.noise(rng.normal(path[:, 1:-1])) for _ in range(30)]
        paths = [bridge.fill(path[:, :1], path[:, -1:], noise) for noise in noises]
        return torch.stack([bridge.log_weight(each) for each in paths]).var(0).mean()

    assert variance(bent) < 0.5 * variance(bent.plain)


def test_the_chains_determinant_is_that_of_its_map():
    law, path = law_and_path("partly_exact", chains=1)
    surrogate = surrogate_of(law, path, 1)
    noise, free = surrogate.whiten(path), ~surrogate.pinned[surrogate.lanes.knot].flatten()
    jacobian = torch.autograd.functional.jacobian(surrogate.chain.colour, noise.knots).view(len(free), -1)
    assert float(surrogate.chain.log_det()) == pytest.approx(-float(jacobian[free][:, free].slogdet()[1]))
    assert float(surrogate.chain.log_dets().sum()) == pytest.approx(float(surrogate.chain.log_det()))


def test_the_surrogate_is_exact_for_a_linear_drift_and_single_steps():
    target = target_of(problem_of("partly_exact"), cell=1)
    state = draw_states(target, 3, 0)
    surrogate = surrogate_of(target.given_parameters(state), state.path, 1)

    def log_weight(noise: Noise):
        return surrogate.log_weight(surrogate.colour(noise)).sum((1, 2)) + 0.5 * noise.knots.square().sum(
            (1, 2, 3)
        )

    current = surrogate.whiten(state.path)
    assert torch.allclose(
        log_weight(current), log_weight(surrogate.fresh(normal(current.knots), state.path[:, :0]))
    )


@pytest.mark.parametrize(
    ("time", "end", "alpha", "expected"),
    [
        (1, 24.62, 0.0, 0.555),
        (1, 24.62, 0.1, 0.658),
        (1, 31.68, 0.0, 0.655),
        (1, 31.68, 0.01, 0.876),
        (2, 12.0, 0.0, 0.170),
        (2, 12.0, 0.1, 0.623),
    ],
)
def test_acceptance_of_whole_bridges(time, end, alpha, expected):
    """An independence sampler for dX = −0.7 X dt + √(0.9 X) dW from 50, in 50 steps.

    The expected rates come from a separate implementation, and carry a Monte Carlo error of about 0.005.
    """
    model = Model("cox_ingersoll_ross", fixed={"rate": 0.7, "level": 0, "diffusion_var": 0.9, "noise_var": 0})
    frame = pd.DataFrame({"id": "a", "time": [0, time], "u": [50.0, end]})
    target = target_of(Problem(model, panel(frame, "u")), time / 50, cell=50)
    state = target.new_subjects(target.space.guess()[0][None], Randomness.seeded(0, torch.device("cpu")))
    first = torch.tensor([0])
    bridge = RegularizedBridge(
        target.cells.take(first), target.given_parameters(state).equation.in_cells(first), alpha
    )
    start, finish = (torch.full((40_000, 1, 1, 1), value, dtype=torch.float64) for value in (50, end))
    log_weight = bridge.log_weight(bridge.fill(start, finish, normal(start.expand(-1, 49, -1, -1))))
    # In equilibrium the acceptance is E min(w, w') / E w, over two independent proposals.
    weights = log_weight.flatten().softmax(0).sort(descending=True).values
    acceptance = (weights * (2 * torch.arange(len(weights)) + 1)).sum() / len(weights)
    assert float(acceptance) == pytest.approx(expected, abs=0.02)
