"""A chain that stalls in warm-up rejoins the others, and they are not disturbed."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchlsdem as lsdem
from tests.support.sampling import started
from torchlsdem.adaptation.restarts import PATIENCE


@pytest.fixture
def sampler():
    rng, (subject, time) = np.random.default_rng(0), np.indices((100, 20)).reshape(2, -1)
    state = rng.normal(size=(100, 20)).cumsum(1).ravel()
    table = pd.DataFrame({"id": subject, "time": time, "u": rng.normal(state), "v": rng.normal(state)})
    data = lsdem.read(table, id="id", time="time", indicators=["u", "v"])
    sampler = started((lsdem.Model("ou"), data), chains=3)
    sampler.plan(150, 0)
    for iteration in range(50):
        sampler.warm(iteration)
    return sampler


def test_a_chain_that_rejects_everything_far_from_a_mode_starts_again(sampler):
    noise = sampler.target.space.index(sampler.target.space.positions("noise_var".__eq__))
    usual = sampler.state.theta[:, noise].mean(0)
    for iteration in range(50, 50 + 3 * PATIENCE):
        sampler.state.theta[2, noise] = usual - 6  # again each time, or one lucky short step could free it
        sampler.warm(iteration)
        if len((theta := sampler.state.theta).unique(dim=0)) < 3:
            break
    assert (theta[:, noise] - usual).abs().max() < 0.5
    assert torch.equal(theta[2], theta[0]) and not torch.equal(theta[1], theta[0])


def test_a_chain_that_is_slow_at_a_mode_is_left_alone(sampler):
    for iteration in range(50, 50 + 2 * PATIENCE):
        sampler.chains.tunings["whitened"].integrator.step_size[2] = 1e-3
        sampler.warm(iteration)
        assert len(sampler.state.theta.unique(dim=0)) == 3


def test_chains_that_move_are_left_alone(sampler):
    for iteration in range(50, 105):
        sampler.warm(iteration)
        assert len(sampler.state.theta.unique(dim=0)) == 3
