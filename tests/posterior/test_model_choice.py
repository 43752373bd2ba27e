"""Checks, comparison and prior sensitivity."""

import numpy as np
import pytest
from scipy import stats

import torchlsdem as lsdem
from experiments.shared import cohort
from tests.support import problems
from tests.support.fits import case_fit, quick_fit
from torchlsdem import InputError, Model
from torchlsdem.model.binding import bind
from torchlsdem.posterior.checks import COLUMNS, checks
from torchlsdem.posterior.compare import compare, leave_one_out
from torchlsdem.posterior.sensitivity import prior_sensitivity, variant

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")


@pytest.fixture(scope="module")
def rivals():
    readings = cohort.simulate(16, "plain", seed=0).readings
    data = lsdem.read(readings, id="id", time="time", indicators=["sbp", "dbp"])
    keys = {"step": 2 * cohort.STEP, "chains": 2, "warmup": 80, "draws": 80}
    return {
        "ou": quick_fit(Model("ou"), data, **keys),
        "dual": quick_fit(Model(lsdem.DualOU("wake")), data, **keys),
    }


def test_the_checks_flag_one_regime_and_pass_the_true_model(rivals):
    wrong, right = checks(rivals["ou"]), checks(rivals["dual"])
    assert list(right) == COLUMNS and not right["flagged"].any()
    assert "day-night difference" in set(right["check"])
    assert wrong.query("check == 'difference by wake in increments'")["flagged"].tolist() == [True, True]
    assert not wrong.query("check == 'chi-squared'")["flagged"].item()


def test_fresh_chi_squared_values_have_a_degree_of_freedom_for_each_reading(rivals):
    fresh = rivals["ou"].records["discrepancy"]["values"][..., 1]
    count = rivals["ou"].panel.values.size
    assert abs(fresh.mean() - count) < 4 * np.sqrt(2 * count / fresh.size)
    assert len(np.unique(fresh)) == fresh.size


def test_compare_ranks_the_true_model_first(rivals):
    table = compare(rivals, draws=100)
    assert table["model"].tolist() == ["dual", "ou"]
    assert table["elpd_diff"][1] < -2 * table["diff_se"][1] < 0
    assert table["likelihood_error"].max() < 0.5


@pytest.fixture(scope="module")
def conjugate():
    """Subjects with one reading each, y ~ N(initial_mean, 1), so that every answer has a closed form."""
    frame = problems.table({f"s{k}": [0.0] for k in range(12)})
    fixed = {"rate": 1, "level": 0, "diffusion_var": 1, "noise_var": 0.5, "initial_var": 0.5}
    model = Model("ou", fixed=fixed, priors={"initial_mean": "Normal(0, 1)"})
    return quick_fit(model, problems.panel(frame, "u"), chains=1000, warmup=25, draws=1)


def test_leave_one_out_matches_refitting_without_the_subject(conjugate):
    y = conjugate.panel.values[:, 0]
    exact = stats.norm.logpdf(y, (y.sum() - y) / len(y), np.sqrt(1 + 1 / len(y)))
    table = leave_one_out(conjugate, draws=1000)
    error = np.sqrt(((y - y.mean()) ** 2 / len(y) + 0.5 / len(y) ** 2) / 1000)
    assert (np.abs(table["elpd"] - exact) < 4 * error).all()
    assert table["reliable"].all()


def test_compare_refuses_what_cannot_be_compared():
    fit, frame = case_fit("stationary"), problems.table()
    frame.loc[0, "u"] += 1
    other = quick_fit(Model("ou"), problems.panel(frame))
    for fits, message in [
        ([fit, other], "readings differ"),
        ([fit, case_fit("exact")], "only one has 'v'"),
        ([fit, case_fit("student")], "factor_score"),
        ([fit], "two or more"),
    ]:
        with pytest.raises(InputError, match=message):
            compare(fits)


def test_standardized_and_raw_fits_compare():
    reordered = quick_fit(Model("ou"), problems.panel(indicators="vu", standardize=True))
    assert sorted(compare([case_fit("stationary"), reordered])["model"]) == ["fit 1", "fit 2"]


def test_variants_centre_the_normal_priors_on_multiples_of_the_estimates():
    fit = case_fit("effects")
    estimates, changed = fit.summary().set_index(["parameter", "index", "term"])["mean"], []
    # `diffusion_var` is on the log scale, where it has this variance whatever is given.
    for name, block in bind(variant(fit, 2.0, 10.0), fit.panel).parameters.items():
        for coefficient in block.coefficients:
            if (
                name != "diffusion_var"
                and "." not in name
                and np.isclose(float(coefficient.prior.variance), 10)
            ):
                assert float(coefficient.prior.mean) == pytest.approx(2 * estimates[block.label(coefficient)])
                changed.append(name)
    assert changed == ["rate"] * 2 + ["level"] * 3 + ["intercept", "loading"]


def test_tight_variants_move_the_estimates_to_their_means():
    model = Model("ou", fixed={"rate": 1, "diffusion_var": 1}, priors={"level": "Normal(3, 0.1)"})
    fit = quick_fit(model, problems.panel(indicators="u"))
    table = prior_sensitivity(fit, variance=1e-4, progress=False, chains=2).set_index("parameter")
    level = table.loc["level"]
    means = level[["means_zero", "means_doubled", "means_halved"]].to_numpy(float)
    np.testing.assert_allclose(means, level["mean"] * np.array([0, 2, 0.5]), atol=0.05)
    assert abs(level["largest_shift"]) == pytest.approx(np.abs(means - level["mean"]).max() / level["sd"])
