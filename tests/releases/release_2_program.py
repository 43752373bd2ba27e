"""A program written against release 2, which uses every public name that it added to release 1.

Every later release must run it as it stands. It asserts names, shapes, columns and the effects of arguments,
and no number that depends on the sampler. Later releases may add columns, keys and warnings. All its data are
simulated, the devices' exports too.
"""

import json
import lzma
import tempfile
import tomllib
import warnings
from contextlib import chdir
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pyro.distributions as dist
import rdata
import torch
from matplotlib.figure import Figure

import torchlsdem as lsdem
from tests.releases.release_1_program import command, has, refused

IDS, READINGS = ["s0", "s1", "s2", "s3"], 12
CHAINS, DRAWS = 4, 4
BRIEF = {"chains": CHAINS, "warmup": 2, "draws": DRAWS, "resolutions": 1, "compile": False, "device": "cpu"}
BRIEFEST = {"chains": 2, "warmup": 0, "draws": 1}

COLUMNS = {
    "by_resolution": "parameter index term resolution mean sd mcse",
    "lagged_effects": "lag from to mean sd q2.5 q97.5 "
    "standardized_mean standardized_sd standardized_q2.5 standardized_q97.5",
    "prior_influence": "parameter index term prior_share share_mcse prior_pull pull_mcse finding",
    "residuals": "id time t indicator observed predicted sd residual",
    "stationary_covariance": "row column mean sd q2.5 q97.5 "
    "correlation_mean correlation_sd correlation_q2.5 correlation_q97.5 p_stationary",
    "step_bias": "parameter index term bias mcse bias_in_sd moving shift_bound",
    "subject_estimates": "id parameter index mean sd q2.5 q97.5 p_under_10",
}
KEYS = {  # of run.json
    "run": "scheme defaults solutions advice confounded",
    "settings": "scheme threads",
    "model": "impulses",
    "levels": "scheme engine stiffness",
    "step_bias": "shift_bound",
}


def table_of(fit, name, *arguments, **keys):
    table = getattr(fit, name)(*arguments, **keys)
    has(table, COLUMNS[name])
    return table


def simulated_table():
    """A day of readings every two hours, with two doses."""
    times = pd.DataFrame({"time": pd.date_range("2024-03-01 12:00", periods=READINGS, freq="2h")})
    table = pd.DataFrame({"id": IDS, "age": [30, 45, 52, 70]}).merge(times, how="cross")
    rng, place = np.random.default_rng(0), np.arange(len(table)) % READINGS
    state, noise = rng.standard_normal(len(table)), rng.standard_normal((5, len(table)))
    wake = table["time"].dt.hour.between(7, 22).astype(int)
    return table.assign(
        wake=wake,
        dose=np.where(place % 6 == 1, 2.0, np.nan),
        drug=(3 + np.where(place % 6 > 1, 4 * 0.5 ** (place % 6 - 2), 0) + 0.2 * state).round(2),
        sbp=(110 + 15 * wake + 5 * state + 3 * noise[0]).round(),
        hr=(60 + 4 * state + 3 * noise[1]).round(),
        mood=1 + np.digitize(state + noise[2], [-0.6, 0.6]),
        event=(state + noise[3] > 0).astype(int),
        calls=rng.poisson(np.exp(0.5 + 0.5 * state)),
        steps=rng.negative_binomial(4, 4 / (4 + np.exp(2 + 0.5 * state))),
        cortisol=np.exp(0.5 * state + 0.3 * noise[4]).round(3),
    )


def panel(*indicators, table=None, **keys):
    table = simulated_table() if table is None else table
    return lsdem.read(table, id="id", time="time", time_unit="12h", indicators=list(indicators), **keys)


def brief_fit(model, data, **keys):
    return lsdem.fit(model, data, progress=False, report=False, **BRIEF | keys)


def as_read(data):
    """Each reading, with its `id` and `t`. A panel's attributes are private, so a fit has to tell."""
    observed = brief_fit(lsdem.Model("ou"), data, **BRIEFEST).to_arviz().observed_data
    return pd.DataFrame({name: observed[name].values for name in observed.variables})


def indices(fit, parameter):
    return fit.labels[fit.labels["parameter"] == parameter]["index"].tolist()


class Runs:
    """The saved fits that several parts read and none changes."""

    def __init__(self, folder):
        self.folder = folder

    @cached_property
    def families(self):
        family = {
            "hr": "student_t",
            "mood": "ordinal",
            "event": "binary",
            "calls": "poisson",
            "steps": "negative_binomial",
            "cortisol": "lognormal",
        }
        model = lsdem.Model("ou", family=family)
        assert model.family == family
        data = panel("sbp", *family, limits={"sbp": [110, 130], "calls": [-np.inf, 3]})
        return brief_fit(model, data, out=self.folder / "families")

    @cached_property
    def coupled(self):
        # With these priors every draw has a stationary law.
        rate = dict.fromkeys(["one,one", "two,two"], "Uniform(2, 6)")
        rate |= dict.fromkeys(["one,two", "two,one"], "Uniform(-1, 1)")
        model = lsdem.Model("ou", factors={"one": ["sbp"], "two": ["hr"]}, priors={"rate": rate})
        return brief_fit(model, panel("sbp", "hr"))

    @cached_property
    def dosing(self):
        model = lsdem.Model(
            "ou",
            impulses=["dose"],
            formulas={"level": "t"},
            random=["impulse", "level:t"],
            log=["impulse"],
            priors={"impulse": "Normal(0.5, 0.05)", "impulse_sd": "HalfNormal(0.05)"},
        )
        return brief_fit(model, panel("drug"), out=self.folder / "dosing")

    @cached_property
    def dual(self):
        model = lsdem.Model(lsdem.DualOU("wake"), random=["day_level"])
        return brief_fit(model, panel("sbp"), out=self.folder / "dual", resolutions=2, step="2h")


def use_reads_keys(runs, folder):
    table = simulated_table()[["id", "age", "time", "sbp", "hr"]]
    people, readings = table[["id", "age"]].drop_duplicates(), table.drop(columns="age")
    keys = {"id": "id", "time": "time", "indicators": ["sbp"]}
    joined = lsdem.read(readings, subject_table=people, keep={"id": ["s0", "s2"]}, **keys)
    design = lsdem.simulate(lsdem.Model("ou", formulas={"level": "age"}), joined, {})
    assert design.groupby("id")["age"].first().to_dict() == {"s0": 30, "s2": 52}

    zeros = table.assign(sbp=table["sbp"].mask(table.index == 1, 0), hr=table["hr"].mask(table.index == 1, 0))
    found = as_read(panel("sbp", "hr", table=zeros, missing={"sbp": [0]}))
    assert np.isnan(found["sbp"][1]) and found["hr"][1] == 0

    late = pd.DataFrame({"time": [5, 6, 7, 8], "y": [np.nan, 1, 3, 2]})
    for origin, first in {"first_reading": 0, "first_row": 1, "zero": 6}.items():
        data = lsdem.read(late, time="time", indicators="y", time_origin=origin)
        assert brief_fit(lsdem.Model("ou"), data, **BRIEFEST).residuals()["t"][0] == first

    zoned = pd.DataFrame({"time": ["2024-03-01 12:00 MSK", "2024-03-01 12:00 UTC"], "y": [1, 2]})
    assert as_read(lsdem.read(zoned, time="time", indicators="y", time_unit="1h"))["t"].tolist() == [0, 3]

    diary = pd.DataFrame({"day": [1, 1, 2, 2], "beep": [1, 2, 1, 2], "y": [1, 4, 2, 3]})
    for beeps, hours in (("3h", [0, 3, 24, 27]), (["09:00", "15:00"], [0, 6, 24, 30])):
        data = lsdem.read(diary, time=["day", "beep"], beeps=beeps, indicators="y", time_unit="1h")
        assert as_read(data)["t"].tolist() == hours

    waves = pd.DataFrame({"id": ["a", "b"], "y_T0": [1, 2], "y_T1": [3, 5], "y_T2": [4, 7]})
    keys, pattern = {"id": "id", "indicators": ["y"]}, "{indicator}_T{time}"
    found = as_read(lsdem.read(waves, wide=pattern, **keys))
    assert found["y"].tolist() == [1, 3, 4, 2, 5, 7] and found["t"].tolist() == [0, 1, 2] * 2
    found = as_read(lsdem.read(waves.assign(dT1=[2, 1], dT2=[3, 1]), wide=pattern, time="dT", **keys))
    assert found["t"].tolist() == [0, 2, 5, 0, 1, 2]


def use_censoring(runs, folder):
    cells = pd.DataFrame({"time": range(6), "y": ["90", "Low", "High", "<50", ">300", "500"]})
    data = lsdem.read(cells, time="time", indicators="y", limits={"y": [40, 400]})
    assert as_read(data)["y"].tolist() == [90, 40, 400, 50, 300, 400]
    fit = runs.families
    assert fit.simulate(n_subjects=20)["sbp"].between(110, 130).all()
    assert fit.residuals().query("indicator == 'sbp'")["predicted"].between(110, 130).all()


def use_other_files(runs, folder):
    table = pd.DataFrame({"id": [1.0, 1, 1, 2, 2, 2], "time": [0.0, 1, 2] * 2, "y": [1.0, 5, 3, 2, 4, 7]})
    pyreadstat.write_sav(table, str(folder / "diary.sav"))
    pyreadstat.write_xport(table, str(folder / "diary.xpt"))
    table.to_stata(folder / "diary.dta", write_index=False)
    rdata.write_rds(folder / "diary.rds", table)
    rdata.write_rda(folder / "diary.RData", {"diary": table, "other": table[:3]})
    (folder / "diary.csv.xz").write_bytes(lzma.compress(table.to_csv(index=False).encode()))
    for ending in ("sav", "xpt", "dta", "rds", "RData", "csv.xz"):
        sheet = "diary" if ending == "RData" else None
        data = lsdem.read(folder / f"diary.{ending}", id="id", time="time", indicators="y", sheet=sheet)
        assert as_read(data)["y"].tolist() == table["y"].tolist()

    (each := folder / "each").mkdir()
    files = [each / "first.csv", each / "second.csv"]
    for file, (_, rows) in zip(files, table.groupby("id"), strict=True):
        rows.drop(columns="id").to_csv(file, index=False)
    for source in (each, str(each / "*.csv"), files):
        design = lsdem.simulate(lsdem.Model("ou"), lsdem.read(source, time="time", indicators="y"), {})
        assert design.iloc[:, 0].tolist() == ["first"] * 3 + ["second"] * 3
    with chdir(folder):
        assert tomllib.loads(command("init each/first.csv each/second.csv"))["data"]["indicators"] == ["y"]


DEXCOM = """\
Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Event Subtype,Source Device ID,Glucose Value (mg/dL)
1,2024-05-14T22:00:00,EGV,,R1,120
2,2024-05-14T22:02:00,Calibration,,R1,301
3,2024-05-14T22:05:00,EGV,,R1,Low
4,2024-05-14T22:10:00,EGV,,R1,High
"""
LIBRE = """\
Device,Serial Number,Device Timestamp,Record Type,Historic Glucose mg/dL,Scan Glucose mg/dL
Libre,S1,14-05-2024 22:00,0,120,
Libre,S1,14-05-2024 22:07,1,,333
Libre,S1,14-05-2024 22:15,0,135,
Libre,S1,14-05-2024 22:30,0,110,
"""
IPRO = """\
Medtronic Diabetes iPro Data Export File
Index,Date,Time,Timestamp,BG Reading (mg/dL),ISIG Value,Sensor Glucose (mg/dL)
1,14/05/2024,22:00:00,14/05/2024 22:00:00,,21,120
2,14/05/2024,22:05:00,14/05/2024 22:05:00,301,23,135
3,14/05/2024,22:10:00,14/05/2024 22:10:00,,20,110
"""
MPATH = """\
connectionId;timeStampStart;timeZoneOffset;happy_sliderNegPos
7;1715720400;7200;12
7;1715727600;7200;35
7;1715738400;7200;11
"""
NONMEM = """\
ID,TIME,AMT,ADDL,II,DV,EVID,CENS
1,0,100,1,12,0,1,0
1,1,.,.,.,5.5,0,0
1,20,.,.,.,2.5,0,0
1,60,.,.,.,0.5,0,1
"""
PRESSURES = {
    "systolic": [131, 125, 118],
    "diastolic": [82, 78, 70],
    "MAP": [97, 92, 85],
    "heart_rate": [70, 66, 61],
}


def use_exports(runs, folder):
    def from_text(name, text, **keys):
        (folder / name).write_text(text)
        return lsdem.read(folder / name, **keys)

    for text, time, indicator, values in (
        (DEXCOM, "Timestamp (YYYY-MM-DDThh:mm:ss)", "Glucose Value (mg/dL)", [120, 40, 400]),
        (LIBRE, "Device Timestamp", "Historic Glucose mg/dL", [120, 135, 110]),
        (IPRO, "Timestamp", "Sensor Glucose (mg/dL)", [120, 135, 110]),
    ):
        data = from_text("sensor.csv", text, time=time, indicators=indicator)
        assert as_read(data)[indicator].tolist() == values
    data = from_text("app.csv", MPATH, time="timeStampStart", time_is="date", indicators="happy_sliderNegPos")
    assert pd.Timestamp(lsdem.simulate(lsdem.Model("ou"), data, {})["timeStampStart"][0]).hour == 21

    for text, limits in ((NONMEM, None), (NONMEM.replace("CENS", "BLQ"), {"DV": [0.5, np.inf]})):
        data = from_text("doses.csv", text, id="ID", time="TIME", indicators="DV", limits=limits)
        design = lsdem.simulate(lsdem.Model("ou", impulses=["AMT"]), data, {})
        assert design.query("AMT > 0")["TIME"].tolist() == [0, 12]
        assert design.dropna(subset="DV")["TIME"].tolist() == [1, 20, 60]

    contec = ["[ExtraInfo]", "FileVersion_Main=2", "[PATIENTDATA]", "ABPMCount=3", "ID=C1"]
    contec += ["AwakeHour=6", "AwakeMin=30", "AsleepHour=23", "AsleepMin=0", "[ABPMDATA]"]
    spacelabs = [{1: "S1", 9: "0", 17: "14.05.2024", 50: "3"}.get(line, "") for line in range(51)]
    for n, (high, low, mean, pulse) in enumerate(zip(*PRESSURES.values(), strict=True)):
        contec += [f"{n + 1}=07E8050E{20 + n:02X}0000{high:04X}{low:04X}{mean:04X}{pulse:04X}0001000000010"]
        spacelabs += [f'{20 + n},00,{high},{mean},{low},{pulse},"",""']
    for name, lines, id in (("monitor.awp", contec, "C1"), ("monitor.abp", spacelabs, "S1")):
        found = as_read(from_text(name, "\n".join(lines), id="ID", time="time", indicators=list(PRESSURES)))
        assert found[list(PRESSURES)].to_dict("list") == PRESSURES and set(found["id"]) == {id}


def use_families(runs, folder):
    fit = lsdem.load(runs.families.folder)
    assert indices(fit, "threshold") == ["mood,1", "mood,2"] and indices(fit, "overdispersion") == ["steps"]
    assert indices(fit, "noise_var") == ["sbp", "hr", "cortisol"] and indices(fit, "noise_df") == ["hr"]
    cohort = fit.simulate(seed=1)
    assert set(cohort["mood"]) <= {1, 2, 3} and set(cohort["event"]) <= {0, 1}
    assert (cohort["cortisol"] > 0).all()
    counts = cohort[["calls", "steps"]]
    assert ((counts >= 0) & (counts % 1 == 0)).all(axis=None)
    for table in (fit.paths(ids="s1"), fit.forecast("2h", ids="s1", points=1)):
        has(table, "mean low high p_0 p_1 p_2 p_3")
        assert np.allclose(table.query("name == 'event'")[["p_0", "p_1"]].sum(axis=1), 1)
        assert np.allclose(table.query("name == 'mood'")[["p_1", "p_2", "p_3"]].sum(axis=1), 1)
    shares = fit.checks(cohorts=40).query("check.str.startswith('share')")
    assert {"sbp", "mood", "calls"} <= set(shares["indicator"])
    for model in (lsdem.Model("ou", family="poisson"), lsdem.Model("ou", noise={"calls": "poisson"})):
        assert (lsdem.simulate(model, panel("calls"), {})["calls"] % 1 == 0).all()
    with refused():
        brief_fit(lsdem.Model("ou", family="binary"), panel("mood"))


def use_impulses(runs, folder):
    still = {"rate": 1e-6, "level": 0, "initial_mean": 0, "impulse": 5}
    still |= dict.fromkeys(["diffusion_var", "noise_var", "initial_var"], 1e-6)
    drug = lsdem.simulate(lsdem.Model("ou", impulses=["dose"]), panel("drug"), still)["drug"]
    assert np.allclose(drug[:READINGS], [0] * 2 + [10] * 6 + [20] * 4, atol=0.05)

    fit = lsdem.load(runs.dosing.folder)
    assert fit.run["model"]["impulses"] == ["dose"] and len(indices(fit, "impulse_sd")) == 1
    assert fit.labels.query("parameter == 'level_sd'")[["index", "term"]].sum(axis=1).tolist() == ["t"]
    assert fit.records["effects"]["values"].shape == (CHAINS, DRAWS, len(IDS), 2)
    assert {"impulse", "impulse_random_effect"} <= set(fit.subject_estimates()["parameter"])

    def ahead(schedule):
        table = fit.forecast("1min", ids=["s0", "s1"], points=1, schedule=schedule)
        return table.query("kind == 'indicator'")["mean"].to_numpy()

    undosed = ahead(None)
    assert (ahead({"after": ["0h"], "dose": [1000]}) > undosed + 100).all()
    assert (ahead({"t": [22.01 / 12], "dose": [1000]}) > undosed + 100).all()
    own = pd.DataFrame({"id": ["s1"], "time": ["2024-03-02 10:00"], "dose": [1000]})
    assert (ahead(own) > undosed + 100).tolist() == [False, True]
    cohort = fit.simulate(n_subjects=6, schedule={"after": ["0h", "1h", "5h"], "dose": [7, 0, 0]})
    assert cohort["id"].nunique() == 6 and cohort["dose"].tolist() == [7, 0, 0] * 6


def use_lagged_effects(runs, folder):
    fit = runs.coupled
    effects = table_of(fit, "lagged_effects", [0, "6h"])
    assert effects["lag"].tolist() == [0] * 4 + [0.5] * 4
    rate = torch.tensor(fit.draws[..., fit.labels["parameter"] == "rate"]).reshape(-1, 2, 2).double()
    expected = torch.linalg.matrix_exp(-0.5 * rate).mean(0)
    later = fit.lagged_effects(lags=0.5).set_index(["from", "to"])["mean"]
    assert np.allclose(
        [later["two", "one"], later["one", "two"]], [expected[0, 1], expected[1, 0]], atol=1e-4
    )
    assert fit.lagged_effects()["lag"].nunique() > 2
    covariance = table_of(fit, "stationary_covariance")
    assert len(covariance) == 4 and (covariance["p_stationary"] == 1).all()
    assert np.allclose(covariance.query("row == column")["correlation_mean"], 1)
    assert runs.dual.lagged_effects() is None and runs.dual.stationary_covariance() is None


def use_residuals_and_prior_influence(runs, folder):
    fit = runs.coupled
    table = table_of(fit, "residuals")
    assert table.query("indicator == 'hr'")["observed"].tolist() == simulated_table()["hr"].tolist()
    assert np.allclose(table["residual"], (table["observed"] - table["predicted"]) / table["sd"])
    influence = table_of(fit, "prior_influence")
    assert set(influence["parameter"]) == set(fit.summary()["parameter"])
    assert influence[["prior_share", "prior_pull"]].notna().all(axis=None)


def use_the_clearer_names(runs, folder):
    fit = runs.dual
    assert table_of(fit, "by_resolution").equals(fit.levels())
    assert table_of(fit, "subject_estimates").equals(fit.subjects())
    narrow = fit.paths(ids=["s1"], probability=0.5)
    assert narrow.equals(fit.paths(subjects=["s1"], level=0.5)) and set(narrow["id"]) == {"s1"}
    assert (narrow["high"] < fit.paths(ids=["s1"])["high"]).all()
    narrow = fit.forecast("2h", ids="s1", probability=0.5, points=2)
    assert narrow.equals(fit.forecast("2h", subjects="s1", level=0.5, points=2))
    assert (narrow["high"] < fit.forecast("2h", ids="s1", points=2)["high"]).all()
    assert fit.simulate(n_subjects=6).equals(fit.simulate(subjects=6))


def use_new_subjects(runs, folder):
    fit, before = runs.dual, runs.dual.draws.copy()
    new = panel("sbp", table=simulated_table()[:READINGS].assign(id="new"))
    for table in (
        fit.paths(data=new),
        fit.forecast("2h", points=1, data=new),
        fit.subject_estimates(data=new),
        fit.subjects(data=new),
        fit.dips(data=new),
    ):
        assert set(table["id"]) == {"new"} and table["mean"].notna().all()
    assert fit.plot_path("new", data=new).axes
    assert (fit.draws == before).all() and set(fit.subject_estimates()["id"]) == set(IDS)


def use_the_figures(runs, folder):
    fit = runs.coupled
    figures = [
        fit.plot_lagged_effects(lags=[0, "3h", "6h"]),
        fit.plot_residuals(),
        fit.plot_readings(ids="s1"),
    ]
    assert all(isinstance(figure, Figure) and figure.axes for figure in figures)
    assert len(figures[-1].axes) < len(fit.plot_readings(ids=IDS).axes)
    assert all("<table" in shown._repr_html_() for shown in (fit, fit.panel, lsdem.Model("ou")))


def use_arviz(runs, folder):
    fit = runs.coupled
    exported = fit.to_arviz()
    assert np.array_equal(exported.posterior["rate"], fit.posterior["rate"])
    for name in ("acceptance_rate", "step_size"):
        assert exported.sample_stats[name].shape == (CHAINS, DRAWS)
    assert exported.observed_data["hr"].dims == ("reading",)
    assert exported.observed_data["hr"].values.tolist() == simulated_table()["hr"].tolist()


def use_the_folder(runs, folder):
    run = json.loads((runs.dual.folder / "run.json").read_text())
    parts = {"run": run, "levels": run["levels"][-1]}
    for name, keys in KEYS.items():
        assert set(keys.split()) <= set(parts[name] if name in parts else run[name]), name
    assert run["format"] >= 2 and run["solutions"] >= 1 and run["confounded"] == []
    assert not run["converged"] and run["advice"] in run["warnings"]
    assert all(level["scheme"] == "linearized" and level["stiffness"] > 0 for level in run["levels"])
    assert runs.dosing.run["levels"][0]["stiffness"] == 0
    bias = table_of(lsdem.load(runs.dual.folder), "step_bias")
    assert (bias["shift_bound"].dropna() >= 0).all() and bias["shift_bound"].notna().any()


def use_the_schemes(runs, folder):
    model, data = lsdem.Model("ou"), panel("sbp")
    fit = brief_fit(model, data, scheme="euler", step="1h", threads=1, out=folder, **BRIEFEST)
    assert (fit.run["levels"][0]["scheme"], fit.run["settings"]["threads"]) == ("euler", 1)
    again = {"out": folder, "resume": True, "progress": False, "report": False}
    with refused():
        lsdem.fit(model, data, scheme="linearized", **again)
    assert lsdem.fit(model, data, threads=2, draws=2, **again).run["settings"]["threads"] == 2
    assert brief_fit(model, data, resolutions="auto").resolution == 1  # The default scheme is exact here.
    as_published = lsdem.fit(
        model,
        data,
        method="paper",
        step="1h",
        resolutions=1,
        max_resolutions=2,
        chains=2,
        warmup=0,
        draws=1,
        seed=1,
        device="cpu",
        dtype="float64",
        compile=False,
        alpha=0.01,
        cross_probability=0.3,
        cross_alpha=0.0,
        pool_memory=0.1,
        max_memory=8,
        progress=False,
    )
    assert as_published.run["levels"][0]["scheme"] == "euler"

    values = {"rate": 3, "level": 0, "initial_mean": 100}
    values |= dict.fromkeys(["diffusion_var", "noise_var", "initial_var"], 1e-6)
    for scheme, decay in {"euler": 1 - 3 / 6, "linearized": np.exp(-3 / 6)}.items():
        table = lsdem.simulate(model, data, values, step="2h", scheme=scheme)
        assert abs(table["sbp"][1] - 100 * decay) < 0.05


def use_a_state_without_noise(runs, folder):
    keys = {
        "factors": {"position": ["sbp"], "velocity": []},
        "fixed": {
            "rate": {"position,position": 0, "position,velocity": -1},
            "level": {"velocity": 0},
            "diffusion_var": {"position": 0, "position,velocity": 0},
        },
    }
    fit = brief_fit(lsdem.Model("ou", **keys), panel("sbp"), **BRIEFEST)
    assert len(indices(fit, "diffusion_var")) == 1 and np.isfinite(fit.draws).all()


class Friction(lsdem.Dynamics):
    force = lsdem.Parameter(dist.LogNormal(0.0, 1.0))
    volatility = lsdem.Parameter(dist.HalfNormal(1.0))

    def drift(self, x, p, inputs):
        return -p.force * (x - 3).sign()

    def diffusion(self, x, p, inputs):
        return p.volatility


class SmoothFriction(Friction):
    def smoothed(self, x, spread, p, inputs):
        z = (x - 3) / (spread * 2**0.5)
        return -p.force * z.erf(), -p.force * (2 / torch.pi) ** 0.5 * (-z * z).exp() / spread

    def stationary(self, p):
        """Far from the true law, so that its use shows."""
        return 50 + 0 * p.force, 0.01 + 0 * p.force[..., None]


def use_the_optional_methods_of_dynamics(runs, folder):
    data, values = panel("drug"), {"force": 2, "volatility": 1, "noise_var": 0.01}
    near = values | {"initial_mean": 3, "initial_var": 0.1}
    by_secants, smoothed = (
        lsdem.simulate(lsdem.Model(kind()), data, near, step="1h")["drug"]
        for kind in (Friction, SmoothFriction)
    )
    assert not np.allclose(by_secants, smoothed)
    table = lsdem.simulate(lsdem.Model(SmoothFriction(), initial="stationary"), data, values, step="1h")
    assert np.allclose(table["drug"][::READINGS], 50, atol=2)
    with refused():
        lsdem.simulate(lsdem.Model(Friction(), initial="stationary"), data, values, step="1h")
    fit = brief_fit(lsdem.Model(SmoothFriction()), data, **BRIEFEST)
    assert {"force", "volatility"} < set(fit.labels["parameter"]) and np.isfinite(fit.draws).all()


def use_a_network_on_a_base(runs, folder):
    fit = brief_fit(lsdem.Model(lsdem.Neural(hidden=2, base="ou")), panel("sbp"), **BRIEFEST)
    assert set(fit.run["confounded"]) == {"rate", "level"}


DIARY = """
[data]
file = ["first.csv", "second.csv"]
subject_table = "people.csv"
id = "id"
time = ["day", "beep"]
beeps = "4h"
time_origin = "first_row"
indicators = ["drug", "mood"]
missing = { mood = [9] }
limits = { drug = [3, inf] }
keep = { arm = "treated" }

[model]
dynamics = "ou"
family = { mood = "ordinal" }
impulses = ["dose"]
formulas = { level = "scale(age) + t" }
random = ["level:t"]

[sampler]
scheme = "linearized"
threads = 2
"""
WAVES = """
[data]
file = "waves.csv"
id = "id"
wide = "{indicator}_T{time}"
indicators = ["y"]

[model]
dynamics = "ou"
"""


def use_study_files_and_flags(runs, folder):
    table, place = simulated_table(), np.arange(len(IDS) * READINGS) % READINGS
    table = table.assign(day=1 + place // 6, beep=1 + place % 6, arm="treated")
    table.loc[table["id"] == "s3", "arm"], table.loc[0, "mood"] = "control", 9
    readings = table[["id", "day", "beep", "arm", "dose", "drug", "mood"]]
    brief = "--resolutions 1 --chains 2 --warmup 0 --draws 4 --compile false --device cpu --no-report"
    with chdir(folder):
        readings[: 2 * READINGS].to_csv("first.csv", index=False)
        readings[2 * READINGS :].to_csv("second.csv", index=False)
        table[["id", "age"]].drop_duplicates().to_csv("people.csv", index=False)
        Path("waves.csv").write_text("id,y_T0,y_T1,y_T2\na,1,3,4\nb,2,5,7\n")
        Path("diary.toml").write_text(DIARY)
        Path("waves.toml").write_text(WAVES)
        assert "threshold" in command(f"fit diary.toml --out diary {brief}")
        command("simulate diary --out new.csv --n-subjects 5")
        assert pd.read_csv("new.csv")["id"].nunique() == 5
        command(f"fit waves.toml --out waves --scheme euler --threads 1 {brief}")
    diary, waves = lsdem.load(folder / "diary"), lsdem.load(folder / "waves")
    assert tomllib.loads(DIARY)["sampler"].items() <= diary.run["settings"].items()
    assert {"impulse", "level_sd"} < set(diary.labels["parameter"])
    found = diary.residuals()
    assert set(found["id"]) == set(IDS[:3]) and found["t"].unique()[:3].tolist() == [0, 4, 8]
    assert found.groupby("indicator")["observed"].min()["drug"] == 3 and len(indices(diary, "threshold")) == 2
    assert {"scheme": "euler", "threads": 1}.items() <= waves.run["settings"].items()
    assert waves.residuals()["observed"].tolist() == [1, 3, 4, 2, 5, 7]
    # The demo runs until it converges. A flag that it lacks is refused even beside --help.
    assert "-seed" in command("demo --seed 3 --help")
    command("demo --no-such-flag 3 --help", status=2)


PARTS = {name: part for name, part in globals().items() if name.startswith("use_")}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lsdem.InputWarning)  # far too short to converge
    with tempfile.TemporaryDirectory() as scratch:
        shared = Runs(Path(scratch))
        for name, part in PARTS.items():
            (Path(scratch) / name).mkdir()
            part(shared, Path(scratch) / name)
            print(name, "passed")
