"""Without readings the posterior is the prior, so even a nonlinear model has a pool of exact draws."""

import pytest
import torch

from tests.support.geweke import CHAINS, compare, draw_states, share_moved, statistics
from tests.support.problems import problem_of, target_of
from torchlsdem.moves.cross_resolution import CrossResolutionMove
from torchlsdem.engine.randomness import Randomness


def outcome_of(case, step, alpha, device):
    coarse, fine = (target_of(problem_of(case), step, resolution, device) for resolution in (1, 2))
    fine.readings = fine.readings._replace(seen=torch.zeros_like(fine.readings.seen))
    move, rng = CrossResolutionMove(fine, alpha), Randomness.seeded(0, fine.space.device)
    start, other = (draw_states(fine, CHAINS, seed) for seed in (1, 2))
    state = start
    for seed in range(3, 8):
        state, _ = move(state, draw_states(coarse, CHAINS, seed), rng)
    return compare(statistics(fine, start, other), statistics(fine, state, other), share_moved(start, state))


@pytest.mark.parametrize(("case", "step", "alpha"), [("coupled", 0.125, 0.0), ("effects", 0.5, 0.3)])
def test_the_fine_law_is_kept(case, step, alpha, device):
    outcome_of(case, step, alpha, device).check()


def test_a_dropped_weight_is_noticed(device, monkeypatch):
    monkeypatch.setattr(CrossResolutionMove, "log_weight", lambda move, state: 0 * state.theta[:, 0])
    outcome = outcome_of("effects", 0.5, 0.0, device)
    assert outcome.errors > outcome.bound
