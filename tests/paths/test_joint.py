"""A wrong joint surrogate would cost only mixing, which no test of the posterior need notice."""

import torch

from tests.support.linear import linear_problem
from tests.support.sampling import started
from torchlsdem.transforms.white_paths import white_subjects


@torch.no_grad()
def test_with_normal_readings_the_effects_are_integrated_out_exactly():
    sampler = started(linear_problem("random_levels"), may_filter=False, dtype="float64")
    assert not sampler.target.lanes.data.real.all(), "there must be padding"
    known = sampler.chains.approximation
    white = white_subjects(sampler.target, sampler.state, known.reference, known.effects)
    own, noise = white.at(theta := sampler.state.theta).held
    weights = [
        sum(white.at(theta, (z, noise)).by_subject) + 0.5 * z.square().sum(2) for z in (own, own + 1, own - 2)
    ]
    torch.testing.assert_close(weights[1:], weights[:1] * 2)
