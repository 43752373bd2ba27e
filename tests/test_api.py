"""What `fit` shows of itself, the second names of arguments, and a fit in ArviZ and in a notebook."""

import dataclasses
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support import problems
from tests.support.fits import quick_fit
from tools.make_fixture import FIXTURES
from torchlsdem.diagnostics.arviz_versions import arviz
from torchlsdem.sampling.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
MODEL = lsdem.Model("ou", formulas={"level": "dose"}, random=["level"])
BRIEF = {"warmup": 5, "draws": 12, "chains": 2}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(MODEL, problems.panel(), **BRIEF)


def test_fit_shows_and_explains_every_setting_with_its_default():
    parameters = inspect.signature(lsdem.fit).parameters
    for field in dataclasses.fields(Settings):
        assert repr(parameters[field.name].default) == repr(field.default)
    assert re.findall(r"^ {4}(\w+):", inspect.getdoc(lsdem.fit), re.M) == list(parameters)


def test_a_setting_given_at_its_default_is_not_one_left_out(tmp_path):
    quick_fit(MODEL, problems.panel(), out=tmp_path, **BRIEF)
    again = {"out": tmp_path, "resume": True, "progress": False, "report": False}
    assert len(lsdem.fit(MODEL, problems.panel(), **again).draws) == 2
    with pytest.raises(lsdem.InputError, match="`chains` is 4"):
        lsdem.fit(MODEL, problems.panel(), chains=4, **again)


def test_both_names_of_an_argument_give_the_same(fit):
    same = pd.testing.assert_frame_equal
    same(fit.paths(ids="a", probability=0.5), fit.paths(subjects="a", level=0.5))
    same(fit.forecast(1.0, ids="c", probability=0.5, points=2), fit.forecast(1.0, "c", level=0.5, points=2))
    same(fit.simulate(n_subjects=3), fit.simulate(3))
    same(fit.by_resolution(), fit.levels())
    same(fit.subject_estimates(), fit.subjects())
    assert set(fit.paths(ids="a")["id"]) == {"a"} and len(fit.plot_readings(ids="a").axes) == 1
    people = pd.DataFrame({"id": list("abcd"), "age": [1, 2, 3, 4]})
    assert (
        "age"
        in lsdem.read(problems.table(), subject_table=people, id="id", time="time", indicators="u").columns
    )
    for both in ({"ids": "a", "subjects": "a"}, {"probability": 0.5, "level": 0.6}):
        with pytest.raises(lsdem.InputError, match="two names"):
            fit.paths(**both)


def test_arviz_gets_the_draws_the_moves_and_the_readings(fit):
    data = fit.to_arviz()
    assert arviz.summary(data, "rate", round_to=9)["mean"].item() == pytest.approx(fit.summary()["mean"][0])
    rates = data["sample_stats"]["acceptance_rate"]
    assert rates.shape == (2, 12) and (data["sample_stats"]["step_size_population"] > 0).all()
    assert float(rates.mean()) == pytest.approx(fit.run["levels"][-1]["acceptance"]["whitened"])
    np.testing.assert_array_equal(data["observed_data"]["u"], fit.panel.values[:, 0])
    assert set(data["observed_data"]["id"].values) == set("abcd")


def test_a_run_that_recorded_no_trajectories_goes_to_arviz_too():
    data = lsdem.load(FIXTURES / "format-1").to_arviz()
    assert data["sample_stats"]["acceptance_rate"].isnull().all() and "rate" in data["posterior"]


def test_a_notebook_shows_the_substance_and_runs_no_markup(fit):
    assert "level_sd" in fit._repr_html_() and "has not converged" in fit._repr_html_()
    assert repr(MODEL) == "Model(dynamics=OU(), random=['level'], formulas={'level': 'dose'})"
    assert "rate (level − x) dt" in MODEL._repr_html_()
    marked = lsdem.read(problems.table().rename(columns={"u": "<b>"}), id="id", time="time", indicators="<b>")
    for shown in (marked, lsdem.Model("ou", factors={"x": ["<b>"]})):
        assert "&lt;b&gt;" in shown._repr_html_() and "<b>" not in shown._repr_html_()


def test_this_release_has_a_version_of_its_own():
    """Releases 1 and 2 both said 0.1.0, so a saved run could not tell which had written it."""
    assert tuple(map(int, lsdem.__version__.split(".")[:2])) >= (0, 3)
