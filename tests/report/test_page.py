import os
import shutil
from pathlib import Path

import pandas as pd
import pyro.distributions as dist
import pytest

import torchlsdem as lsdem
from tests.support import dipping
from tests.support.dipping import IDS, PRESSURE, PULSE
from torchlsdem import api
from torchlsdem.cli.app import main
from torchlsdem.paths import grid
from torchlsdem.posterior import trajectories
from torchlsdem.report import contents, page, trust
from torchlsdem.runs.job import Job

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")

BRIEF = {"warmup": 2, "draws": 4}
LONGER = {"chains": 8}  # enough draws to compare
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


class Spring(lsdem.Dynamics):
    stiffness = lsdem.Parameter(dist.LogNormal(0.0, 0.3))

    def drift(self, x, p, inputs):
        return p.stiffness * (115 - x)

    def diffusion(self, x, p, inputs):
        return 20.0


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A user's class, fitted with a report."""
    return dipping.fit(
        lsdem.Model(Spring()), out=tmp_path_factory.mktemp("runs") / "spring", report=True, **LONGER
    )


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    return stopped.value.code, *capsys.readouterr()


def test_the_report_opens_in_a_browser_offline_with_names_as_plain_text(tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    file = dipping.dual_fit().report(tmp_path)
    with api.sync_playwright() as playwright:
        tab, requests, errors = (
            playwright.chromium.launch(executable_path=browser, args=FLAGS).new_page(),
            [],
            [],
        )
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.goto(file.as_uri())
        text, headings = tab.text_content("body"), tab.locator("h2").all_inner_texts()
        widths = tab.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert tab.locator("script, b").count() == 0
        assert tab.inner_text("#verdict").startswith("Do not rely on these results yet")
    assert headings[:2] == ["Findings", "Can they be trusted?"]
    assert len(widths) == 11 and all(widths)
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()] and errors == []
    assert all(name in text for name in (*IDS, PRESSURE, PULSE)) and "incomplete" not in text


def test_fit_writes_the_report_and_tables_that_a_spreadsheet_does_not_run(saved):
    text = (saved.folder / "report.html").read_text(encoding="utf-8")
    assert "Drift of the average subject" in text and "incomplete" not in text
    assert "'=1+1" in set(pd.read_csv(saved.folder / "subjects.csv")["id"])
    assert not (saved.folder / "equilibria.csv").exists()


@pytest.mark.parametrize(
    "model",
    [
        lsdem.Model("ou", factors={"a": [PRESSURE], "b": [PULSE]}, formulas={"level": "age"}),
        lsdem.Model({"name": "neural", "hidden": 2, "covariates": ["age"]}),
        lsdem.Model(lsdem.DualOU(daytime="estimated"), fixed={"day_power": 1, "night_power": 1}),
    ],
    ids=["two factors", "neural", "estimated nights"],
)
def test_no_part_fails_for_other_models(model, monkeypatch):
    monkeypatch.setattr(page, "to_svg", lambda figure: b"<svg/>")  # rendering is most of the cost
    built = contents.build(dipping.fit(model, **BRIEF))
    assert built.omissions == [] and built.findings and built.items[page.DYNAMICS]
    assert ">nan" not in built.html()


def test_a_night_that_nobody_recorded_is_not_passed_off_as_a_finding(monkeypatch):
    monkeypatch.setattr(page.Page, "figure", lambda *_: None)
    frame = dipping.readings().assign(wake=1)
    data = lsdem.read(frame, id="id", time="time", indicators=[PRESSURE, PULSE])
    fit = lsdem.fit(lsdem.Model(lsdem.DualOU(daytime="wake")), data, resolutions=1, **dipping.KEYS | BRIEF)
    assert "There are no night readings" in [point.heading for point in contents.build(fit).trust]


def test_a_failing_table_or_report_does_not_fail_the_fit(tmp_path, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError("broken")

    monkeypatch.setattr(contents, "build", fail)
    monkeypatch.setitem(api.FINDINGS, "subjects.csv", fail)
    with pytest.warns(lsdem.InputWarning) as caught:
        fit = dipping.fit(lsdem.Model("ou"), out=tmp_path, report=True, **BRIEF)
    failures = [str(each.message).split()[0] for each in caught if "broken" in str(each.message)]
    assert failures == ["subjects.csv", "report.html"]
    pd.testing.assert_frame_equal(lsdem.load(tmp_path).equilibria(), fit.equilibria())
    assert (tmp_path / "equilibria.csv").exists()


def test_extending_a_run_leaves_no_report_of_the_shorter_one(saved, tmp_path):
    folder = shutil.copytree(saved.folder, tmp_path / "run")
    dipping.fit(lsdem.Model(Spring()), out=folder, resume=True, draws=16, **LONGER, report=False)
    assert not (folder / "report.html").exists() and (folder / "subjects.csv").exists()


def test_commands_on_a_saved_run_with_and_without_the_users_class(saved, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(page, "to_svg", lambda figure: b"<svg/>")
    monkeypatch.chdir(Path(__file__).parents[2])
    folder, own = (
        shutil.copytree(saved.folder, tmp_path / "run"),
        ("--dynamics", "tests.report.test_page:Spring"),
    )
    before = (folder / "subjects.csv").read_bytes()
    status, _, errors = command(capsys, "report", folder)
    assert status == 0 and "--dynamics module:Spring" in errors
    assert "This report is incomplete" in (folder / "report.html").read_text(encoding="utf-8")
    assert (folder / "subjects.csv").read_bytes() == before

    linear = dipping.fit(lsdem.Model("ou"), out=tmp_path / "linear", **LONGER).folder
    os.remove(folder / "subjects.csv")
    assert command(capsys, "report", folder, "--against", linear, *own)[0] == 0
    text = (folder / "report.html").read_text(encoding="utf-8")
    assert "predicts a new subject best" in text and "incomplete" not in text
    assert (folder / "subjects.csv").read_bytes() == before
    status, printed, _ = command(capsys, "compare", folder, linear, *own)
    assert status == 0 and {line.split()[0] for line in printed.splitlines()[1:3]} == {"run", "linear"}

    simulate = ("simulate", folder, "--out", tmp_path / "new.csv")
    assert command(capsys, *simulate)[0] == 2
    assert command(capsys, *simulate, *own)[0] == 0
    again = lsdem.read(tmp_path / "new.csv", id="id", time="time", indicators=[PRESSURE, PULSE])
    assert again.values.shape == saved.panel.values.shape
    status, _, errors = command(capsys, *simulate, *own)
    assert status == 2 and "--overwrite" in errors


def test_the_banner_follows_the_worst_point_and_sensitivity_is_judged_beyond_its_noise():
    table = pd.DataFrame({"parameter": ["a", "b"], "index": "", "term": "", "largest_shift": [-0.9, 0.9]})
    moved, calm, noisy = (trust.robustness(table.assign(shift_mcse=[e, 0.22])) for e in (0.1, 0.22, 0.3))
    assert "too short" in noisy.text and noisy.state == "caution"
    assert "moved a by" in moved.text
    assert [trust.overall(points).state for points in ([calm], [calm, moved])] == ["good", "caution"]


def test_a_run_too_large_for_one_process_keeps_all_but_its_checks(tmp_path, monkeypatch):
    """Each of several ranks is within the limit, which the whole panel meets only once sampling is over."""
    sample, before = Job.sample, {}

    def sample_in_shards(*arguments, **keys):
        core = sample(*arguments, **keys)
        before["paths"] = trajectories.paths(core)
        monkeypatch.setattr(grid, "MAX_STEPS", core.run["levels"][-1]["steps"] - 1)
        return core

    monkeypatch.setattr(Job, "sample", sample_in_shards)
    with pytest.warns(lsdem.InputWarning) as caught:
        dipping.fit(lsdem.Model("ou"), out=tmp_path, report=True, resolutions=2, **BRIEF | LONGER)
    checks, residuals = [str(each.message) for each in caught if "incomplete" in str(each.message)]
    assert "the checks of the model" in checks and "limit for one process" in checks
    assert "the residuals" in residuals
    assert {"summary.csv", "subjects.csv", "equilibria.csv", "report.html"} <= set(os.listdir(tmp_path))

    fit = lsdem.load(tmp_path)
    pd.testing.assert_frame_equal(fit.paths(), before["paths"])
    assert fit.simulate(1)["id"].nunique() == 1
    for whole_cohort in (fit.checks, fit.leave_one_out, fit.simulate):
        with pytest.raises(lsdem.InputError, match="limit for one process"):
            whole_cohort()
