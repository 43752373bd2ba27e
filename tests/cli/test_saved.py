"""The options of the commands that start from a saved run."""

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support.fits import quick_fit
from torchlsdem.cli.app import main

LAYOUT = {"id": "id", "time": "time", "indicators": ["y"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    people = {
        "id": list("abcdef"),
        "age": [30, 40, 50, 60, 45, 35],
        "arm": ["1", "placebo", "usual"] * 2,
        "smokes": ["yes", "no"] * 3,
    }
    frame = pd.DataFrame(people).merge(pd.DataFrame({"time": range(5)}), how="cross")
    data = lsdem.read(frame.assign(y=np.random.default_rng(0).normal(size=len(frame))), **LAYOUT)
    model = lsdem.Model("ou", formulas={"level": "scale(age) + arm + smokes"})
    out = tmp_path_factory.mktemp("run")
    return quick_fit(model, data, out=out, step=0.5, resolutions=2, chains=2, draws=[4, 6]).folder


def status(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    return stopped.value.code


@pytest.mark.parametrize(
    ("options", "subjects", "values"),
    [
        ("--subjects 9", 9, {"age": {30, 35, 40, 45, 50, 60}}),
        ("--covariate age=55 --covariate arm=usual", 6, {"age": {55}, "arm": {"usual"}}),
        ("--subjects 2 --covariate Arm=1 --covariate smokes=yes", 2, {"arm": {"1"}, "smokes": {1}}),
    ],
)
def test_a_new_cohort_has_the_subjects_and_covariates_asked_for(folder, tmp_path, options, subjects, values):
    file = tmp_path / "new.csv"
    assert status("simulate", folder, "--out", file, *options.split()) == 0
    assert len(lsdem.read(file, **LAYOUT).ids) == subjects
    cohort = pd.read_csv(file, dtype={"arm": str})
    assert {name: set(cohort[name]) for name in values} == values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--subjects 0", "1 or more"),
        ("--covariate age", "NAME=VALUE"),
        ("--covariate age=old", "needs numbers, not 'old'"),
        ("--covariate arm=other", "without the category"),
        ("--covariate height=2", "'height'"),
    ],
)
def test_a_wrong_cohort_is_refused_and_nothing_is_written(folder, tmp_path, capsys, options, message):
    assert status("simulate", folder, "--out", tmp_path / "new.csv", *options.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_prior_sensitivity_joins_the_report_and_leaves_the_draws_alone(folder):
    draws = (folder / "posterior.nc").read_bytes()
    assert status("report", folder, "--prior-sensitivity") == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Sensitivity to the priors" in page and "means_doubled" in page
    assert "This report is incomplete" not in page
    assert (folder / "posterior.nc").read_bytes() == draws
