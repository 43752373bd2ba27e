"""A sweep is a fixed list of tensor operations, all on the chosen device, none read back."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.support.problems import CASES, TIMES, panel, problem_of, table
from tests.support.sampling import started
from torchlsdem.adaptation.chains import Findings
from torchlsdem.sampling.refinement import refined


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        # Whether a reshape is a view or a copy depends on the sizes, and neither is a loop.
        if not function.is_view and function.overloadpacket.__name__ not in ("clone", "_unsafe_view"):
            self.counts[function] += 1
        return function(*arguments, **(keywords or {}))


class OneDevice(TorchDispatchMode):
    """The meta device refuses host reads, but lets CPU tensors through operations that CUDA would not."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        if len({tensor.device for tensor in tensors if tensor.ndim or tensor.is_meta}) > 1:
            raise RuntimeError(f"{function} mixes devices")
        return function(*arguments, **(keywords or {}))


def two_resolutions(sampler):
    """Yields sweeps that between them run every move."""
    sampler.begin(sampler.chains._replace(findings=Findings(short_blocks=True, drift_rounds=1)))
    sampler.plan(0, 1)
    yield lambda: sampler.sweep(0) | sampler.sweep(1)
    finer = refined(sampler)
    finer.plan(0, 1)
    cross, coarse = finer.cross, sampler.state._replace(path=sampler.target.to_nodes(sampler.state.path))
    yield lambda: cross(finer.state, coarse, finer.rng) and finer.sweep(0)
    yield lambda: (finer.draw(), finer.effects(), finer.log_density())


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("case", ["constrained", "effects"])
def test_operations_do_not_grow_with_subjects_or_chains(case, method):
    def count(copies, chains):
        times = {f"{name}{copy}": each for copy in range(copies) for name, each in TIMES.items()}
        model = CASES[case].build()[0]
        sampler = started((model, panel(table(times))), method=method, chains=chains, step=0.25)
        counting = Counting()
        for sweep in two_resolutions(sampler):
            with counting:
                sweep()
        return counting.counts

    few = count(3, 2)  # Both counts of subjects need padding, and so the same slices.
    assert few.total() > 1000
    assert count(12, 7) == few


@pytest.mark.parametrize(
    ("case", "method"),
    [(case, "auto") for case in ("constrained", "coupled", "effects", "student", "network", "tight_nights")]
    + [(case, "paper") for case in ("constrained", "partly_exact", "effects", "stationary")],
)
def test_sweeps_run_on_the_meta_device(case, method, monkeypatch):
    monkeypatch.setattr("torchlsdem.adaptation.warm_start.STEPS", 1)
    sampler = started(problem_of(case), method=method, device="meta", step=0.25, cross_probability=0.99)
    results = []
    for sweep in two_resolutions(sampler):
        with OneDevice():
            results.append(sweep())
    assert set(results[0]) == set(sampler.current_sweep.moves)
    assert ("cross_resolution" in results[1]) == (method == "paper")
    assert all(tensor.is_meta for tensor in tree_leaves(results))


def test_a_stray_tensor_and_a_host_read_are_noticed():
    with OneDevice(), pytest.raises(RuntimeError, match="mixes devices"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)
    with OneDevice(), pytest.raises(RuntimeError, match="meta"):
        bool(torch.ones((), device="meta"))
