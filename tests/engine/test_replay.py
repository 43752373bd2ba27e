"""A replayed call gives the bits that the function itself would."""

import numpy as np
import pytest
import torch

from tests.support.problems import CASES, panel, problem_of, table
from tests.support.sampling import run, started
from torchlsdem import Model
from torchlsdem.engine.backends.cpu import routines
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.replay import Replayed
from torchlsdem.model.binding import bind


def test_later_calls_skip_the_python_and_leave_earlier_results_alone():
    calls = []

    def walk(x, steps, rng):
        calls.append(steps)
        for _ in range(steps):
            x = x.sin() + rng.normal(x)
        return x, x.sum(0)

    def results(function):
        rng, found = Randomness.seeded(0, torch.device("cpu")), [(torch.ones(3, 2), None)]
        for steps in (2, 2, 2, 2, 3, 2):
            found.append(function(found[-1][0], steps, rng))
        return found[1:]

    replayed = results(Replayed(walk))
    assert calls == [2, 2, 3]
    torch.testing.assert_close(replayed, results(walk), rtol=0, atol=0)


def test_a_function_that_reads_a_value_is_called_every_time():
    signed = Replayed(lambda x: x if float(x.sum()) > 0 else -x)
    assert [float(signed(torch.tensor(x))) for x in (1.0, 2.0, 3.0, -4.0)] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("case", "method"), [("effects", "auto"), ("nights", "auto"), ("constrained", "paper")]
)
def test_neither_replaying_nor_threads_change_a_draw(case, method, monkeypatch):
    def draws(threads):
        keys = {"step": CASES[case].step, "method": method, "compile": True, "threads": threads}
        return run(started(problem_of(case), **keys), 12, 8)

    usual = draws(1)
    monkeypatch.setattr("torchlsdem.engine.backends.cpu.vector.MOST_REPLAYED", 0)
    monkeypatch.setattr(routines, "WORK_PER_THREAD", 1)
    np.testing.assert_array_equal(draws(2), usual)
    assert (usual.std(0) > 0).all()


@pytest.mark.parametrize(
    ("factors", "is_replayed"), [({"f": ["u"]}, True), ({"f": ["u"], "g": ["v"]}, False)]
)
def test_a_networks_regressions_count_toward_the_size_of_a_recording(factors, is_replayed):
    """With two states they would hold most of a gigabyte, on data of any size."""
    data = panel(table(), "uv"[: len(factors)])
    sampler = started(bind(Model("neural", factors=factors), data), compile=True, chains=4)
    assert isinstance(sampler.current_sweep.calls["drift"], Replayed) == is_replayed
