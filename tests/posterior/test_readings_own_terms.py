"""Lagged effects, residuals, and all that a fit offers, for each kind of reading."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import torchlsdem as lsdem
from tests.support import problems
from tests.support.fits import case_fit, quick_fit
from torchlsdem.posterior.residuals import autocorrelation
from torchlsdem.report import contents, trust, words

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


def test_lagged_effects_go_from_a_column_of_the_rate_to_a_row():
    rate, noise = np.array([[1.0, 0.5], [-0.3, 0.8]]), np.array([[0.5, 0.2], [0.2, 2.0]])
    model = lsdem.Model("ou", factors={"f": ["u"], "g": ["v"]}, fixed={"rate": rate, "diffusion_var": noise})
    fit, stationary = quick_fit(model, problems.panel()), linalg.solve_continuous_lyapunov(rate, noise)
    table = fit.lagged_effects([0, 0.7]).set_index(["lag", "from", "to"])
    effect, row = linalg.expm(-0.7 * rate)[0, 1], table.loc[0.7, "g", "f"]
    assert effect < 0 and row["mean"] == pytest.approx(effect)
    assert row["standardized_mean"] == pytest.approx(effect * np.sqrt(stationary[1, 1] / stationary[0, 0]))
    assert table.loc[0.0, "mean"].tolist() == [1, 0, 0, 1]
    np.testing.assert_allclose(fit.stationary_covariance()["mean"], stationary.ravel())
    text = words.leads(fit.lagged_effects(), 1.0, "hours").text
    assert "more g now goes with less f later" in text and "more f now goes with more g later" in text
    assert len(fit.plot_lagged_effects().axes) == 4 and case_fit("coupled").lagged_effects() is None


def test_residuals_are_white_under_the_true_model_and_not_under_another():
    subject, time = np.indices((150, 30)).reshape(2, -1)
    plan = pd.DataFrame({"id": subject, "time": time, "u": 1 + time % 4, "v": time % 2, "w": time, "z": time})
    family = {"u": "ordinal", "v": "binary", "w": "poisson"}
    truth = {
        "rate": 0.3,
        "diffusion_var": 0.6,
        "threshold": {"u,2": 0.8, "u,3": 2},
        "noise_var": 1,
        "intercept": {"v": -0.5, "w": 0.5, "z": 0},
    }
    truth |= {"loading": {"v": 1, "w": 0.6, "z": 0.5}, "level_sd": 0.7}

    def model(**changes):
        return lsdem.Model(
            "ou",
            initial="stationary",
            family=family,
            random=["level"],
            fixed=truth | changes,
            priors={"level": "Normal(0.2, 1e-3)"},
        )

    data = problems.panel(lsdem.simulate(model(), problems.panel(plan, "uvwz")), "uvwz")
    table = quick_fit(model(), data).residuals()
    by_indicator = table.groupby("indicator")["residual"]
    assert (by_indicator.mean().abs() < 4 / 4500**0.5).all() and ((by_indicator.std() - 1).abs() < 0.06).all()
    assert trust.whiteness(autocorrelation(table, 1.0)).state == "good"
    too_fast = quick_fit(model(rate=3, diffusion_var=6), data).residuals()
    assert trust.whiteness(autocorrelation(too_fast, 1.0)).state == "caution"


@pytest.mark.parametrize("name", ["discrete", "censored", "dosed"])
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_run_resumes_opens_predicts_and_reports(name, method, tmp_path):
    (model, data), settings = problems.CASES[name].build(), {"method": method, "chains": 8}
    whole = quick_fit(model, data, **settings)
    quick_fit(model, data, out=tmp_path, draws=2, **settings)
    quick_fit(model, data, out=tmp_path, resume=True, **settings)
    fit = lsdem.load(tmp_path)
    np.testing.assert_array_equal(fit.draws, whole.draws)
    assert lsdem.compare([fit, whole])["elpd"].nunique() == 1
    assert not contents.build(fit).omissions


def test_predictions_of_categories_are_probabilities():
    fit = case_fit("discrete")
    for table in (fit.paths(), fit.forecast(1.0, points=3)):
        u, v, z = (table[table["name"] == name] for name in "uvz")
        shares = u[["p_1", "p_2", "p_3", "p_4"]].to_numpy()
        np.testing.assert_allclose([shares.sum(1), shares @ [1, 2, 3, 4]], [np.ones(len(u)), u["mean"]])
        np.testing.assert_allclose(v["mean"], v["p_1"])
        assert v[["low", "high"]].isin([0, 1]).all(axis=None) and v["p_2"].isna().all()
        assert (z[["low", "high"]] % 1 == 0).all(axis=None) and (z["low"] >= 0).all()
    assert {"share of 3", "share of 0"} < set(fit.checks()["check"])
    assert set(fit.simulate(50)["u"]) <= {1, 2, 3, 4}


@pytest.mark.parametrize("name", ["nights", "student", "partly_exact", "network", "censored", "constrained"])
def test_any_model_has_residuals_and_takes_a_new_subject(name):
    fit, data = case_fit(name), problems.CASES[name].build()[1]
    assert np.isfinite(fit.residuals()[["predicted", "sd"]]).all(axis=None)
    new = data.take(data.subject == 2)
    found, own = fit.paths(data=new), fit.paths("c")
    assert found["t"].equals(own["t"]) and np.isfinite(found[["mean", "low", "high"]]).all(axis=None)
    assert set(fit.subject_estimates(data=new)["id"]) == {"c"}


def test_new_data_must_be_read_as_the_fitted_data_were():
    for data, message in [
        (problems.table(), "Pass it through read"),
        (problems.panel(indicators="uw"), "has the indicator 'w'"),
        (problems.panel(time_is="h"), "time_unit"),
    ]:
        with pytest.raises(lsdem.InputError, match=message):
            case_fit("stationary").paths(data=data)


def test_censored_readings_leave_white_residuals():
    subject, time = np.indices((60, 40)).reshape(2, -1)
    plan = pd.DataFrame({"id": subject, "time": time, "u": 1.0 + time})
    truth = {"rate": 0.3, "diffusion_var": 0.6, "noise_var": 0.3}
    model = lsdem.Model("ou", initial="stationary", fixed=truth, priors={"level": "Normal(0, 1e-3)"})
    simulated = lsdem.simulate(model, problems.panel(plan, "u"))
    clipped = quick_fit(model, problems.panel(simulated, "u", limits={"u": [-0.25, np.inf]}))
    table = clipped.residuals()
    assert abs(table["residual"].mean()) < 4 / 2400**0.5 and abs(table["residual"].std() - 1) < 0.08
    assert trust.whiteness(autocorrelation(table, 1.0)).state == "good"
    with pytest.raises(lsdem.InputError, match="probabilities where the other gives densities"):
        lsdem.compare([clipped, quick_fit(model, problems.panel(simulated, "u"))])
