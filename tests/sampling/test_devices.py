"""A run moves between devices. The meta device stands in for a GPU, and refuses what a GPU would."""

from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torchlsdem as lsdem
from tests.moves.test_batching import OneDevice
from tests.support.fits import quick_fit
from tests.support.problems import effects, panel
from tests.support.sampling import started
from tests.support.small import small_fit
from torchlsdem.engine.devices import choose_device
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError
from torchlsdem.runs.checkpoint import read_checkpoint
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.snapshots import restored


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_checkpoint_opens_on_another_device(method, tmp_path):
    keys = {"method": method, "step": 0.25, "chains": 2, "resolutions": 2, "cross_probability": 0.5}
    fit = quick_fit(*effects(), out=tmp_path, **keys)
    saved = read_checkpoint(tmp_path)["state"]["sampler"]
    settings = Settings(device="meta", compile=False, **keys)
    sampler = restored(node_model_for(fit.scheme, settings), settings, saved)
    held = sampler.state, sampler.chains.tunings, sampler.source.states, sampler.source.taken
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


class Constants(lsdem.OU):
    """Tensors that `Module.to` does not see: the class's, the instance's in a list, and a submodule's."""

    turn = torch.ones(1, 1)

    def __init__(self):
        super().__init__()
        self.pulls, self.inner = [torch.full((1,), 0.1)], torch.nn.Identity()
        self.inner.order = torch.tensor([0])

    def drift(self, x, p, inputs):
        return super().drift(x @ self.turn, p, inputs) + self.pulls[0].index_select(0, self.inner.order)


def test_a_dynamics_plain_tensors_follow_it_to_the_device():
    sampler = started((lsdem.Model(Constants()), panel()), device="meta", step=0.25)
    sampler.plan(0, 1)
    with OneDevice():
        assert "whitened" in sampler.sweep(0)
    assert Constants.turn.is_cpu


@pytest.mark.filterwarnings("ignore:This fit has not converged")
def test_a_whole_fit_stays_compiled(device):
    fit = small_fit(lsdem.Model(Constants()), compile=True, device=device)
    assert fit.run["levels"][0]["engine"] == ("vector" if device == "cpu" else "cuda")


def test_the_gpu_check_names_cases_that_exist(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    check = import_module("check_gpu")
    assert check.ON_TWO_GPUS in import_module("experiments.benchmarks.scaling").CASES
