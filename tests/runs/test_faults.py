"""Faults that are not the run's own: no memory, a file held open, and a TensorBoard left open."""

import errno
import os
import shutil
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import torchlsdem as lsdem
from tests.support.small import small_fit

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
RESTORING = "torchlsdem.runs.launch.restored"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return small_fit(out=tmp_path_factory.mktemp("finished")).folder


@pytest.fixture
def saved(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def raising(error):
    def call(*_, **__):
        raise error

    return call


@pytest.mark.parametrize("place", ["torch.load", RESTORING, "torch.save"])
@pytest.mark.parametrize(
    "exhaust",
    [
        lambda *_, **__: torch.empty(2**60, dtype=torch.uint8),
        raising(torch.OutOfMemoryError("CUDA out of memory.")),
    ],
    ids=["host", "a stand-in for CUDA"],
)
def test_no_memory_on_resuming_blames_neither_the_checkpoint_nor_the_disk(saved, monkeypatch, place, exhaust):
    before = (saved / "checkpoint.pt").read_bytes()
    monkeypatch.setattr(place, exhaust)
    with pytest.raises(RuntimeError, match="memory"):
        small_fit(out=saved, resume=True)
    assert (saved / "checkpoint.pt").read_bytes() == before


@pytest.mark.parametrize(
    "place, error",
    [
        ("torch.load", OSError(errno.EMFILE, "Too many open files")),
        ("torch.load", PermissionError(errno.EACCES, "Permission denied")),
        (RESTORING, RuntimeError("CUDA error: devices are busy")),
    ],
)
def test_no_other_fault_of_the_system_gets_advice_to_overwrite(saved, monkeypatch, place, error):
    monkeypatch.setattr(place, raising(error))
    with pytest.raises(lsdem.InputError, match="whole") as raised:
        small_fit(out=saved, resume=True)
    assert error.args[-1] in str(raised.value) and "--overwrite" not in str(raised.value)


def hold_open(monkeypatch, name, attempts):
    """Stands in for Windows, where a file that is open elsewhere can be neither replaced nor deleted."""
    refused = []

    def guarded(change):
        def call(*paths, **keys):
            if Path(paths[-1]).name == name and os.path.exists(paths[-1]) and len(refused) < attempts:
                refused.append(name)
                raise PermissionError(errno.EACCES, "Access is denied")
            return change(*paths, **keys)

        return call

    for function in ("replace", "unlink"):
        monkeypatch.setattr(os, function, guarded(getattr(os, function)))
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    return refused


@pytest.mark.parametrize(
    "name, how", [("checkpoint.pt", "resume"), ("subjects.csv", "resume"), ("summary.csv", "overwrite")]
)
def test_a_file_that_is_held_for_a_moment_is_waited_for(saved, monkeypatch, name, how):
    refused = hold_open(monkeypatch, name, 3)
    small_fit(out=saved, draws=5, **{how: True})
    assert len(refused) == 3 and lsdem.load(saved).draws.shape[1] == 5 and (saved / name).exists()


def test_a_file_that_stays_open_is_named_and_no_draw_is_lost(saved, monkeypatch):
    with (
        monkeypatch.context() as patch,
        pytest.raises(lsdem.InputError, match="summary.csv.*close it.*--resume"),
    ):
        hold_open(patch, "summary.csv", 1000)
        small_fit(out=saved, resume=True, draws=5)
    assert torch.load(saved / "checkpoint.pt")["state"]["levels"][0]["iteration"] == 3 + 5
    assert small_fit(out=saved, resume=True, draws=5).draws.shape[1] == 5


def test_an_open_tensorboard_forgets_what_came_after_the_checkpoint(saved):
    earlier = (saved / "checkpoint.pt").read_bytes()
    small_fit(out=saved, resume=True, draws=6)
    runs = {"resolution-1": "warming_up", "resolution-1/chain-1": "log_density"}
    boards = {tag: EventAccumulator(str(saved / "tensorboard" / run)).Reload() for run, tag in runs.items()}
    (saved / "checkpoint.pt").write_bytes(earlier)  # as if the run had been killed
    small_fit(out=saved, resume=True, draws=6)
    for tag, board in boards.items():
        steps = [event.step for event in board.Reload().Tensors(tag)]
        assert steps == sorted(set(steps)) and {3, 7, 9} <= set(steps)
