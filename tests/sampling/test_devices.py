"""A run moves between devices. The meta device stands in for a GPU, and refuses what a GPU would."""

import pytest
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from tests.moves.test_batching import OneDevice
from tests.support.fits import quick_fit
from tests.support.problems import effects
from torchlsdem.engine.devices import choose_device
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError
from torchlsdem.runs.checkpoint import read_checkpoint
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.shares import node_model_for
from torchlsdem.sampling.snapshots import restored


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_checkpoint_opens_on_another_device(method, tmp_path):
    keys = {"method": method, "step": 0.25, "chains": 2, "resolutions": 2, "cross_probability": 0.5}
    fit = quick_fit(*effects(), out=tmp_path, **keys)
    saved = read_checkpoint(tmp_path)["state"]["sampler"]
    settings = Settings(device="meta", compile=False, **keys)
    sampler = restored(node_model_for(fit.scheme, settings), settings, saved)
    held = sampler.state, sampler.tunings, sampler.source.states, sampler.source.taken
    assert all(leaf.is_meta for leaf in tree_leaves(held) if isinstance(leaf, Tensor))
    with OneDevice():
        moves = {move for iteration in range(4) for move in sampler.sweep(iteration)}
    assert {"effects", "population"} < moves
    assert ("cross_resolution" in moves) == (method == "paper")


def test_a_run_goes_to_the_cpu_and_back(device, tmp_path):
    """Across devices only when the tests are given one, as by tools/check_gpu.py."""
    for count, where in enumerate([device, "cpu", device], 1):
        fit = quick_fit(*effects(), out=tmp_path, resume=True, step=0.25, draws=2 * count, device=where)
        assert fit.draws.shape[1] == 2 * count


def test_each_rank_takes_its_own_gpu(monkeypatch):
    chosen, shard = [], Shard(5, 8)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.setenv("LOCAL_RANK", "1")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert [choose_device("cuda", shard)] == chosen == [torch.device("cuda:1")]
    with pytest.raises(InputError, match="would share GPUs"):
        choose_device("cuda:0", shard)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "5")
    with pytest.raises(InputError, match="Start at most 4"):
        choose_device("cuda", shard)
