"""How subjects are dealt to ranks, and that the ranks' shares add up. None of this needs a second process."""

import numpy as np
import pytest
import torch

from tests.support.problems import CASES, panel, problem_of, table
from tests.support.sampling import started
from torchlsdem.engine.ranks import Shard
from torchlsdem.paths.grid import Gaps
from torchlsdem.paths.target import State
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.records import EffectsRecorder


def dealt(lengths, ranks):
    data = panel(table({f"s{k:02}": np.arange(length + 1.0) for k, length in enumerate(lengths)}))
    return [Shard(rank, ranks).share(Gaps.of(data, 1.0).nodes_by_subject()) for rank in range(ranks)]


def test_ranks_get_equal_steps_rather_than_equal_subjects():
    assert dealt([62] + [20] * 6, 3) == [range(1), range(1, 4), range(4, 7)]


@pytest.mark.parametrize("lengths", [[500, 1, 1, 1], [1, 1, 1, 500], [1, 500, 0, 0, 1], [3] * 9])
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_every_subject_has_one_rank_and_every_rank_a_subject(lengths, ranks):
    shares = dealt(lengths, ranks)
    assert all(shares)
    assert [subject for share in shares for subject in share] == list(range(len(lengths)))


@pytest.mark.parametrize("case", ["constrained", "effects", "nights"])
def test_the_shares_of_the_density_add_up_to_the_whole(case):
    step = CASES[case].step
    whole = started(problem_of(case), step=step, dtype="float64")
    gaps, state = whole.scheme.gaps(), whole.state
    nodes, owner = whole.target.to_nodes(state.path), whole.target.grid.subject
    total = 0
    for shard in (Shard(rank, 4) for rank in range(4)):
        own = shard.share(gaps.nodes_by_subject())
        node_model = node_model_for(whole.scheme, whole.settings, shard)
        assert node_model.scheme.problem.panel.ids == whole.problem.panel.ids[own.start : own.stop]
        assert torch.equal(
            node_model.evaluator.space.constraints.normal, whole.target.space.constraints.normal
        )
        target = type(whole.target)(node_model, node_model.scheme.gaps().grid(), shard)
        path = target.from_nodes(nodes[:, np.isin(owner, own)])
        total += target.log_joint(State(state.theta, state.effects[:, own], path, state.latent[:, own]))
    torch.testing.assert_close(total, whole.log_density())


def test_ranks_that_thinned_differently_are_merged_at_the_draws_that_all_kept():
    draws = np.arange(7), np.arange(0, 7, 2)
    parts = [{"draw": draw, "values": (draw + 10 * k).reshape(1, -1, 1)} for k, draw in enumerate(draws)]
    merged = EffectsRecorder().merge(parts)
    assert merged["draw"].tolist() == [0, 2, 4, 6]
    assert merged["values"][0].tolist() == [[0, 10], [2, 12], [4, 14], [6, 16]]
