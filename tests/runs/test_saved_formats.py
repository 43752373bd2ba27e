"""Runs saved by earlier versions must still open. tools/make_fixture.py writes them."""

import shutil

import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support.other_defaults import change_default_rules
from tools.make_fixture import FIXTURES, make_fixture
from torchlsdem.runs.folder import FORMAT

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


def check_opens_and_extends(folder):
    saved = lsdem.load(folder)
    numbers = ["mean", "sd", "q2.5", "q97.5"]
    pd.testing.assert_frame_equal(saved.summary()[numbers], pd.read_csv(folder / "summary.csv")[numbers])
    assert saved.levels()["mean"].tolist() == pytest.approx(
        pd.read_csv(folder / "levels.csv")["mean"].tolist()
    )
    assert saved.records["effects"]["values"].shape == (2, 10, 4, 1)
    assert saved.subjects()["mean"].tolist() == pytest.approx(
        pd.read_csv(folder / "subjects.csv")["mean"].tolist()
    )
    paths = saved.paths().query("kind == 'factor'")
    assert paths["mean"].tolist() == pytest.approx(saved.records["paths"]["mean"][:, 0].tolist())
    assert saved.forecast(1.0, points=2)["mean"].notna().all()
    longer = lsdem.fit(
        saved.problem.model, saved.panel, out=folder, resume=True, draws=12, progress=False, report=False
    )
    assert longer.draws.shape[1] == 12 and (longer.draws[:, :10] == saved.draws).all()


def test_the_tool_writes_a_run_and_never_replaces_one(tmp_path):
    make_fixture(tmp_path)
    with pytest.raises(lsdem.InputError, match="already holds a run"):
        make_fixture(tmp_path)
    check_opens_and_extends(tmp_path)


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_every_format_still_opens_whatever_the_defaults_have_become(tmp_path, monkeypatch, number):
    change_default_rules(monkeypatch)
    fixture = FIXTURES / f"format-{number}"
    assert fixture.exists(), "Save a run of this format with tools/make_fixture.py."
    check_opens_and_extends(shutil.copytree(fixture, tmp_path / "run"))
