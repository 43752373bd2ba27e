"""Runs that release 1 saved, finished or interrupted, go on under their own posterior, draws kept."""

import json
import shutil

import pandas as pd
import pytest
import torch

import torchlsdem as lsdem
from tests.support.other_defaults import change_default_rules
from tools.make_fixture import FIXTURES
from torchlsdem.data import Panel
from torchlsdem.runs import format1

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


@pytest.fixture(autouse=True)
def a_later_release(monkeypatch):
    """Resuming compares the saved state's density with release 1's figure, so a changed prior is refused."""
    change_default_rules(monkeypatch)
    monkeypatch.setattr(format1, "RETUNING", 5)


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / "format-1-cases" / name, tmp_path / name)


def resumed(folder, **keys):
    model = lsdem.Model.from_description(json.loads((folder / "run.json").read_text())["model"])
    data = Panel.load(folder / "data.nc")
    return lsdem.fit(model, data, out=folder, resume=True, progress=False, report=False, **keys)


@pytest.mark.parametrize("name", ["cox_ingersoll_ross", "neural"])
def test_a_finished_run_opens_and_gains_draws_and_a_resolution(name, tmp_path):
    saved = lsdem.load(folder := copy_of(name, tmp_path))
    assert saved.summary()["mean"].tolist() == pytest.approx(pd.read_csv(folder / "summary.csv")["mean"])
    assert saved.paths()["mean"].notna().all() and saved.simulate().notna().all(axis=None)
    kept, resolution = saved.draws.shape[1], saved.resolution
    longer = resumed(folder, draws=kept + 3, resolutions=resolution + 1)
    assert (longer.draws_at(resolution)[:, :kept] == saved.draws).all()
    assert longer.draws_at(resolution).shape[1] == kept + 3
    steps = [level["steps"] for level in saved.run["levels"]]
    assert [level["steps"] for level in longer.run["levels"]] == [*steps, 2 * steps[-1]]
    assert {level["scheme"] for level in lsdem.load(folder).run["levels"]} == {"euler"}
    assert resumed(folder, draws=kept + 4).draws.shape[1] == kept + 4


def test_an_interrupted_run_keeps_its_draws_and_its_pools(tmp_path):
    levels = torch.load((folder := copy_of("paper", tmp_path)) / "checkpoint.pt")["state"]["levels"]
    fit = resumed(folder)
    assert [level["draws"] for level in fit.run["levels"]] == [10, 30, 10]
    for resolution, level in enumerate(levels, 1):
        (draws,) = level["draws"]
        assert (fit.draws_at(resolution)[:, : draws.shape[1]] == draws.numpy()).all()
    assert [level["pool_size"] for level in fit.run["levels"][1:]] == [10, 30]


def test_a_run_that_was_interrupted_in_warm_up_finishes(tmp_path):
    fit = resumed(copy_of("nights", tmp_path))
    assert [(level["warmup"], level["draws"], level["scheme"]) for level in fit.run["levels"]] == [
        (40, 10, "euler")
    ]
    assert set(fit.windows()["id"]) == set(fit.subjects()["id"])
