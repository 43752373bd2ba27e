import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchlsdem as lsdem
from tests.support import kalman, linear, problems
from tests.support.fits import brief_new_subjects, case_fit, pinned_fit, quick_fit
from torchlsdem import InputError, InputWarning
from torchlsdem.model.families.student_t import _widening
from torchlsdem.posterior.checks import checks
from torchlsdem.posterior.compare import leave_one_out
from torchlsdem.posterior.prediction import drift, simulate
from torchlsdem.posterior.trajectories import forecast, paths

Z = stats.norm.ppf(0.975)


def column(fit, parameter, term=None):
    labels = fit.labels
    chosen = (labels["parameter"] == parameter) & (labels["term"] == term if term else True)
    return fit.draws[..., chosen.to_numpy()].reshape(-1, 1)


@pytest.fixture(scope="module")
def sleepers(tmp_path_factory):
    """Simulated, dated and standardized. The level is 60 higher by day, and the states follow it quickly."""
    time = pd.date_range("2024-03-01 09:00", periods=25, freq="h")
    frame = pd.concat(pd.DataFrame({"id": id, "time": time, "sex": id[0]}) for id in ("f1", "m1", "m2"))
    frame["wake"] = frame["time"].dt.hour.between(7, 22)
    frame["sbp"] = 100 + 60 * frame["wake"] + np.random.default_rng(0).normal(size=len(frame))
    fixed = {"day_rate": 2, "night_rate": 2, "day_power": 1, "night_power": 1, "night_level": -1.4}
    model = lsdem.Model(
        lsdem.DualOU("wake"),
        fixed=fixed | {"diffusion_var": 0.01, "noise_var": 0.01},
        formulas={"day_level": "sex"},
        priors={"day_level": {"Intercept": "Normal(0.7, 0.001)", "sex[T.m]": "Normal(1, 0.001)"}},
    )
    data = lsdem.read(frame, id="id", time="time", indicators="sbp")
    return quick_fit(model, data, out=tmp_path_factory.mktemp("runs") / "sleepers")


def test_drift_is_the_formula_at_each_draw():
    fit, x = case_fit("constrained"), np.array([-1.0, 0.3, 2.0])

    def by_hand(rate, level, power):
        return rate * np.sign(level - x) * np.abs(level - x) ** power

    rate = column(fit, "day_rate", "Intercept") + column(fit, "day_rate", "dose") * [0.1, 0.2, 0.3]
    level = column(fit, "day_level", "Intercept") + column(fit, "day_level", "effort") * 0.5
    by_day = drift(fit, x[:, None], covariates={"dose": [0.1, 0.2, 0.3], "effort": 0.5})
    np.testing.assert_allclose(by_day[..., 0], by_hand(rate, level, column(fit, "day_power")))
    night = (column(fit, f"night_{name}") for name in ("rate", "level", "power"))
    np.testing.assert_allclose(drift(fit, x, covariates={"awake": 0})[..., 0], by_hand(*night))


def test_drift_follows_the_time():
    found = drift(case_fit("coupled"), torch.tensor([[1.0, 2.0]] * 2), t=[0, 0.5])
    np.testing.assert_allclose(found[0, :, 1], np.cos([0, 1.5]) - 1)


def test_drift_warns_of_covariates_that_take_a_rate_below_zero():
    with pytest.warns(InputWarning, match="day_rate"):
        drift(case_fit("constrained"), [0.0], covariates={"dose": [1e3]})


@pytest.mark.parametrize("scheme", problems.SCHEMES)
@pytest.mark.parametrize("name", ["one_factor", "random_effects"])
def test_paths_and_forecasts_match_the_kalman_smoother(name, scheme):
    fit, model = pinned_fit(name, scheme)
    nodes = kalman.subjects_of(linear.readings(), "uv", fit.settings.step or fit.panel.median_gap / 4)[2]
    mean, covariance, _ = (part[0] for part in kalman.smooth(model, [nodes + [(linear.STEP, [])] * 3]))
    table = pd.concat([paths(fit, "s2"), forecast(fit, 3 * linear.STEP, "s2", points=3)])
    loading = model.loading[0, 1]
    expected = {
        "factor": (mean[:, 0], covariance[:, 0, 0]),
        "v": (model.intercept[0, 1] + mean @ loading, loading @ covariance @ loading + model.noise_var[0, 1]),
    }
    for quantity, (centre, variance) in expected.items():
        rows, sd = table[table["name"] == quantity], np.sqrt(variance)
        # 400 independent chains. A 95% band's width is known to within 0.96 / √n of itself.
        assert (np.abs(rows["mean"] - centre) < 4 * sd / 20).all()
        np.testing.assert_allclose((rows["high"] - rows["low"]) / (2 * Z), sd, rtol=4 * 0.96 / 20)


@pytest.mark.parametrize("df", [1.0, 3.0, 30.0])
def test_student_bands_hold_their_probability(df):
    rng, share = np.random.default_rng(0), np.array([0.0, 0.5, 1.0])
    half = Z * _widening(share, np.full(3, df), 0.95)
    draws = np.sqrt(1 - share) * rng.normal(size=(10**5, 1)) + np.sqrt(share) * rng.standard_t(df, (10**5, 1))
    np.testing.assert_allclose((np.abs(draws) < half).mean(0), 0.95, atol=4 * np.sqrt(0.05 * 0.95 / 10**5))


def test_paths_pass_through_exact_readings():
    fit = case_fit("exact")
    rows = paths(fit, "a", problems.DISTINCT["a"]).query("kind == 'indicator'")
    for end in ("low", "mean", "high"):
        np.testing.assert_allclose(rows[end], fit.panel.values[:3, 0], rtol=1e-6)


@pytest.mark.parametrize("name", ["coupled", "partly_exact", "effects", "student", "network", "nights"])
@pytest.mark.filterwarnings("ignore:Up to .* forecast paths")
def test_every_kind_of_model_gives_every_result(name, monkeypatch):
    brief_new_subjects(monkeypatch)
    fit = case_fit(name)
    q = len(fit.problem.factors)
    assert drift(fit, np.ones((3, q))).isfinite().all()
    for table in (paths(fit), forecast(fit, 2.0, points=2)):
        assert ((table["low"] <= table["mean"]) & (table["mean"] <= table["high"])).all()
    cohort = simulate(fit, 6)
    assert len(lsdem.read(cohort, id="id", time="time", indicators=["u", "v"]).ids) == 6
    assert np.isfinite(checks(fit, cohorts=40)["p_value"]).all()
    assert np.isfinite(leave_one_out(fit)["elpd"]).all()


def test_times_may_be_dates_or_model_time(sleepers):
    by_date = paths(sleepers, "m1", ["2024-03-01 10:20", "2024-03-02 12:00"])
    pd.testing.assert_frame_equal(by_date, paths(sleepers, "m1", [4 / 3, 27]))
    assert by_date["time"].iloc[0] == pd.Timestamp("2024-03-01 10:20")
    with pytest.warns(InputWarning, match="before the first row of subject 'm1'"):
        assert paths(sleepers, "m1", [-1, 1])["mean"].isna().tolist() == [True, True, False, False]


def test_a_forecast_repeats_the_night_unless_told_otherwise(sleepers):
    def states(**options):
        table = forecast(sleepers, "48h", ["m1", "f1"], points=8, **options).query("kind == 'factor'")
        return table.set_index(["id", table["time"].dt.hour])["mean"].sort_index()

    usual = states()
    np.testing.assert_allclose(usual["f1", 3], -1.4, atol=0.02)
    np.testing.assert_allclose([usual["f1", 15], usual["m1", 15]], [[0.7] * 2, [1.7] * 2], atol=0.02)
    changed = states(covariates={"wake": [0, 1], "sex": "m"})
    np.testing.assert_allclose([changed["m1"], changed["f1"]], [[-1.4] * 8, [1.7] * 8], atol=0.02)


def test_new_subjects_follow_their_covariates_in_the_datas_units(sleepers):
    cohort = simulate(sleepers, covariates={"sex": ["m", "f", "f", "m"]})
    evening = cohort[cohort["time"] == "2024-03-01 20:00:00"]
    sbp = pd.Series(sleepers.panel.values[:, 0])
    expected = sbp.mean() + sbp.std() * np.array([1.7, 0.7, 0.7, 1.7])
    np.testing.assert_allclose(evening["sbp"], expected, atol=4 * 0.115 * sbp.std())
    assert evening["id"].tolist() == ["new1", "new2", "new3", "new4"]


@pytest.mark.parametrize(
    ("scheme", "kept", "variance"), [("linearized", 0.2231, 0.3167), ("euler", -0.5, 1.0)]
)
def test_simulation_takes_the_steps_of_its_scheme(scheme, kept, variance):
    """Over one long step, with a rate of 1.5: e^−1.5 and (1 − e^−3) / 3, against Euler's 1 − 1.5 and 1."""
    fixed = {"rate": 1.5, "level": 0, "diffusion_var": 1, "noise_var": 1e-8, "initial_var": 1e-8}
    model, count = lsdem.Model("ou", fixed=fixed, priors={"initial_mean": "Normal(2, 1e-4)"}), 4000
    design = problems.panel(problems.table({k: [0.0, 1.0] for k in range(count)}), "u")
    fit = quick_fit(model, design, scheme=scheme, step=1.0, chains=1, warmup=0, draws=1)
    for table in (lsdem.simulate(model, design, {"initial_mean": 2}, scheme=scheme, step=1.0), simulate(fit)):
        ends = table.query("time == 1")["u"]
        assert ends.mean() == pytest.approx(2 * kept, abs=4 * np.sqrt(variance / count))
        assert ends.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / count))


def test_a_cohort_keeps_the_design():
    fit = case_fit("constrained")
    again = problems.panel(simulate(fit))
    assert again.ids == fit.panel.ids and (again.time == fit.panel.time).all()
    assert np.isnan(again.values).sum() == np.isnan(fit.panel.values).sum() > 0


def test_a_reloaded_run_and_a_seed_give_the_same_answers(sleepers):
    loaded = lsdem.load(sleepers.folder)
    assert torch.equal(drift(loaded, [0.0]), drift(sleepers, [0.0]))
    for result in (paths, simulate, checks, leave_one_out, lambda fit: forecast(fit, "1h", points=1)):
        pd.testing.assert_frame_equal(result(loaded), result(sleepers))
    assert not simulate(loaded, seed=1).equals(simulate(loaded))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: drift(fit, np.ones((2, 3))), r"must be \[n, 1\]"),
        (lambda fit: drift(fit, [np.nan]), "not finite"),
        (lambda fit: drift(fit, [0], t=[1, 2]), "`t` is model time"),
        (lambda fit: drift(fit, [0], covariates={"sexx": "m"}), "Did you mean 'sex'"),
        (lambda fit: drift(fit, [0], covariates={"sex": "x"}), "without the category"),
        (lambda fit: drift(fit, [0], covariates={"wake": 2}), "1 by day"),
        (lambda fit: paths(fit, "m3"), "Unknown subject 'm3'"),
        (lambda fit: paths(fit, fit.panel.ids[:1] * 2), "no id twice"),
        (lambda fit: paths(fit, times=["noon"]), "`times` must be"),
        (lambda fit: paths(fit, level=95), "`level`"),
        (lambda fit: forecast(fit, -1), "horizon"),
        (lambda fit: simulate(fit, 3, {"sex": ["m", "f"]}), "has 2 values"),
        (lambda fit: simulate(fit, 0), "`subjects`"),
        (lambda fit: simulate(fit, seed=-1), "`seed`"),
        (
            lambda fit: simulate(case_fit("constrained"), covariates={"dose": [1e3, -1e3]}),
            "outside its range",
        ),
    ],
)
def test_mistakes_are_explained(sleepers, call, message):
    with pytest.raises(InputError, match=message):
        call(sleepers)


def test_a_forecast_says_when_paths_run_away():
    model = lsdem.Model("ou", fixed={"rate": 100, "diffusion_var": 1})
    fit = quick_fit(
        model, problems.panel(problems.table({"a": [0.0, 0.01, 0.02]}), "u"), step=1.0, scheme="euler"
    )
    with pytest.warns(InputWarning, match="100% of a subject's forecast paths overflowed"):
        assert forecast(fit, 20, points=1)["mean"].isna().all()
