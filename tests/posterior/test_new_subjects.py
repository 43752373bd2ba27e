"""A prediction for new subjects says when it cannot be trusted. All data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support.fits import quick_fit
from tests.support.small import small_table


def read(table, **keys):
    return lsdem.read(table, id="id", time="time", indicators=["y"], **keys)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [("zero", "first_row"), ("first_row", "zero"), ("zero", "first_reading"), ("first_reading", "zero")],
)
def test_another_time_origin_is_pointed_out_and_set_right(fitted, given, tmp_path):
    model = lsdem.Model("ou", formulas={"level": "t"})
    quick_fit(model, read(small_table(), time_origin=fitted), out=tmp_path)
    fit, late = lsdem.load(tmp_path), pd.DataFrame({"id": "new", "time": [30, 31, 32], "y": [0.0, 1, 0]})
    with warnings.catch_warnings(action="error"):
        right = fit.paths(data=read(late, time_origin=fitted))
    data = read(late, time_origin=given)
    for _ in range(2):  # The second answer is a kept one.
        with pytest.warns(lsdem.InputWarning, match=f'time_origin = "{given}", and the fitted .* "{fitted}"'):
            assert fit.paths(data=data).equals(right)


def test_chains_that_keep_to_their_own_well_are_named():
    """A reading of 0 with so much noise allows either well, and the ridge between is too high to cross."""
    fixed = {
        "centre": 0,
        "width": 1,
        "rate": 4,
        "diffusion_var": 0.05,
        "initial_mean": 0,
        "initial_var": 0.01,
    }
    model = lsdem.Model("double_well", fixed=fixed, priors={"noise_var": "LogNormal(0, 0.01)"})
    fit = quick_fit(model, read(small_table()), step=0.1, compile=True)
    time = np.arange(30) / 3
    table = pd.DataFrame({"id": np.repeat(["torn", "clear"], 30), "time": [*time, *time]})
    with pytest.warns(lsdem.InputWarning, match="The prediction for subject 'torn' has not converged"):
        fit.paths(data=read(table.assign(y=np.repeat([0.0, 4.0], 30))))


def test_an_ordinary_prediction_gives_no_warning():
    fit = quick_fit(
        lsdem.Model("ou", random=["level", "rate"], log=["rate"]), read(small_table()), compile=True
    )
    with warnings.catch_warnings(action="error"):
        assert len(fit.subject_estimates(data=read(small_table().assign(id=lambda t: t["id"] + "2"))))


def test_arviz_gets_the_t_that_the_model_saw():
    fit = quick_fit(
        lsdem.Model("ou"), read(pd.DataFrame({"id": 1, "time": range(4), "y": [np.nan, 1, 3, 2]}))
    )
    assert fit.to_arviz().observed_data["t"].to_numpy().tolist() == [0, 1, 2]
