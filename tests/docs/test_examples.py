"""The manual's examples run."""

import re
import tomllib
from functools import partial
from pathlib import Path

import examples
import numpy as np
import pytest
import stand_ins
from torch.distributions import constraints

import torchlsdem as lsdem
from experiments.shared import cohort
from tests.support.fits import brief_new_subjects

ROOT = Path(__file__).parents[2]
BRIEF = {"resolutions": 1, "warmup": 4, "draws": 8, "chains": 2, "progress": False, "compile": False}
SHORT = BRIEF | {"draws": 16, "report": False}
pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    assert found, f"{page} has no {language} example"
    return found


@pytest.fixture
def readings(tmp_path, monkeypatch):
    """abpm.csv in the working directory: a small simulated cohort."""
    table, rng = cohort.simulate(8, "plain", clock=True).readings.iloc[::3], np.random.default_rng(0)
    table = table.assign(age=30 + table["id"] ** 1.3, sex=np.where(table["id"] % 2, "F", "M"))
    table = table.assign(
        coffee=rng.integers(2, size=len(table)), posture=rng.choice(["sit", "stand"], len(table))
    )
    monkeypatch.chdir(tmp_path)
    table.to_csv("abpm.csv", index=False)
    return lsdem.read("abpm.csv", id="id", time="time", indicators=["sbp", "dbp", "hr"])


def test_extending():
    names = {}
    for block in blocks("docs/extending.md", "python"):
        exec(block, names)
    assert {"Logistic", "LowestAcceptance"} <= set(names)


def test_the_python_api(readings, monkeypatch):
    monkeypatch.setattr(lsdem, "fit", partial(lsdem.fit, report=False, **BRIEF))
    names = {}
    for block in blocks("docs/python.md", "python"):
        exec(block, names)
    assert Path("age.png").exists()
    assert len(names["table"]) == len(readings.time)


def test_the_readme(readings, monkeypatch, capsys):
    monkeypatch.setattr(lsdem, "fit", partial(lsdem.fit, report=False, **BRIEF))
    exec(blocks("README.md", "python")[0], {})
    assert "night_level_sd" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize(
    "block", blocks("docs/models.md", "toml"), ids=lambda block: block.split("\n")[2][:20]
)
def test_models(block, method, readings):
    keys = BRIEF | {"scheme": "linearized"} if "velocity = []" in block else BRIEF  # a noiseless state
    fit = lsdem.fit(lsdem.Model(**tomllib.loads(block)["model"]), readings, method=method, **keys)
    assert np.isfinite(fit.draws).all()


@pytest.mark.parametrize("page", examples.PAGES)
def test_a_worked_example_runs_on_its_stand_in(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lsdem, "fit", lambda *given, fit=lsdem.fit, **keys: fit(*given, **keys | SHORT))
    monkeypatch.setattr(
        lsdem, "compare", lambda fits, compare=lsdem.compare, **_: compare(fits, draws=30, particles=4)
    )
    monkeypatch.setattr(lsdem, "train", partial(lsdem.train, steps=5))
    brief_new_subjects(monkeypatch)
    stand_ins.write(tmp_path, people=6)
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    fresh = examples.run(text)
    assert fresh.count("```text") == text.count("```text") and "```text\n\n" not in fresh
    assert set(re.findall(r"figures/(\S+png)", text)) == {path.name for path in tmp_path.glob("*.png")}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings], link


@pytest.mark.parametrize(
    ("exception", "model"),
    [
        ("`t`", lsdem.Model("ou", formulas={"level": "t"})),
        ("`hour`", lsdem.Model("ou", formulas={"level": "hour"})),
        ("bounded", lsdem.Model(type("Bounded", (lsdem.OU,), {"domain": constraints.greater_than(-9.0)}))),
    ],
)
def test_the_readme_says_which_linear_models_have_an_error_from_the_step(exception, model, readings):
    assert not lsdem.fit(model, readings, **BRIEF).exact
    assert exception in re.search("no error from the step[^.]*", (ROOT / "README.md").read_text("utf-8"))[0]
