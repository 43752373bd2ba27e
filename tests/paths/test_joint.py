"""A wrong joint surrogate would cost only mixing, which no test of the posterior need notice."""

import torch

from tests.support.linear import linear_problem
from tests.support.sampling import started


@torch.no_grad()
def test_with_normal_readings_the_effects_are_integrated_out_exactly():
    sampler = started(linear_problem("random_levels"), dtype="float64")
    assert not sampler.target.lanes.data.real.all(), "there must be padding"
    whitening = (
        sampler.current_sweep.moves["whitened"]
        .posterior(sampler.state, sampler.chains.approximation)
        .whitening
    )
    theta = sampler.state.theta
    joint = whitening.joint(theta)
    own = whitening.white_effects(joint)
    weights = [whitening(theta, z, joint)[0] + 0.5 * z.square().sum(2) for z in (own, own + 1, own - 2)]
    torch.testing.assert_close(weights[1:], weights[:1] * 2)
