"""The tables of findings against arithmetic done here on the same draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import torchlsdem as lsdem
from tests.support import dipping
from tests.support.dipping import AGES, IDS, PRESSURE, PULSE
from torchlsdem.posterior import findings

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


@pytest.fixture(scope="module")
def fit():
    return dipping.dual_fit()


def draws(fit, parameter, term="Intercept", index=""):
    (column,) = np.flatnonzero(
        (fit.labels[["parameter", "index", "term"]] == [parameter, index, term]).all(axis=1)
    )
    return fit.draws[..., column].ravel()


def row(table, **keys):
    (found,) = table[(table[list(keys)] == list(keys.values())).all(axis=1)].to_dict("records")
    return found


def day_level(fit, age, share_of_a):
    slopes = age * draws(fit, "day_level", "age") + share_of_a * draws(fit, "day_level", "group[T._a]")
    return draws(fit, "day_level") + slopes


def in_units(state, name=PRESSURE):
    values = dipping.readings()[name]
    return values.mean() + values.std() * state


def test_equilibria_vary_one_covariate_and_come_in_each_indicators_units(fit):
    table = fit.equilibria()
    oldest = row(table, period="day", indicator=PRESSURE, covariate="age", setting="maximum")
    expected = in_units(day_level(fit, 80, 0.5))
    assert oldest["value"] == "80"
    assert [oldest["mean"], oldest["q97.5"]] == pytest.approx([expected.mean(), np.quantile(expected, 0.975)])
    state = day_level(fit, AGES.mean(), 1)
    pulse = draws(fit, "intercept", "", PULSE) + draws(fit, "loading", "", PULSE) * state
    assert row(table, indicator=PULSE, value="_a")["mean"] == pytest.approx(in_units(pulse, PULSE).mean())
    assert set(table.loc[table["period"] == "night", "setting"]) == {"average"}


def test_a_subjects_values_and_dip_hold_its_covariates_and_its_random_effect(fit):
    effect = fit.records["effects"]["values"][:, :, fit.panel.ids.index(IDS[0]), 0].ravel()
    night = draws(fit, "night_level") + effect
    rate = np.exp(draws(fit, "night_rate") + draws(fit, "night_rate", "scale(age)") * -25 / AGES.std(ddof=1))
    dip = 100 * (1 - in_units(night) / in_units(day_level(fit, 30, 1)))
    table = fit.subjects()
    for name, values in {
        "night_level": night,
        "night_level_random_effect": effect,
        "night_rate": rate,
    }.items():
        found = row(table, id=IDS[0], parameter=name)
        assert [found["mean"], found["q2.5"]] == pytest.approx([values.mean(), np.quantile(values, 0.025)])
    found = row(table, id=IDS[0], parameter="dip_percent", index=PRESSURE)
    assert [found["mean"], found["p_under_10"]] == pytest.approx([dip.mean(), np.mean(dip < 10)])

    asleep, awake = dipping.readings().query("age == 30").groupby("wake")[PRESSURE].mean()
    assert row(fit.dips(), id=IDS[0], indicator=PRESSURE)["observed"] == pytest.approx(
        100 * (1 - asleep / awake)
    )
    sleepless = row(fit.dips(), id="f", indicator=PRESSURE)
    assert sleepless["night_readings"] == 0 and np.isnan(sleepless["observed"])


@pytest.mark.parametrize("power", [0.4, 1.0, 1 + 1e-12, 2.5])
def test_the_half_life_halves_the_distance(power):
    time = float(findings.half_life(np.array(3.0), np.array(power), 1.7))
    solved = solve_ivp(lambda _, d: -3.0 * d**power, (0, time), [1.7], rtol=1e-9, atol=1e-12)
    assert solved.y[0, -1] == pytest.approx(1.7 / 2)


def test_half_lives_are_in_hours_from_a_distance_in_the_readings_units(fit):
    distance = 20 / dipping.readings()[PRESSURE].std()
    hours = 12 * findings.half_life(draws(fit, "day_rate"), draws(fit, "day_power"), distance)
    day = row(fit.half_lives(20), period="day")
    assert (day["unit"], day["distance"], day["indicator"]) == ("hours", 20, PRESSURE)
    assert day["median"] == pytest.approx(np.quantile(hours, 0.5, method="nearest"))
    assert row(fit.powers(), parameter="day_power")["p_above_1"] == np.mean(draws(fit, "day_power") > 1)
    with pytest.raises(lsdem.InputError, match="distance"):
        fit.half_lives(-1)


def test_coupled_factors_have_a_half_life_for_each_eigenvalue_and_no_dip():
    model = lsdem.Model("ou", factors={"a": [PRESSURE], "b": [PULSE]}, fixed={"rate": [[3, 1], [1, 3]]})
    linear = dipping.fit(model, warmup=2, draws=4)
    assert linear.half_lives()["median"].tolist() == pytest.approx(12 * np.log(2) / np.array([2, 4]))
    assert linear.dips() is None and linear.powers() is None


def test_marks_follow_the_false_discovery_rate(fit, monkeypatch):
    table = fit.summary()
    effects = table["bh_q"].notna()
    table.loc[effects, "bh_q"] = [0.05, 0.10, 0.11]
    monkeypatch.setattr(findings, "summary_of", lambda _: table)
    marks = fit.coefficients().set_index("term")["mark"]
    assert marks.drop("Intercept").tolist() == ["**", "*", ""] and set(marks["Intercept"]) == {""}


def test_a_percentage_needs_a_true_zero():
    frame = dipping.readings()
    frame[PRESSURE] -= 110
    data = lsdem.read(frame, id="id", time="time", indicators=[PRESSURE, PULSE])
    keys = dipping.KEYS | {"resolutions": 1, "warmup": 2, "draws": 4}
    dips = lsdem.fit(lsdem.Model(lsdem.DualOU(daytime="wake")), data, **keys).dips()
    pd.testing.assert_series_equal(dips["indicator"], pd.Series([PULSE] * 6, name="indicator"))
