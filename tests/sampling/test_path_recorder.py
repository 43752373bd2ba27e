import copy
import io
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchlsdem as lsdem
from tests.support.problems import CASES, problem_of
from tests.support.sampling import started
from torchlsdem.adaptation.chains import Chains
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling import stopping
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.records import EVERY, DiscrepancyRecorder, EndingRecorder, PathRecorder
from torchlsdem.sampling.refinement import refined


@pytest.fixture(scope="module")
def sampler():
    return refined(started(problem_of("effects"), may_filter=False, step=0.25, chains=3))


def saved(recorder):
    torch.save(recorder.state_dict(), file := io.BytesIO())
    return file.getvalue()


def feed(recorder, sampler, draws):
    """Shifted paths stand in for sweeps, which are slow."""
    chains, state = sampler.chains, sampler.state
    for draw in draws:
        sampler.begin(chains._replace(state=state._replace(path=state.path + np.sin(draw))))
        recorder.record(sampler, draw)
    sampler.begin(chains)
    return recorder


def test_moments_are_those_of_the_paths_seen(sampler):
    draws = range(0, 5 * EVERY, EVERY)
    arrays = feed(PathRecorder(), sampler, draws).arrays()
    grid = sampler.target.grid
    is_coarse = (np.arange(grid.nodes) + grid.subject) % 2 == 0
    nodes = sampler.target.to_nodes(sampler.state.path)[:, is_coarse, 0].numpy()
    seen = np.concatenate([nodes + np.sin(draw) for draw in draws])
    np.testing.assert_allclose(arrays["mean"][:, 0], seen.mean(0), atol=1e-5)
    np.testing.assert_allclose(arrays["sd"][:, 0], seen.std(0, ddof=1), atol=1e-5)


@pytest.mark.parametrize("kind", [PathRecorder, DiscrepancyRecorder, EndingRecorder])
def test_a_checkpoint_changes_nothing(sampler, kind):
    generator, resumed = sampler.rng.generator.get_state(), kind()
    resumed.load_state_dict(
        torch.load(io.BytesIO(saved(feed(kind(), sampler, range(13)))), weights_only=True)
    )
    np.testing.assert_equal(
        feed(resumed, sampler, range(13, 40)).arrays(), feed(kind(), sampler, range(40)).arrays()
    )
    assert torch.equal(sampler.rng.generator.get_state(), generator)


def test_points_taken_in_parts_give_the_same_bands_and_checkpoints(monkeypatch):
    sampler = started(problem_of("effects"), may_filter=False, step=0.05, chains=3)
    monkeypatch.setattr("torchlsdem.paths.points.longest_lane", lambda points: 1)
    whole = feed(PathRecorder(), sampler, range(20)).arrays()
    monkeypatch.setattr("torchlsdem.sampling.records.MOST_AT_ONCE", 1)
    first, resumed = feed(PathRecorder(), sampler, range(9)), PathRecorder()
    assert len(first._points) > 1
    resumed.load_state_dict(torch.load(io.BytesIO(saved(first)), weights_only=True))
    for key, values in feed(resumed, sampler, range(9, 20)).arrays().items():
        np.testing.assert_allclose(values, whole[key], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", [PathRecorder, EndingRecorder])
def test_memory_does_not_grow_with_the_draws(sampler, kind):
    assert len(saved(feed(kind(), sampler, range(2000)))) <= len(saved(feed(kind(), sampler, range(250))))


@pytest.mark.parametrize("kind", [PathRecorder, DiscrepancyRecorder, EndingRecorder])
def test_shards_of_the_subjects_add_up_to_the_whole(sampler, kind):
    state, parts = sampler.state, []
    nodes, owner = sampler.target.to_nodes(state.path), sampler.target.grid.subject
    for subjects in (range(2), range(2, 4)):
        shard = copy.copy(sampler)
        shard.problem = sampler.problem.of_subjects(subjects)
        node_model = node_model_for(replace(sampler.scheme, problem=shard.problem), sampler.settings)
        shard.target = Target(node_model, node_model.scheme.gaps().grid(2))
        path = shard.target.from_nodes(nodes[:, np.isin(owner, subjects)])
        shard.chains = Chains(
            State(state.theta, state.effects[:, subjects], path, state.latent[:, subjects]), None
        )
        parts.append(feed(kind(), shard, range(3)).arrays())
    merged, whole = kind().merge(parts), feed(kind(), sampler, range(3)).arrays()
    for key, expected in whole.items():
        # Each shard draws fresh readings of its own.
        same = (..., 0) if (kind, key) == (DiscrepancyRecorder, "values") else ...
        np.testing.assert_allclose(merged[key][same], expected[same], rtol=1e-5, atol=1e-6)


def test_a_run_that_gives_up_in_its_pilot_still_has_bands(monkeypatch):
    monkeypatch.setattr("torchlsdem.sampling.stopping.StoppingRule.gives_up", lambda *_: True)
    monkeypatch.setitem(stopping.PILOT_DRAWS, "auto", 8)
    with pytest.warns(lsdem.InputWarning, match="not converged"):
        fit = lsdem.fit(*CASES["constrained"].build(), warmup=5, progress=False)
    assert len(fit.run["levels"]) == 1 and fit.paths().eval("high > low").all()
