"""Without readings the posterior is the prior, so even a nonlinear model has a pool of exact draws."""

import pytest
import torch

from tests.support.geweke import CHAINS, compare, draw_states, share_moved, statistics
from tests.support.problems import CASES, SCHEMES, node_model_of, target_on
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.binding import bind
from torchlsdem.moves.paper.cross_resolution import CrossResolutionMove


@torch.no_grad()
def outcome_of(case, scheme, step, alpha, device):
    problem = bind(*CASES[case].build())
    problem.measured = problem.measured & False
    node_model = node_model_of(problem, step, scheme, device, compile=True)
    coarse, fine = (target_on(node_model, resolution) for resolution in (1, 2))
    move, rng = CrossResolutionMove(fine, alpha), Randomness.seeded(0, fine.space.device)
    start, other = (draw_states(fine, CHAINS, seed) for seed in (1, 2))
    state = start
    for seed in range(3, 8):
        pooled = draw_states(coarse, CHAINS, seed)
        state, _ = move(state, pooled._replace(path=coarse.to_nodes(pooled.path)), rng)
    return compare(statistics(fine, start, other), statistics(fine, state, other), share_moved(start, state))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("case", "step", "alpha"), [("coupled", 0.125, 0.0), ("effects", 0.5, 0.3)])
def test_the_fine_law_is_kept(case, scheme, step, alpha, device):
    outcome_of(case, scheme, step, alpha, device).check()


def test_a_dropped_weight_is_noticed(device, monkeypatch):
    monkeypatch.setattr(CrossResolutionMove, "log_weight", lambda move, state: 0 * state.theta[:, 0])
    outcome = outcome_of("effects", "euler", 0.5, 0.0, device)
    assert outcome.errors > outcome.bound
