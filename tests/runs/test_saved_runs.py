"""Whole runs of the real sampler on a tiny simulated cohort: saving, loading, and surviving faults.

Run as a script, this file is the process that the tests kill.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import torchlsdem as lsdem
from tests.triggers import At
from tools.make_fixture import simulated_readings
from torchlsdem.runs import checkpoint
from torchlsdem.runs.events import event_files
from torchlsdem.runs.folder import FORMAT
from torchlsdem.sampling import scheduler

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

KEYS = {"step": 0.5, "resolutions": 2, "chains": 2, "warmup": 6, "draws": 6, "compile": False, "seed": 3}
BRIEF = {"resolutions": 1, "warmup": 2, "draws": 4}


def read(frame=None):
    return lsdem.read(
        simulated_readings() if frame is None else frame, id="id", time="time", indicators=["a", "b"]
    )


def fit(out=None, model=None, data=None, **keys):
    model = model or lsdem.Model("ou", formulas={"level": "dose"}, random=["level"])
    return lsdem.fit(model, data or read(), out=out, progress=False, report=False, **(KEYS | keys))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return fit(tmp_path_factory.mktemp("unbroken"))


@pytest.fixture
def saved(unbroken, tmp_path):
    return shutil.copytree(unbroken.folder, tmp_path / "run")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


def assert_same_run(folder, unbroken):
    ours = lsdem.load(folder)
    for name, record in unbroken.records.items():
        for key, array in record.items():
            np.testing.assert_array_equal(ours.records[name][key], array)
    np.testing.assert_array_equal(ours.draws, unbroken.draws)
    for level, expected in zip(ours.run["levels"], unbroken.run["levels"], strict=True):
        assert level["acceptance"] == expected["acceptance"]
    points = [
        (path.parent, value.tag, event.step)
        for path in event_files(folder)
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
    ]
    assert points and len(points) == len(set(points))


def test_a_loaded_run_equals_the_one_that_was_fitted(unbroken):
    loaded = lsdem.load(unbroken.folder)
    assert_same_run(unbroken.folder, unbroken)
    pd.testing.assert_frame_equal(loaded.summary(), unbroken.summary())
    pd.testing.assert_frame_equal(loaded.levels(), unbroken.levels())
    assert loaded.posterior.identical(unbroken.posterior) and loaded.settings == unbroken.settings
    assert loaded.problem.panel.fingerprint() == unbroken.problem.panel.fingerprint()
    assert "not converged" in loaded.warnings[0] and not loaded.converged
    assert list(loaded.summary().dropna(subset="bh_q")["term"]) == ["dose"]
    run = json.loads((unbroken.folder / "run.json").read_text())
    assert run["format"] == FORMAT and run["levels"][1]["steps"] == 2 * run["levels"][0]["steps"] == 112
    assert torch.load(unbroken.folder / "checkpoint.pt", weights_only=True)["format"] == FORMAT


def test_one_seed_gives_one_run_of_different_chains():
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    with pytest.warns(lsdem.InputWarning, match="not converged"):
        first = fit(**BRIEF).draws
    assert torch.equal(torch.get_rng_state(), torch_state) and (np.random.get_state()[1] == numpy_state).all()
    with torch.random.fork_rng():
        torch.manual_seed(99)
        np.testing.assert_array_equal(fit(**BRIEF).draws, first)
    assert (first[0] != first[1]).all() and (fit(**BRIEF, seed=4).draws != first).all()


def be_killed(folder, how, resolution, iteration):
    """Batches of two iterations, each with a checkpoint, until `how` strikes."""
    scheduler.BATCH_ITERATIONS, checkpoint.INTERVAL, checkpoint.SHARE = 2, 0.0, float("inf")

    def die_saving(state, file):
        file.write(b"PK half a checkpoint")
        file.flush()
        signal.raise_signal(signal.SIGKILL)

    strikes = {
        "kill": lambda: signal.raise_signal(signal.SIGKILL),
        "kill while saving": lambda: setattr(torch, "save", die_saving),
        "terminate": lambda: signal.raise_signal(signal.SIGTERM),
    }
    fit(folder, resume=True, monitors=[At(int(resolution), int(iteration), strikes[how])])


@posix
def test_kills_at_several_points_end_in_the_draws_of_an_unbroken_run(unbroken, tmp_path):
    root = Path(__file__).parents[2]
    for *where, status in [("kill", 1, 4, -9), ("kill while saving", 1, 12, -9), ("terminate", 2, 8, 143)]:
        command = [sys.executable, "-m", "tests.runs.test_saved_runs", tmp_path, *map(str, where)]
        ended = subprocess.run(command, cwd=root, capture_output=True, text=True)
        assert ended.returncode == status, ended.stderr
        with pytest.raises(lsdem.InputError, match="has not finished"):
            lsdem.load(tmp_path)
    assert "--resume" in ended.stderr and "Traceback" not in ended.stderr
    fit(tmp_path, resume=True)
    assert_same_run(tmp_path, unbroken)
    assert not list(tmp_path.glob("*.partial"))


def test_the_papers_method_resumes_with_its_pools(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "BATCH_ITERATIONS", 3)
    keys = {"method": "paper", "cross_probability": 0.5}
    for place in [(1, 9), (2, 3), (2, 9)]:
        with pytest.raises(KeyboardInterrupt):
            fit(
                tmp_path,
                resume=True,
                monitors=[At(*place, lambda: signal.raise_signal(signal.SIGINT))],
                **keys,
            )
    assert "cross_resolution" in fit(tmp_path, resume=True, **keys).run["levels"][1]["acceptance"]
    assert_same_run(tmp_path, fit(**keys))


def test_a_finished_run_is_extended_in_draws_and_resolutions(unbroken, tmp_path):
    fit(tmp_path, resolutions=1, draws=3)
    fit(tmp_path, resume=True, resolutions=1)
    fit(tmp_path, resume=True)
    assert_same_run(tmp_path, unbroken)


def test_resuming_needs_no_settings_and_restores_lost_results(unbroken, saved):
    (saved / "posterior.nc").unlink()
    (saved / "run.json").write_text("{")
    (saved / "data.nc").write_text("damaged")
    lsdem.fit(unbroken.problem.model, read(), out=saved, resume=True, progress=False, report=False)
    assert_same_run(saved, unbroken)


def test_a_kill_before_the_first_checkpoint_is_resumed_from_the_start(unbroken, tmp_path):
    class Crash(lsdem.Monitor):
        def start(self, outset):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fit(tmp_path, monitors=[Crash()])
    assert not (tmp_path / "checkpoint.pt").exists()
    lsdem.fit(unbroken.problem.model, read(), out=tmp_path, resume=True, progress=False, report=False)
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"resume": True, "seed": 4}, "`seed` is 4"),
        ({"resume": True, "draws": 5}, "already has 6 draws"),
        ({"resume": True, "resolutions": 1}, "reached resolution 2"),
        ({"resume": True, "model": lsdem.Model("ou", random=["level"])}, "model differs.*formulas"),
        ({"resume": True, "data": read(simulated_readings().replace({"dose": {0.25: 0.3}}))}, "data differ"),
        ({"resume": True, "overwrite": True}, "Choose one"),
        ({}, "already holds a run"),
        ({"overwrite": True, "step": "5min"}, "step"),
    ],
)
def test_a_refusal_leaves_the_saved_run_as_it_was(saved, keys, message):
    before = contents(saved)
    with pytest.raises(lsdem.InputError, match=message):
        fit(saved, **keys)
    assert contents(saved) == before


class Decay(lsdem.Dynamics):
    rate = lsdem.Parameter(dist.LogNormal(0.0, 1.0))

    def drift(self, x, p, inputs):
        return -p.rate * x

    def diffusion(self, x, p, inputs):
        return torch.ones_like(x)


def test_a_users_class_is_needed_only_for_its_equations_and_an_edit_is_noticed(tmp_path, monkeypatch):
    fit(tmp_path, lsdem.Model(Decay()), **BRIEF)
    assert "rate" in set(lsdem.load(tmp_path).summary()["parameter"])
    with pytest.raises(lsdem.InputError, match="dynamics=Decay"):
        _ = lsdem.load(tmp_path).problem
    assert isinstance(lsdem.load(tmp_path, Decay).problem.dynamics, Decay)
    monkeypatch.setattr(Decay, "drift", lambda self, x, p, inputs: -p.rate * x**3)
    with pytest.raises(lsdem.InputError, match="was edited"):
        fit(tmp_path, lsdem.Model(Decay()), resume=True, **BRIEF)


def test_a_prior_that_text_cannot_spell_needs_the_model_itself(tmp_path):
    prior = dist.TransformedDistribution(dist.Normal(0.0, 1.0), [dist.transforms.ExpTransform()])
    model = lsdem.Model("ou", priors={"rate": prior})
    fitted = fit(tmp_path, model, **BRIEF)
    with pytest.raises(lsdem.InputError, match="cannot be rebuilt"):
        lsdem.load(tmp_path).half_lives()
    with pytest.raises(lsdem.InputError, match="differs.*priors"):
        lsdem.load(tmp_path, lsdem.Model("ou")).half_lives()
    pd.testing.assert_frame_equal(lsdem.load(tmp_path, model).half_lives(), fitted.half_lives())


def test_a_run_from_before_an_option_existed_resumes_at_its_default(saved):
    older = torch.load(saved / "checkpoint.pt")
    del older["model"]["noise"]
    torch.save(older, saved / "checkpoint.pt")
    changed = lsdem.Model("ou", formulas={"level": "dose"}, random=["level"], noise="student_t")
    with pytest.raises(lsdem.InputError, match="model differs.*noise"):
        fit(saved, changed, resume=True)
    assert fit(saved, resume=True, draws=7).draws.shape[1] == 7


def test_overwriting_deletes_only_the_runs_own_files(saved):
    mine = [saved / "notes.txt", saved / "tensorboard" / "resolution-2" / "notes.txt"]
    for path in [*mine, saved / "report.html"]:
        path.write_text("old")
    fit(saved, overwrite=True, **BRIEF)
    assert all(path.read_text() == "old" for path in mine)
    assert not event_files(saved / "tensorboard" / "resolution-2") and lsdem.load(saved).resolution == 1
    assert contents(saved).get("report.html") != b"old"


@pytest.mark.parametrize("name", ["subjects.csv", "run.json", "checkpoint.pt"])
def test_anothers_file_with_one_of_our_names_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(lsdem.InputError, match=f"would replace {name}"):
        fit(tmp_path, overwrite=True)
    assert contents(tmp_path) == {name: b"{}"}


def test_two_runs_cannot_share_a_folder(tmp_path):
    with pytest.raises(lsdem.InputError, match="Another run is writing"):
        fit(tmp_path, monitors=[At(1, 1, lambda: fit(tmp_path, overwrite=True))], **BRIEF)


def test_a_file_where_the_folder_should_be(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(lsdem.InputError, match="Cannot write to"):
        fit(tmp_path / "file" / "run")


@posix
@pytest.mark.parametrize("room, name", [(12_000, "checkpoint.pt"), (0, "tensorboard")])
def test_a_full_disk_leaves_the_last_checkpoint_whole(unbroken, tmp_path, room, name):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    fill = At(2, 6, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1])))
    with pytest.raises(lsdem.InputError, match=f"Could not write .*{name}.*too large.*--resume"):
        try:
            fit(tmp_path, monitors=[fill])
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert checkpoint.read_checkpoint(tmp_path)["state"]["levels"][0]["iteration"] == 12
    fit(tmp_path, resume=True)
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize("name", ["run.json", "posterior.nc", "records.npz", "data.nc"])
def test_a_damaged_or_missing_file_is_named(saved, name):
    os.truncate(saved / name, 300)
    with pytest.raises(lsdem.InputError, match=f"{name} is .*damaged"):
        lsdem.load(saved)
    (saved / name).unlink()
    with pytest.raises(lsdem.InputError, match=name):
        lsdem.load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    (saved / "run.json").write_text(json.dumps({"format": FORMAT + 1, "versions": {"torchlsdem": "9"}}))
    torch.save({"format": FORMAT + 1}, saved / "checkpoint.pt")
    for opening in (lambda: lsdem.load(saved), lambda: fit(saved, resume=True)):
        with pytest.raises(lsdem.InputError, match=f"format {FORMAT + 1}.*Upgrade"):
            opening()


def test_one_changed_bit_in_a_checkpoint_is_noticed(unbroken, saved):
    content = bytearray((saved / "checkpoint.pt").read_bytes())
    content[content.index(unbroken.draws[0, 0].tobytes())] ^= 1
    (saved / "checkpoint.pt").write_bytes(content)
    with pytest.raises(lsdem.InputError, match="checkpoint.pt is damaged"):
        fit(saved, resume=True)


def test_opening_a_run_executes_nothing_in_it(saved, tmp_path):
    class MakesDirectory:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "executed"),)

    torch.save({"format": 1, "state": MakesDirectory()}, saved / "checkpoint.pt")
    np.savez(saved / "records.npz", **{"effects/values": np.array([MakesDirectory()])})
    for opening in (lambda: lsdem.load(saved), lambda: fit(saved, resume=True)):
        with pytest.raises(lsdem.InputError, match="damaged"):
            opening()
    assert not (tmp_path / "executed").exists()


if __name__ == "__main__":
    be_killed(*sys.argv[1:])
