"""A CUDA graph gives the draws that its kernels would one by one, or else is not used."""

import numpy as np
import pytest
import torch

import torchlsdem as lsdem
from tests.support.fits import quick_fit
from tests.support.problems import CASES, effects, problem_of
from tests.support.sampling import run, started
from torchlsdem import InputWarning
from torchlsdem.engine.backends.cuda.graphs import Graphs
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.sampling.refinement import refined
from torchlsdem.sampling.scheduler import Scheduler


@pytest.mark.parametrize(
    ("case", "method"),
    [("effects", "auto"), ("student", "auto"), ("tight_nights", "auto"), ("constrained", "paper")],
)
def test_graphs_change_no_draw(case, method, device, monkeypatch):
    def draws():
        keys = {"step": CASES[case].step, "method": method, "cross_probability": 0.5}
        first = run(sampler := started(problem_of(case), compile=True, device=device, **keys), 6, 5)
        return np.concatenate([first, run(refined(sampler), 0, 8)]), sampler.engine.describe()

    usual, described = draws()
    monkeypatch.setattr(Graphs, "replayed", lambda _, function: function)
    np.testing.assert_allclose(draws()[0], usual, rtol=1e-9)
    assert (usual.std(0) > 0).any() and described["graphs"] and described["engine"] == "cuda"


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_batch_is_a_graph_for_each_draw_and_reads_back_only_at_its_end(method, gpu, device, monkeypatch):
    monkeypatch.setattr("torchlsdem.sampling.scheduler.BATCH_SECONDS", 1e9)
    keys = {"method": method, "step": 0.25, "resolutions": 1, "warmup": 2, "draws": 125}
    counts = []
    for size in (25, 50):
        monkeypatch.setattr("torchlsdem.sampling.scheduler.BATCH_ITERATIONS", size)
        batches = Scheduler(started(effects(), compile=True, device=device, **keys)).batches()
        next(batches), next(batches)
        gpu.graphs = gpu.transfers = 0
        next(batches)
        counts.append((gpu.graphs / size, gpu.transfers))
    assert counts[0] == counts[1] and counts[0][0] == 1


def test_a_resumed_run_is_the_unbroken_one(device, tmp_path):
    keys = {"step": 0.25, "device": device, "compile": True, "warmup": 5}
    quick_fit(*effects(), out=tmp_path, draws=4, **keys)
    resumed = quick_fit(*effects(), out=tmp_path, draws=9, resume=True, **keys)
    np.testing.assert_allclose(resumed.draws, quick_fit(*effects(), draws=9, **keys).draws, rtol=1e-9)
    assert lsdem.load(tmp_path).run["levels"][0]["graphs"]


def walked(function, device):
    rng, x, found = Randomness.seeded(0, torch.device(device)), torch.ones(50, device=device), []
    for _ in range(5):
        found.append((x := function(x, rng)).cpu())
    return found


def counting():
    """What it adds is not an argument, so a graph would always add the same."""
    calls = []
    return lambda x, rng: calls.append(1) or x + rng.normal(x) + len(calls)


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda x, rng: x + rng.normal(x) * float(x[0]), "waits for the CPU in _local_scalar_dense"),
        (lambda x, rng: x + rng.normal(x) * x.new_tensor([2.0]), "waits for the CPU"),
        (lambda x, rng: torch.cuda.synchronize() or x + rng.normal(x), "capture"),
    ],
    ids=["a read", "a copy", "a failed capture"],
)
def test_what_cannot_be_captured_goes_on_as_it_is(function, said, device):
    graphs = Graphs(torch.device(device))
    with pytest.warns(InputWarning, match=said) as caught:
        found = walked(graphs.replayed(function), device)
    assert len(caught) == 1 and not graphs.captured
    torch.testing.assert_close(found, walked(function, device), rtol=0, atol=0)


def test_a_replay_that_gives_other_numbers_is_not_kept(device):
    graphs = Graphs(torch.device(device))
    with pytest.warns(InputWarning, match="its replay gave other numbers"):
        walked(graphs.replayed(counting()), device)
    assert not graphs.captured


def test_after_a_failed_capture_no_graph_is_replayed(gpu, device):
    """They would draw from the generator's old state, and repeat the numbers that the others draw."""
    graphs = Graphs(torch.device(device))
    walked(sound := graphs.replayed(lambda x, rng: x + rng.normal(x)), device)
    with pytest.warns(InputWarning, match="capture"):
        walked(graphs.replayed(lambda x, rng: torch.cuda.synchronize() or x), device)
    replays = gpu.graphs
    walked(sound, device)
    assert graphs.captured == 1 and gpu.graphs == replays


def test_a_kernel_that_falls_back_later_leaves_the_graphs_that_ran_it(gpu, faults, device):
    engine = Engine(torch.device(device))
    kernel = engine.map(torch.cos)
    replayed = engine.backend.replayed(lambda x, rng: kernel(x.view(1, 1, -1)).flatten(), 0)
    before, faults["launch"] = walked(replayed, device), lambda _: 701
    with pytest.warns(InputWarning, match="driver failed"):
        kernel(torch.ones(1, 1, 3, device=device))
    gpu.launches.clear()
    torch.testing.assert_close(walked(replayed, device), before)
    assert not gpu.launches["kernel"] and engine.backend.graphs.captured == 2


def test_the_simulation_notices_a_graph_whose_memory_was_freed(gpu, device):
    held = [torch.ones(50, device=device)]
    replayed = Graphs(torch.device(device)).replayed(lambda x, rng: x + held[0])
    x, rng = torch.ones(50, device=device), Randomness.seeded(0, torch.device(device))
    assert [float(replayed(x, rng)[0]) for _ in range(3)] == [2, 2, 2]
    held.clear()
    with pytest.raises(MemoryError):
        replayed(x, rng)
