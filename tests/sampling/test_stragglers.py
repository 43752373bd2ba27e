"""A chain that is left far out in warm-up rejoins the others, and they are not disturbed."""

import numpy as np
import pandas as pd
import torch

import torchlsdem as lsdem
from tests.support.sampling import started
from torchlsdem.adaptation.warmup import FIRST_LOOK


def test_a_chain_that_rejects_everything_far_from_a_mode_starts_again():
    rng, (subject, time) = np.random.default_rng(0), np.indices((100, 20)).reshape(2, -1)
    state = rng.normal(size=(100, 20)).cumsum(1).ravel()
    table = pd.DataFrame({"id": subject, "time": time, "u": rng.normal(state), "v": rng.normal(state)})
    data = lsdem.read(table, id="id", time="time", indicators=["u", "v"])
    sampler = started((lsdem.Model("ou"), data), chains=3)
    sampler.plan(100, 0)
    for iteration in range(FIRST_LOOK):
        sampler.warm(iteration)
    noise = sampler.target.space.index(sampler.target.space.positions("noise_var".__eq__))
    usual = sampler.state.theta[:, noise].mean(0)
    sampler.state.theta[2, noise] -= 6
    sampler.warm(FIRST_LOOK)
    theta = sampler.state.theta
    assert (theta[:, noise] - usual).abs().max() < 0.5
    assert torch.equal(theta[2], theta[0]) and not torch.equal(theta[1], theta[0])
