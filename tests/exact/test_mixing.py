"""Cases in which a sampler can be right and still useless."""

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
CHAINS, DRAWS = 4, 120


def smallest_ess_per_draw(model, times, truth, **keys):
    plan = pd.DataFrame([(k, time, np.sin(k + time)) for k, each in enumerate(times) for time in each])
    design = lsdem.read(plan.set_axis(["id", "time", "y"], axis=1), id="id", time="time", indicators=["y"])
    data = lsdem.read(
        lsdem.simulate(model, design, truth), id="id", time="time", indicators=["y"], standardize=False
    )
    settings = {"chains": CHAINS, "warmup": 150, "draws": DRAWS, "resolutions": 1}
    fit = lsdem.fit(model, data, progress=False, **settings, **keys)
    return fit.summary()["ess_bulk"].min() / (CHAINS * DRAWS)


def test_drift_that_dominates_the_noise_over_long_gaps():
    """Between readings the state falls by up to a hundred times what the noise could move it."""
    model = lsdem.Model("ou", fixed={"noise_var": 1e-3, "initial_mean": 10, "initial_var": 4})
    truth = {"rate": 1.0, "level": 0.0, "diffusion_var": 0.01}
    assert smallest_ess_per_draw(model, [[0, 0.5, 3, 3.5, 9]] * 20, truth, step=0.1) > 0.1


@pytest.mark.parametrize(("subjects", "readings"), [(80, 5), (8, 500)])
def test_random_levels_with_few_readings_and_with_many(subjects, readings):
    model = lsdem.Model("ou", random=["level"], initial="stationary", fixed={"noise_var": 0.1})
    truth = {"rate": 1.0, "level": 0.0, "diffusion_var": 1.0, "level_sd": 0.7}
    assert smallest_ess_per_draw(model, [0.5 * np.arange(readings)] * subjects, truth, step=0.25) > 0.1


def test_one_long_ordinal_item_with_random_levels_mixes():
    """The data hardly tell its noise, so all its thresholds stretch together, and every level with them."""
    subject, time = np.indices((20, 20)).reshape(2, -1)
    plan = lsdem.read(
        pd.DataFrame({"id": subject, "time": time, "y": time}),
        id="id",
        time="time",
        indicators=["y"],
        standardize=False,
    )
    truth = {"rate": 0.6, "level": 5, "level_sd": 1, "diffusion_var": 1.2, "noise_var": 0.4}
    table = lsdem.simulate(lsdem.Model("ou", initial="stationary", random=["level"]), plan, truth)
    data = lsdem.read(table.round(), id="id", time="time", indicators=["y"])
    fit = lsdem.fit(
        lsdem.Model("ou", family="ordinal", initial="stationary", random=["level"]),
        data,
        draws=1000,
        progress=False,
    )
    assert fit.summary()["ess_bulk"].min() > 100
