"""Data that a fit could take for something else: zones, visits, missed baselines and categories."""

import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support.fits import quick_fit
from torchlsdem.cli.app import main
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.binding import bind

pytestmark = pytest.mark.filterwarnings("error::torchlsdem.errors.InputWarning")

KEYS = {"id": "id", "time": "time", "indicators": ["y"]}
SPRING = pd.date_range("2024-03-30 21:00", periods=8, freq="2h", tz="Europe/Berlin")


def cohort(times=range(6), subjects=6):
    table = pd.DataFrame({"id": np.repeat(range(subjects), len(times)), "time": list(times) * subjects})
    return table.assign(y=np.random.default_rng(0).normal(size=len(table)))


def terms(table, formula):
    problem = bind(lsdem.Model("ou", formulas={"level": formula}), lsdem.read(table, **KEYS))
    return list(problem.parameters["level"].terms[1:])


@pytest.mark.parametrize(
    ("times", "zone"),
    [(SPRING, None), (SPRING.strftime("%Y-%m-%d %H:%M"), "Europe/Berlin"), (SPRING.astype(str), None)],
)
def test_paths_and_forecasts_follow_the_clocks(times, zone):
    fit = quick_fit(lsdem.Model("ou"), lsdem.read(cohort(times, 2), **KEYS, time_zone=zone))
    local = SPRING.tz_localize(None)
    for spelling in (local, SPRING, SPRING.tz_convert("UTC"), SPRING.tz_convert("Asia/Tokyo").astype(str)):
        found = fit.paths("0", times=list(spelling)).query("kind == 'factor'")
        assert found["t"].tolist() == list(range(0, 16, 2)) and found["time"].tolist() == list(local)
    assert fit.forecast("1h", "0", points=1)["time"][0] == local[-1] + pd.Timedelta("1h")


def test_a_named_zone_holds_after_the_last_row():
    panel = lsdem.read(cohort(SPRING[:2], 1), **KEYS)
    assert panel.data_time(np.array([0]), np.array([14.0]))[0] == SPRING[-1].tz_localize(None)
    with pytest.warns(InputWarning, match="twice or never"):
        assert panel.model_time(np.array([0]), np.array(["2024-03-31 02:30"])) == 5.5
    with pytest.warns(InputWarning, match="no time zone"):
        lsdem.read(cohort(SPRING.tz_localize(None)), **KEYS).model_time(np.array([0]), np.array(SPRING))


@pytest.mark.parametrize(("name", "shuffled", "shift"), [("visit", True, 0), ("part", False, 0.3)])
def test_visits_whose_time_starts_again_are_noticed(name, shuffled, shift):
    table = pd.concat([cohort(np.arange(6) + shift * n).assign(**{name: n}) for n in (1, 2)])
    table = table.sample(frac=1, random_state=0) if shuffled else table
    with pytest.warns(InputWarning, match=f'starts again .* id = \\["id", "{name}"\\]'):
        panel = lsdem.read(table, **KEYS)
    assert "starts again" in quick_fit(lsdem.Model("ou"), panel).warnings[0]
    assert len(lsdem.read(table, **KEYS | {"id": ["id", name]}).ids) == 12


def test_restarts_that_no_column_explains_and_order_that_is_harmless():
    with pytest.warns(InputWarning, match="starts again"):
        lsdem.read(pd.concat([cohort(), cohort()]), **KEYS)
    table = cohort().assign(visit=lambda t: t.time // 3, awake=lambda t: t.time % 2)
    for rows in (
        table[::-1],
        table.sort_values("visit", ascending=False, kind="stable"),
        table.sample(frac=1),
    ):
        assert len(lsdem.read(rows, **KEYS).time) == 36


def test_a_study_with_one_time_for_each_subject_is_read_but_not_fitted():
    panel = lsdem.read(cohort([3]), **KEYS)
    with pytest.raises(InputError, match="No subject has readings at two times.*`wide`"):
        quick_fit(lsdem.Model("ou"), panel)


class Trending(lsdem.OU):
    def drift(self, x, p, inputs):
        return super().drift(x, p, inputs) + inputs.t


@pytest.mark.parametrize("has_rows", [True, False])
def test_a_missed_baseline_is_announced_if_the_model_uses_t(has_rows):
    table = cohort()
    table.loc[:3, "y"] = np.nan
    panel = lsdem.read(table if has_rows else table.dropna(), **KEYS)
    for model in (lsdem.Model("ou", formulas={"level": "t"}), lsdem.Model(Trending())):
        with pytest.warns(InputWarning, match="subject '0' missed.*time_origin"):
            bind(model, panel)
    bind(lsdem.Model("ou"), panel)


@pytest.mark.parametrize(("origin", "t"), [("first_row", 4), ("zero", 6)])
def test_time_origin_places_t(origin, t):
    table = cohort(range(2, 8))
    table.loc[:3, "y"] = np.nan
    model, panel = lsdem.Model("ou", formulas={"level": "t"}), lsdem.read(table, **KEYS, time_origin=origin)
    assert bind(model, panel).rows["t"][:3].tolist() == [t, t + 1, t - 4]
    fit = quick_fit(model, panel)
    assert set(fit.paths(["0", "1"], times=[6])["t"]) == {t}
    assert set(fit.forecast(1, ["0", "1"], points=1)["t"]) == {t + 2}
    with pytest.raises(InputError, match="holds dates"):
        lsdem.read(cohort(SPRING), **KEYS, time_origin="zero")


def test_categories_keep_their_type_and_order():
    table = cohort()
    table["site"] = pd.Categorical(table.id // 2 + 1)
    table["arm"] = pd.Categorical.from_codes(table.id % 3 + 1, ["unused", "placebo", "low", "high"])
    assert terms(table, "site + arm") == ["site[T.2]", "site[T.3]", "arm[T.low]", "arm[T.high]"]
    assert terms(table, "C(arm, 'low')") == ["C(arm, 'low')[T.placebo]", "C(arm, 'low')[T.high]"]
    assert terms(table, "scale(site)") == ["scale(site)"]
    fit = quick_fit(lsdem.Model("ou", formulas={"level": "site + arm"}), lsdem.read(table, **KEYS))
    assert terms(fit.simulate(), "arm") == ["arm[T.low]", "arm[T.high]"]
    assert set(fit.simulate(2, {"site": 3, "arm": "high"})["site"]) == {3}
    with pytest.raises(InputError, match="without the category"):
        fit.simulate(2, {"site": 4})


def test_ordered_words_are_an_indicators_ranks():
    words = ["never", "low", "often", "always"]
    table = cohort(range(3), 1).assign(y=pd.Categorical(["always", "never", "low"], words, ordered=True))
    panel = lsdem.read(table, **KEYS)
    assert panel.values[:, 0].tolist() == [4, 1, 2] and panel.categories == {"y": tuple(words)}
    with pytest.raises(InputError, match="'always' is not a number"):
        lsdem.read(table.assign(y=table.y.cat.as_unordered()), **KEYS)


def test_a_study_file_survives_a_console_with_another_code_page(tmp_path, capsys):
    cohort().rename(columns={"y": "Stimmung ø 😀"}).to_csv(tmp_path / "größe.csv", index=False)
    with pytest.raises(SystemExit), warnings.catch_warnings(action="ignore"):
        main(["init", str(tmp_path / "größe.csv")])
    # A stand-in for Windows PowerShell, which decodes a program's output by the console's code page.
    data = tomllib.loads(capsys.readouterr().out.encode().decode("cp437"))["data"]
    assert data["indicators"] == ["Stimmung ø 😀"] and data["file"].endswith("größe.csv")
