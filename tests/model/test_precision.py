"""Data that float32 cannot resolve are fitted in float64. All data are simulated."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import torchlsdem as lsdem
from tests.support.small import KEYS, small_fit, small_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|time step):torchlsdem.InputWarning")

EPOCH = 1_700_000_040  # seconds, and a whole number of periods


class Forced(lsdem.Dynamics):
    rate = lsdem.Parameter(dist.LogNormal(-2.0, 1.0))
    amplitude = lsdem.Parameter(dist.Normal(0.0, 1.0))

    def drift(self, x, p, inputs):
        return p.amplitude * torch.sin(2 * math.pi * inputs.t / 60) - p.rate * x

    def diffusion(self, x, p, inputs):
        return 0.2


def read(table, **keys):
    return lsdem.read(table, id="id", time="time", indicators=["y"], **keys)


def fitted(model, table, **keys):
    return lsdem.fit(model, read(table, **keys), **KEYS, progress=False)


def test_a_forcing_term_survives_a_large_t():
    plan = pd.DataFrame({"id": np.repeat(range(6), 40), "time": np.tile(np.arange(40) * 3.0, 6), "y": 0.0})
    table = lsdem.simulate(
        lsdem.Model(Forced()), read(plan), {"rate": 0.1, "amplitude": 0.3, "noise_var": 0.05}
    )
    fits = [
        lsdem.fit(
            lsdem.Model(Forced()), read(table.assign(time=table["time"] + shift), time_origin="zero"),
            resolutions=1, progress=False,
        )
        for shift in (0, EPOCH)
    ]  # fmt: skip
    near, far = (fit.summary().set_index("parameter").loc["amplitude"] for fit in fits)
    assert abs(near["mean"] - far["mean"]) < 4 * math.hypot(near["mcse"], far["mcse"])
    assert [fit.run["settings"]["dtype"] for fit in fits] == ["float32", "float64"]


def test_readings_with_a_large_offset_give_the_same_posterior():
    table = pd.DataFrame({"id": np.repeat(range(10), 24), "time": np.tile(range(24), 10)})
    y = np.random.default_rng(0).normal(size=240)
    y = y + np.roll(y, 1) + np.roll(y, 2)
    near, far = (
        lsdem.fit(lsdem.Model("ou"), read(table.assign(y=y + offset), standardize=False), progress=False)
        for offset in (0, 1e7)
    )
    near, far = near.summary(), far.summary()
    far["mean"] -= 1e7 * far["parameter"].isin(["level", "initial_mean"])
    assert ((near["mean"] - far["mean"]).abs() < 4 * np.hypot(near["mcse"], far["mcse"])).all()


TABLE = small_table().assign(stamp=EPOCH + 100 * np.arange(24.0))
CASES = {
    "an unused large t": (False, "ou", {}, TABLE.assign(time=TABLE["stamp"]), {"time_origin": "zero"}),
    "an offset that is standardized away": (False, "ou", {}, TABLE.assign(y=TABLE["y"] + 1e7), {}),
    "a centred column": (False, "ou", {"formulas": {"level": "stamp"}}, TABLE, {}),
    "a column that is not centred": (
        True, "ou", {"formulas": {"level": "stamp"}, "priors": {"level": "Normal(0, 1e9)"}}, TABLE, {},
    ),
    "a network's column": (True, lsdem.Neural(2, ["stamp"]), {}, TABLE, {}),
    "subjects who are far apart": (True, "ou", {}, TABLE.assign(y=TABLE["y"] + np.arange(24) // 6 * 1e6), {}),
    "tiny units": (True, "ou", {}, TABLE.assign(y=TABLE["y"] * 1e-20), {"standardize": False}),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_float64_is_taken_only_where_it_is_needed(case):
    is_needed, dynamics, options, table, keys = CASES[case]
    fit = fitted(lsdem.Model(dynamics, **options), table, **keys)
    assert fit.run["settings"]["dtype"] == ("float64" if is_needed else "float32")


def test_whoever_asks_for_float32_is_told_and_can_resume(tmp_path):
    model, table = lsdem.Model(Forced()), TABLE.assign(y=TABLE["y"] + 1e7)
    with pytest.warns(lsdem.InputWarning, match='dtype = "float32" cannot resolve the changes in y'):
        small_fit(model, table, out=tmp_path, dtype="float32")
    extended = small_fit(model, table, out=tmp_path, dtype="float32", resume=True, draws=6)
    assert np.array_equal(extended.draws, small_fit(model, table, dtype="float64", draws=6).draws)
