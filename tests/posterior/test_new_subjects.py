"""A prediction for new subjects says when it cannot be trusted. All data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchlsdem as lsdem
from tests.support.fits import quick_fit
from tests.support.small import small_table
from torchlsdem.sampling.conditional import disagreeing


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
        "initial_var": 1,
    }
    model = lsdem.Model("double_well", fixed=fixed, priors={"noise_var": "LogNormal(3, 0.01)"})
    fit = quick_fit(model, read(small_table()), step=0.1, compile=True)
    table = pd.DataFrame({"id": "torn", "time": np.arange(30) / 3, "y": 0.0})
    with pytest.warns(lsdem.InputWarning, match="The prediction for subject 'torn' has not converged"):
        fit.paths(data=read(table))


def test_twins_are_judged_by_their_mixing_and_not_by_the_spread_of_theta():
    rng = np.random.default_rng(0)
    noise, of_theta = rng.normal(size=(2, 16, 400)), 5 * rng.normal(size=200).repeat(2)
    cases = {
        "mixing": (noise, False),
        "mixing about each draw of theta": (noise + of_theta, False),
        "stuck": (0.1 * noise + rng.normal(size=400), True),
        "on their way together": (noise + np.linspace(0, 1, 32).reshape(2, 16, 1), True),
        "constant": (0 * noise, False),
    }
    for name, (draws, is_unsettled) in cases.items():
        draws = torch.tensor(draws)[..., None, None]
        assert disagreeing(draws.mean(1), draws.square().mean(1)).item() == is_unsettled, name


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
