"""Reflection, where it happens in most steps: a normal law inside a narrow triangle."""

from functools import partial

import pytest
import torch

from tests.support.geweke import compare
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.hamiltonian import Integrator, Point, hamiltonian, reflecting
from torchlsdem.moves.metric import DenseMetric
from torchlsdem.moves.move import metropolis


def sliding(normals, offsets, position, momentum, metric, time):
    """Bounces off the constraints, but forgets to turn the momentum."""
    return reflecting(normals, offsets, position, momentum, metric, time)[0], momentum


def run_in_a_triangle(update, step, device):
    rng = Randomness.seeded(0, torch.device(device))
    normals = torch.tensor([[1.0, 0.0], [-0.4, 1.0], [-0.5, -1.0]], dtype=torch.float64, device=device)
    offsets, root = normals.new_tensor([0.0, 0.3, 2.0]), normals.new_tensor([[1.0, 0.5], [-0.2, 0.7]])
    start = rng.normal(normals.new_empty(60_000, 2))
    position = start = start[(start @ normals.T + offsets > 0).all(1)]
    metric = DenseMetric.first(start)._replace(root=root.expand(len(start), 2, 2))
    integrator = Integrator(metric, torch.full_like(start[:, 0], step), 3)

    def density(x, is_end, held):
        return Point(-0.5 * x.square().sum(1), -1.2 * x)  # Any force will do, even a wrong one.

    engine, update = Engine(torch.device(device)), partial(update, normals, offsets)
    for _ in range(5):
        position = hamiltonian(position, density, integrator, rng, engine, update)[0]
    assert (position @ normals.T + offsets > 0).all()
    before, after = ({"position": x, "square": x * x, "product": x.prod(1, True)} for x in (start, position))
    return compare(before, after, float((position != start).any(1).double().mean()))


@pytest.mark.parametrize("step", [0.5, 1.4])
def test_reflection_keeps_a_truncated_law(step, device):
    run_in_a_triangle(reflecting, step, device).check()


def test_a_bounce_without_a_turn_is_noticed(device):
    outcome = run_in_a_triangle(sliding, 0.5, device)
    assert outcome.errors > outcome.bound


def test_nan_and_zero_density_are_rejected():
    accepted, probability = metropolis(torch.tensor([torch.nan, -torch.inf, 0.0, torch.inf]), torch.zeros(4))
    assert accepted.tolist() == [False, False, True, True]
    assert probability.tolist() == [0, 0, 1, 1]
