"""Bridges and the surrogate as maps between noise and paths."""

import pandas as pd
import pytest
import torch

from tests.support.geweke import draw_states
from tests.support.problems import CASES, SCHEMES, panel, problem_of, target_of
from torchlsdem import Model
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.binding import bind
from torchlsdem.paths.bridge import aiming, arriving
from torchlsdem.paths.lanes import Placement, cut
from torchlsdem.paths.surrogate import Reference, Surrogate
from torchlsdem.paths.target import Lanes


def surrogate_of(case, scheme, longest=100, chains=3):
    """With the state that it pins, and that state's path in its lanes."""
    target = target_of(problem_of(case), CASES[case].step, scheme=scheme)
    state = draw_states(target, chains, 0)
    lanes = Lanes(target, Placement.of_runs(*cut(target.grid, longest)))
    reference, path = Reference(torch.ones_like(state.path), 0.3 + 0 * state.path), lanes.take(state.path)
    return Surrogate(lanes, lanes.given(state), reference.within(lanes, path)), state, path


def fresh_noise(surrogate, path):
    noise = Randomness.seeded(0, path.device).normal(path[:, 1:])
    return torch.where(surrogate.lanes.pinned[:, 1:], 0, noise)


@pytest.mark.parametrize("longest", [3, 100])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("case", ["constrained", "coupled", "partly_exact", "student"])
def test_unwhitening_undoes_whitening(case, scheme, longest):
    surrogate, _, path = surrogate_of(case, scheme, longest)
    assert torch.allclose(surrogate.unwhiten(surrogate.whiten(path))[0], path)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("case", ["constrained", "coupled", "partly_exact"])
def test_the_weight_is_the_true_density_over_the_surrogates(case, scheme):
    """The latter is that of the standard normals, over the Jacobian of the whole map."""
    surrogate, state, path = surrogate_of(case, scheme, chains=2)
    noise, is_free = surrogate.whiten(path), ~surrogate.lanes.pinned[0, 1:]
    jacobian = torch.autograd.functional.jacobian(
        lambda noise: surrogate.unwhiten(noise)[0][:, 1:][:, is_free].sum(0), noise, vectorize=True
    )
    log_proposal = -0.5 * noise.square().sum((1, 2, 3)) - jacobian[:, :, is_free].transpose(0, 1).slogdet()[1]
    expected = surrogate.lanes.target.log_density(state).sum((1, 2)) - log_proposal
    assert float(surrogate.unwhiten(noise)[1].sum((1, 2)).diff()) == pytest.approx(float(expected.diff()))


@pytest.mark.parametrize("longest", [3, 100])
@pytest.mark.parametrize(
    ("case", "scheme"), [("partly_exact", "euler"), ("effects", "linearized"), ("oscillator", "linearized")]
)
def test_the_surrogate_is_exact_for_a_linear_drift(case, scheme, longest):
    surrogate, _, path = surrogate_of(case, scheme, longest)
    old, new = (surrogate.unwhiten(u)[1] for u in (surrogate.whiten(path), fresh_noise(surrogate, path)))
    assert torch.allclose(old, new, atol=1e-6)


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
    target = target_of(bind(model, panel(frame, "u")), time / 50)
    rng = Randomness.seeded(0, torch.device("cpu"))
    state = target.new_subjects(target.space.guess()[0][None], rng)
    node = target.node_model.at(Lanes(target, target.lanes.placement.rows(slice(1, 2))).given(state))
    x, finish = (torch.full((40_000, 1, 1, 1), value, dtype=torch.float64) for value in (50, end))
    log_weight = 0
    for left in range(49, 0, -1):
        step = node.step(x)
        toward = aiming(step.mean - x, step.covariance, x.new_full((1,), left), finish, 0, step.mean, alpha)
        bridge = arriving(step, step.mean).plus(toward).normal(step.mean)
        x = bridge.draw(rng.normal(x))
        log_weight = log_weight + node.log_arrival(step, x) - bridge.log_density(x)
    log_weight = log_weight + node.log_arrival(node.step(x), finish)
    # In equilibrium the acceptance is E min(w, w') / E w, over two independent proposals.
    weights = log_weight.flatten().softmax(0).sort(descending=True).values
    acceptance = (weights * (2 * torch.arange(len(weights)) + 1)).sum() / len(weights)
    assert float(acceptance) == pytest.approx(expected, abs=0.02)
