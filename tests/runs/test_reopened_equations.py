"""A reopened run has the equation and the data that were fitted, or is refused. All data are simulated."""

import json
import math
import shutil
import struct

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import torchlsdem as lsdem
from tests.support.small import small_fit, small_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|time step):torchlsdem.InputWarning")


class Forced(lsdem.Dynamics):
    rate = lsdem.Parameter(dist.LogNormal(0.0, 1.0))
    amplitude = lsdem.Parameter(dist.Normal(0.0, 5.0))

    def __init__(self, period=24.0, shape=torch.sin, table=None, scale=1.0, **rest):
        super().__init__()
        self.omega, self.wave, self.table, self.scale = 2 * math.pi / period, shape, table, scale
        self.noise_of = rest.get("noise", {1: (0.5,)})

    def drift(self, x, p, inputs):
        offset = 0 if self.table is None else self.table.sum()
        return self.scale * p.amplitude * self.wave(self.omega * inputs.t) + offset - p.rate * x

    def diffusion(self, x, p, inputs):
        return self.noise_of[1][0]


def changed(dynamics, **attributes):
    vars(dynamics).update(attributes)
    return dynamics


def drift(fit):
    return fit.drift(torch.zeros(1, 1), t=4.5)


def as_release_2_saved_it(folder):
    """It kept neither the constructor's arguments nor the probes, and data.nc had no digest of its own."""
    run = json.loads((folder / "run.json").read_text())
    run.pop("constructed_with", None)
    (folder / "run.json").write_text(json.dumps(run))
    with np.load(folder / "records.npz") as records:
        kept = {name: records[name] for name in records if not name.startswith("equation/")}
    np.savez(folder / "records.npz", **kept)
    data = xr.load_dataset(folder / "data.nc")
    data.attrs.pop("digest", None)
    data.to_netcdf(folder / "data.nc", engine="h5netcdf")


KEPT = {
    "under another name": lambda: Forced(6.0),
    "a tensor": lambda: Forced(table=torch.ones(3)),
    "an array": lambda: Forced(np.float64(5), table=np.arange(3.0)),
    "among other keywords": lambda: Forced(noise={1: (2.0,)}),
    "set afterwards": lambda: changed(Forced(), scale=3.0),
    "under a network": lambda: lsdem.Neural(2, base=Forced(6.0)),
}


@pytest.mark.parametrize("case", KEPT)
def test_the_class_alone_gives_the_fitted_equation(case, tmp_path):
    fit = small_fit(lsdem.Model(KEPT[case]()), out=tmp_path)
    again = lsdem.load(tmp_path, Forced)
    assert torch.equal(drift(again), drift(fit)) and again.forecast(1, "a").equals(fit.forecast(1, "a"))


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("make", [lambda: Forced(shape=torch.cos), lambda: changed(Forced(), omega=1.0)])
def test_a_class_that_cannot_rebuild_it_is_refused_and_the_instance_is_not(make, is_old, tmp_path):
    fit = small_fit(lsdem.Model(make()), out=tmp_path)
    if is_old:
        as_release_2_saved_it(tmp_path)
    for wrong in (Forced, Forced(), lsdem.Model(Forced())):
        with pytest.raises(lsdem.InputError, match="not the equation of the run.*drift"):
            lsdem.load(tmp_path, wrong)
    assert torch.equal(drift(lsdem.load(tmp_path, make())), drift(fit))
    assert lsdem.load(tmp_path).summary().equals(fit.summary())


@pytest.mark.parametrize(
    ("edit", "part"),
    [
        ({"diffusion": lambda self, x, p, inputs: 0.51}, "diffusion"),
        ({"domain": torch.distributions.constraints.greater_than(-6.0)}, "drift|domain"),
        ({"drift": lambda self, x, p, inputs: self.gone}, "code, which fails"),
    ],
)
def test_an_edited_class_is_refused(edit, part, tmp_path):
    small_fit(lsdem.Model(Forced()), out=tmp_path)
    with pytest.raises(lsdem.InputError, match=f"differs in its ({part})"):
        lsdem.load(tmp_path, type("Forced", (Forced,), edit))


def test_an_edited_prior_gets_a_warning(tmp_path):
    small_fit(lsdem.Model(Forced()), out=tmp_path)
    with pytest.warns(lsdem.InputWarning, match=r"The prior of amplitude\[Intercept\] in Forced is not"):
        lsdem.load(tmp_path, type("Forced", (Forced,), {"amplitude": lsdem.Parameter(dist.Normal(0.0, 1.0))}))


@pytest.mark.parametrize("kind", [lsdem.DualOU, type("Mine", (lsdem.DualOU,), {})])
def test_other_nights_are_another_equation(kind, tmp_path):
    table = small_table().assign(
        time=lambda t: pd.Timestamp("2024-03-04") + pd.to_timedelta(4 * t["time"], "h")
    )
    small_fit(lsdem.Model(kind({"bed": "23:00", "rise": "07:00"})), table, out=tmp_path)
    assert lsdem.load(tmp_path, kind).problem.dynamics.daytime["bed"] == "23:00"
    with pytest.raises(lsdem.InputError, match="differs"):
        lsdem.load(tmp_path, kind({"bed": "19:00", "rise": "07:00"}))


def test_an_older_run_without_its_checkpoint_says_that_it_is_unchecked(tmp_path):
    small_fit(lsdem.Model(Forced()), out=tmp_path)
    as_release_2_saved_it(tmp_path)
    (tmp_path / "checkpoint.pt").unlink()
    with pytest.warns(lsdem.InputWarning, match="Nothing in .* can show"):
        lsdem.load(tmp_path, Forced)


@pytest.mark.parametrize("is_old", [False, True])
@pytest.mark.parametrize("dynamics", [None, Forced])
def test_a_flipped_bit_in_the_data_is_noticed(dynamics, is_old, tmp_path):
    small_fit(lsdem.Model(dynamics or "ou"), out=tmp_path)
    if is_old:
        as_release_2_saved_it(tmp_path)
    content = bytearray((tmp_path / "data.nc").read_bytes())
    content[content.index(struct.pack("<d", small_table()["y"][5]))] ^= 1
    (tmp_path / "data.nc").write_bytes(content)
    with pytest.raises(lsdem.InputError, match="data.nc .*damaged"):
        lsdem.load(tmp_path, dynamics if is_old else None)


def test_so_are_another_runs_data_and_damage_that_the_model_would_not_see(tmp_path):
    table = small_table().assign(unused=123.456)
    small_fit(table=table, out=tmp_path / "one")
    small_fit(table=table.assign(y=table["y"] + 1), out=tmp_path / "two")
    shutil.copy(file := tmp_path / "one" / "data.nc", tmp_path / "two")
    file.write_bytes(file.read_bytes().replace(struct.pack("<d", 123.456), struct.pack("<d", 123.457), 1))
    for name in ("one", "two"):
        with pytest.raises(lsdem.InputError, match="data.nc .*damaged"):
            lsdem.load(tmp_path / name)
    small_fit(table=table, out=tmp_path / "one", resume=True)
    assert (lsdem.load(tmp_path / "one").panel.columns["unused"] == 123.456).all()
