"""A program written against release 1, which uses every public name in that release's manual.

Every later release must run it as it stands. It asserts names, shapes and columns, and no number that depends
on the sampler. Later releases may add columns and keys. All its data are simulated.
"""

import io
import json
import subprocess
import sys
import tempfile
import tomllib
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from functools import cached_property
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import constraints

import torchlsdem as lsdem
from torchlsdem.cli.app import main

IDS = ["s0", "s1", "s2", "s3"]
CHAINS, DRAWS = 8, 4  # leaving a subject out needs 30 draws in all
BRIEF = {"chains": CHAINS, "warmup": 2, "draws": DRAWS, "compile": False, "device": "cpu", "progress": False}

SUMMARY = "parameter index term mean sd z q2.5 q97.5 bh_q mcse ess_bulk ess_tail r_hat"
LEVELS = "parameter index term resolution mean sd mcse"
EQUILIBRIA = "period indicator covariate setting value mean sd q2.5 q97.5"
SUBJECTS = "id parameter index mean sd q2.5 q97.5"
WINDOWS = (
    "id night night_start night_end night_start_q2.5 night_start_q5 night_start_q95 night_start_q97.5 "
    "night_end_q2.5 night_end_q5 night_end_q95 night_end_q97.5 p_recorded"
)
PATHS = "id time t kind name mean low high"
RANKING = "model rank elpd se elpd_diff diff_se p_loo pareto_k likelihood_error unreliable converged"
SETTINGS = (
    "method step resolutions max_resolutions chains warmup draws seed device dtype compile alpha "
    "cross_probability cross_alpha pool_memory max_memory"
)


def has(found, names):
    """Columns or keys: all of `names` are there, in that order."""
    wanted = names.split()
    assert [name for name in found if name in wanted] == wanted, f"{list(found)} should have {wanted}"


@contextmanager
def refused():
    try:
        yield
    except lsdem.InputError:
        return
    raise AssertionError("An InputError was expected.")


def command(line, status=0):
    """The standard output of `torchlsdem line`."""
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        try:
            main(line.split())
        except SystemExit as stopped:
            assert (stopped.code or 0) == status, errors.getvalue()
        else:
            assert status == 0
    return output.getvalue()


def simulated_table():
    """A day of readings every two hours."""
    people = {
        "id": IDS,
        "age": [30, 45, 52, 70],
        "sex": ["f", "m", "m", "f"],
        "Bed": "23:00",
        "Rise": "07:00",
    }
    times = pd.DataFrame({"time": pd.date_range("2024-03-01 12:00", periods=12, freq="2h")})
    table = pd.DataFrame(people).merge(times, how="cross")
    rng, wake = np.random.default_rng(0), table["time"].dt.hour.between(7, 22).astype(int)
    state = wake + 0.4 * rng.standard_normal(len(table))
    noise = rng.standard_normal((3, len(table)))
    return table.assign(
        wake=wake,
        dose=rng.uniform(size=len(table)).round(2),
        sbp=(110 + 15 * state + 3 * noise[0]).round(),
        hr=(60 + 8 * state + 3 * noise[1]).round(),
        count=(5 + state + 0.2 * noise[2]).round(2),
    )


def panel(*indicators):
    return lsdem.read(simulated_table(), id="id", time="time", time_unit="12h", indicators=list(indicators))


def brief_fit(model, data, **keys):
    return lsdem.fit(model, data, **BRIEF | {"resolutions": 1, "step": "1h", "report": False} | keys)


def parameters(model, data):
    return set(brief_fit(model, data, chains=2, warmup=0, draws=1).labels["parameter"])


class Runs:
    """The saved fits that several parts read and none changes."""

    def __init__(self, folder):
        self.folder = folder

    @cached_property
    def dual(self):
        model = lsdem.Model(
            lsdem.DualOU(daytime="wake"),
            formulas={"day_level": "scale(age) + sex"},
            random=["day_level"],
            priors={"day_rate": dist.LogNormal(1.0, 1.0)},
        )
        return brief_fit(model, panel("sbp", "hr"), out=self.folder / "dual", resolutions=2, step=None)

    @cached_property
    def linear(self):
        model, out = lsdem.Model(lsdem.OU()), self.folder / "linear"
        return lsdem.fit(model, panel("sbp", "hr"), out=out, resolutions=1, **BRIEF)


def use_the_package(runs, folder):
    assert isinstance(lsdem.__version__, str)
    assert issubclass(lsdem.InputError, ValueError) and issubclass(lsdem.InputWarning, UserWarning)
    with refused():
        lsdem.Model("no_such_dynamics")
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = brief_fit(lsdem.Model("ou"), panel("sbp"))
    assert isinstance(fit, lsdem.Fit) and fit.converged is False and fit.folder is None
    assert fit.warnings[0] in [str(w.message) for w in caught if w.category is lsdem.InputWarning]


def use_read(runs, folder):
    def as_table(data):
        return lsdem.simulate(lsdem.Model("ou"), data, {})

    table = simulated_table()
    readings = pd.DataFrame(
        {"id": table["id"], "Date": table["time"].dt.strftime("%d/%m/%Y"), "Time": table["time"].dt.time}
    ).assign(tlak=table["sbp"].mask(table.index == 3, 0) * 1.25, poznámka="č")
    people = table[["id", "age"]].drop_duplicates()
    readings.to_csv(folder / "readings.csv", sep=";", decimal=",", encoding="cp1250", index=False)
    people.to_csv(folder / "people.csv", index=False)
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        table[["id", "time", "sbp"]].to_excel(book, sheet_name="Readings", index=False)
        people.to_excel(book, sheet_name="People", index=False)
    table.to_parquet(folder / "readings.parquet")
    table.to_csv(folder / "readings.tsv.gz", sep="\t", index=False)

    data = lsdem.read(
        folder / "readings.csv",
        subjects=folder / "people.csv",
        id="id",
        time=["Date", "Time"],
        indicators=["tlak"],
        missing=[0],
        time_unit="12h",
        standardize=False,
        day_first=True,
        time_zone="Europe/London",
        decimal=",",
        encoding="cp1250",
        max_gap="6h",
        max_file_size=1,
    )
    assert len(as_table(data)) == len(table) - 1
    layout, book = {"id": "id", "time": "time", "indicators": ["sbp"]}, folder / "book.xlsx"
    numbered = table.assign(time=np.arange(len(table)) % 12 * 120.0)
    unix = table.assign(time=1_709_294_400 + 60 * numbered["time"])
    for data in (
        lsdem.read(book, sheet="Readings", subjects=book, subjects_sheet="People", **layout),
        lsdem.read(folder / "readings.parquet", standardize="auto", **layout),
        lsdem.read(str(folder / "readings.tsv.gz"), standardize=True, **layout),
        lsdem.read(source=numbered, time_is="min", **layout),
        lsdem.read(unix, time_is="date", **layout),
        lsdem.read(table, **layout | {"id": ["id", "sex"]}),
    ):
        assert len(as_table(data)) == len(table)
    assert len(as_table(lsdem.read(table[:12], time="time", indicators=["sbp"]))) == 12


def use_the_built_in_dynamics(runs, folder):
    one, two = panel("count"), panel("count", "hr")
    dual = {f"{period}_{name}" for period in ("day", "night") for name in ("rate", "level", "power")}
    for name, dynamics, data, names in (
        ({"name": "dual_ou", "daytime": "wake"}, lsdem.DualOU("wake"), one, dual),
        ("ou", lsdem.OU(), one, {"rate", "level"}),
        ("double_well", lsdem.DoubleWell(), one, {"rate", "centre", "width"}),
        ("cox_ingersoll_ross", lsdem.CoxIngersollRoss(), one, {"rate", "level"}),
        ("lotka_volterra", lsdem.LotkaVolterra(), two, {"growth", "predation", "conversion", "death"}),
    ):
        found = parameters(lsdem.Model(name), data)
        assert found == names | {"diffusion_var", "noise_var", "initial_mean", "initial_var"}
        assert len(lsdem.simulate(lsdem.Model(dynamics), data, {}, step="30min")) == 48


def use_networks(runs, folder):
    for model, data in (
        (lsdem.Model("neural"), panel("sbp")),
        (
            lsdem.Model({"name": "neural", "hidden": [2, 2], "base": {"name": "dual_ou", "daytime": "wake"}}),
            panel("sbp"),
        ),
        (lsdem.Model(Everything(), priors={"net": dist.Normal(0.0, 2.0)}), panel("count", "hr")),
    ):
        assert len(lsdem.simulate(model, data, {}, step="1h")) == 48


def use_the_models_keys(runs, folder):
    data = panel("sbp", "hr")
    model = lsdem.Model(
        dynamics="ou",
        factors={"pressure": ["sbp", "hr"]},
        initial="stationary",
        prior_set="default",
        noise="student_t",
        random=["level", "rate"],
        correlated=True,
        log=["rate"],
        fixed={"loading": {"hr": 0.8}, "level": {"Intercept": 0}},
        formulas={"level": "sex", "intercept": "dose"},
        priors={"rate": "Normal(0, 1)", "level": {"sex": "Normal(0, 0.5)"}, "noise_var": "Gamma(2, rate=4)"},
    )
    found = parameters(model, data)
    assert {"noise_df", "level_sd", "rate_sd", "correlation", "intercept"} < found
    assert not found & {"loading", "initial_mean", "initial_var"}
    as_published = lsdem.Model(
        lsdem.DualOU("wake"), initial="factor_score", prior_set="paper", noise="normal"
    )
    assert "loading" in parameters(as_published, data)
    oscillator = lsdem.Model(
        "ou",
        factors={"position": ["sbp"], "velocity": []},
        initial="estimated",
        fixed={
            "rate": {"position,position": 0, "position,velocity": -1},
            "level": {"velocity": 0},
            "diffusion_var": {"position": 0.01, "position,velocity": 0},
            "noise_var": 0,
        },
    )
    labels = brief_fit(oscillator, panel("sbp"), chains=2, warmup=0, draws=1).labels
    assert labels.query("parameter == 'rate'")["index"].tolist() == ["velocity,position", "velocity,velocity"]


def use_formulas(runs, folder):
    data = panel("sbp")
    for formula in (
        "age * dose + center(t):sex",
        "0 + sex",
        '`dose` + C(sex, "m") + I(age > 50) + t + sin(2*pi*hour/24) + cos(2*pi*hour/24)',
        "log(age) + log2(1 + dose) + log10(2 + t) + log1p(t) + exp(dose) + sqrt(t) + abs(hour - 9) + tanh(t)",
        "poly(age, 2) + bs(dose, df=4)",
        'cr(dose, df=3, constraints="center") + cc(t, df=3, constraints="center")',
    ):
        priors = {"diffusion_var": "FoldedDistribution(StudentT(3, 0, 1))"}
        model = lsdem.Model("ou", formulas={"level": formula}, priors=priors)
        assert len(lsdem.simulate(model, data, {}, step="1h")) == 48


def use_day_and_night(runs, folder):
    data, values = panel("sbp"), {"day_rate": 9, "night_rate": 9, "day_level": 130, "night_level": 100}
    by_column, by_clock, by_subject = (
        lsdem.simulate(lsdem.Model(lsdem.DualOU(daytime)), data, values, step="30min")["sbp"]
        for daytime in ("wake", {"bed": "23:00", "rise": "07:00"}, {"bed": "Bed", "rise": "Rise"})
    )
    assert by_clock.equals(by_subject) and not by_clock.equals(by_column)
    model = lsdem.Model(lsdem.DualOU("estimated"), priors={"night_start": "Normal(23, 1)"})
    fit = brief_fit(model, data, out=folder)
    assert {"night_start", "night_end", "night_start_sd", "night_end_sd"} < set(fit.labels["parameter"])
    has(fit.windows(), WINDOWS)
    has(pd.read_csv(folder / "windows.csv"), WINDOWS)


def use_simulate(runs, folder):
    model = lsdem.Model(lsdem.DualOU("wake"), formulas={"day_level": "scale(age)"})
    values = {"day_rate": 3.0, "day_level": {"Intercept": 130, "scale(age)": 4}, "night_level": 110}
    table = lsdem.simulate(model=model, data=panel("sbp"), values=values, seed=1, step="10min")
    has(table, "id time sbp wake age")
    assert table.equals(lsdem.simulate(model, panel("sbp"), values, seed=1, step="10min"))
    assert not table.equals(lsdem.simulate(model, panel("sbp"), values, seed=2, step="10min"))


def use_the_samplers_keys(runs, folder):
    model, data = lsdem.Model("ou"), panel("sbp")
    fit = lsdem.fit(
        model=model,
        data=data,
        method="paper",
        step="1h",
        resolutions=2,
        max_resolutions=3,
        chains=2,
        warmup=2,
        draws=[4, 12],
        seed=3,
        device="cpu",
        dtype="float64",
        compile="auto",
        alpha=0.01,
        cross_probability=0.5,
        cross_alpha=0.0,
        pool_memory=0.1,
        max_memory=8,
        progress=False,
    )
    has(fit.run["settings"], SETTINGS)
    assert (fit.draws_at(1).shape[:2], fit.draws_at(resolution=2).shape[:2]) == ((2, 4), (2, 12))
    assert [level["steps"] for level in fit.run["levels"]] == [88, 176]
    assert {"rbbs_step", "rbbs_block", "cross_resolution"} <= set(fit.run["levels"][1]["acceptance"])
    keys = {
        "method": "auto",
        "resolutions": "auto",
        "max_resolutions": 2,
        "device": "auto",
        "dtype": "float32",
    }
    with redirect_stderr(io.StringIO()):
        assert brief_fit(model, data, step=0.1, progress=True, **keys).resolution in (1, 2)
    with refused():
        brief_fit(model, data, max_memory=1e-9)


def use_resuming(runs, folder):
    model, data = lsdem.Model("ou"), panel("sbp")
    keys = {"out": folder, "chains": 2, "warmup": 0, "draws": 1}
    first = brief_fit(model, data, **keys)
    assert not (folder / "report.html").exists()
    with refused():
        brief_fit(model, data, **keys)
    longer = lsdem.fit(model, first.panel, out=folder, resume=True, draws=2, progress=False, report=False)
    assert longer.draws.shape[1] == 2 and (longer.draws[:, :1] == first.draws).all()
    assert brief_fit(model, data, resume=True, resolutions=2, **keys | {"draws": 2}).resolution == 2
    again = lsdem.fit(model, data, overwrite=True, report=False, resolutions=1, step="1h", **BRIEF | keys)
    assert (again.draws == first.draws).all()


def tags(folder):
    found = EventAccumulator(str(folder)).Reload().Tags()
    return {*found["scalars"], *found["histograms"]}


def use_the_folder(runs, folder):
    fit = runs.dual
    assert (runs.linear.folder / "report.html").stat().st_size
    for name in ("records.npz", "data.nc", "checkpoint.pt"):
        assert (fit.folder / name).stat().st_size
    tables = {"summary.csv": SUMMARY, "levels.csv": LEVELS, "equilibria.csv": EQUILIBRIA}
    for name, columns in (tables | {"subjects.csv": f"{SUBJECTS} p_under_10"}).items():
        has(pd.read_csv(fit.folder / name), columns)
    run = json.loads((fit.folder / "run.json").read_text())
    has(
        run, "format finished versions settings model data seconds levels converged step_bias warnings labels"
    )
    has(run["settings"], SETTINGS)
    has(run["model"], "dynamics factors initial prior_set noise random correlated log fixed formulas priors")
    has(run["step_bias"], "largest bias_in_sd mcse_in_sd")
    assert run["finished"] is True and "torchlsdem" in run["versions"] and len(run["levels"]) == 2
    for level in run["levels"]:
        has(level, "resolution steps warmup draws warmup_seconds sampling_seconds acceptance")
        assert (level["compiled"], level["ranks"], level["warmup"], level["draws"]) == (False, 1, 2, DRAWS)
    posterior = arviz.from_netcdf(fit.folder / "posterior.nc").posterior
    assert posterior["day_level"].dims == ("chain", "draw", "day_level_term")
    assert posterior["noise_var"].dims == ("chain", "draw", "noise_var_index")
    board = fit.folder / "tensorboard" / "resolution-1"
    found = tags(board)
    assert {"posterior/loading[hr]", "speed/iterations_per_second", "warming_up"} < found
    # In so few draws, some scalars have no finite diagnostics, and then no tag.
    assert {"acceptance", "ess", "r_hat", "autocorrelation"} < {tag.split("/")[0] for tag in found}
    assert {"trace/loading[hr]", "log_density"} < tags(board / "chain-1")


def use_load(runs, folder):
    fit = lsdem.load(folder=runs.dual.folder)
    has(fit.labels, "parameter index term")
    assert fit.draws.shape == (CHAINS, DRAWS, len(fit.labels)) and (fit.draws == runs.dual.draws).all()
    assert fit.draws_at(1).shape == fit.draws.shape
    assert fit.posterior["day_level_term"].values.tolist() == ["Intercept", "scale(age)", "sex[T.m]"]
    assert fit.records["effects"]["values"].shape == (CHAINS, DRAWS, len(IDS), 1)
    assert fit.records["effects"]["draw"].tolist() == list(range(DRAWS))
    assert (fit.converged, fit.resolution, fit.folder) == (False, 2, runs.folder / "dual")
    assert fit.warnings == fit.run["warnings"] != []


def use_the_tables(runs, folder):
    fit, linear = lsdem.load(runs.dual.folder), runs.linear
    has(fit.summary(), SUMMARY)
    has(fit.levels(), LEVELS)
    assert fit.levels()["resolution"].unique().tolist() == ["1", "2", "extrapolated"]
    has(fit.step_bias(), "parameter index term bias mcse bias_in_sd moving")
    has(fit.coefficients(), "parameter index term mean sd z q2.5 q97.5 bh_q mark")
    has(fit.equilibria(), EQUILIBRIA)
    assert "average" in set(fit.equilibria()["setting"])
    has(fit.half_lives(), "period covariate setting value distance indicator median q2.5 q97.5 unit")
    assert set(fit.half_lives(distance=5)["distance"]) == {5}
    has(linear.half_lives(), "period mode covariate setting value median q2.5 q97.5 unit")
    has(fit.powers(), "parameter covariate setting value median q2.5 q97.5 p_above_1")
    has(fit.dips(), "id indicator mean sd q2.5 q97.5 p_under_10 observed night_readings")
    has(fit.subjects(), f"{SUBJECTS} p_under_10")
    rows = "day_level day_level_random_effect day_equilibrium night_equilibrium dip_percent"
    has(fit.subjects()["parameter"].unique(), rows)
    assert "equilibrium" in set(linear.subjects()["parameter"])
    assert linear.dips() is None and linear.powers() is None and fit.windows() is None


def use_prediction(runs, folder):
    fit, states = runs.dual, torch.linspace(-2, 2, 5)[:, None]
    assert fit.drift(states).shape == (CHAINS * DRAWS, 5, 1)
    by_night = fit.drift(states=states, t=0.5, covariates={"daytime": 0, "age": 60, "hour": 3})
    assert by_night.shape == (CHAINS * DRAWS, 5, 1)
    paths = fit.paths()
    has(paths, PATHS)
    assert set(paths["kind"]) == {"factor", "indicator"}
    assert len(paths) == len(IDS) * 45 * 3  # 22 hours in quarters of the median gap
    times = ["2024-03-01 14:05", "2024-03-02 13:00"]
    assert len(fit.paths(subjects="s1", times=times, level=0.9, seed=1)) == 2 * 3
    forecast = fit.forecast(
        horizon="2h", subjects=["s1"], covariates={"wake": 0}, points=3, level=0.9, seed=1
    )
    has(forecast, PATHS)
    assert len(forecast) == 3 * 3
    cohort = fit.simulate(seed=1)
    has(cohort, "id time sbp hr wake age sex")
    assert cohort["id"].unique().tolist() == IDS
    assert fit.simulate(subjects=6)["id"].nunique() == 6
    assert set(fit.simulate(covariates={"age": [35, 50, 65], "sex": "f"})["age"]) == {35, 50, 65}


def use_checks_and_comparison(runs, folder):
    fit, linear = runs.dual, runs.linear
    checks = fit.checks(cohorts=40, seed=1)
    has(checks, "check indicator observed low high p_value flagged")
    assert {
        "chi-squared",
        "increments at lag 1",
        "increments at lag 4",
        "largest increments",
        "day-night difference",
        "day-night difference in increments",
        "spread between subjects",
        "lower tail",
        "upper tail",
    } <= set(checks["check"])
    left_out = linear.leave_one_out(draws=30, particles=4, seed=1)
    has(left_out, "id readings elpd p_loo pareto_k likelihood_error reliable")
    assert left_out["id"].tolist() == IDS
    ranking = lsdem.compare(fits={"nonlinear": fit, "linear": linear}, draws=30, particles=4, seed=1)
    has(ranking, RANKING)
    assert set(ranking["model"]) == {"nonlinear", "linear"}
    shifts = linear.prior_sensitivity(variance=5.0, progress=False, draws=5)
    has(shifts, "parameter index term mean sd means_zero means_doubled means_halved largest_shift shift_mcse")
    page = linear.report(path=folder / "other.html", comparison=ranking, sensitivity=shifts, other=linear)
    assert page == folder / "other.html" and "nonlinear" in page.read_text(encoding="utf-8")


def use_the_figures(runs, folder):
    fit = runs.dual
    figures = [
        fit.plot_readings(subjects=["s0", "s1"]),
        fit.plot_path(subject="s1", horizon="2h"),
        fit.plot_drift(covariate="sex"),
        fit.plot_transitions(covariate="age"),
        fit.plot_shapes(),
        fit.plot_dips(),
        fit.plot_traces(parameters="day_rate"),
        fit.plot_autocorrelation(parameters=["noise_var[hr]"], other=fit),
        fit.plot_resolutions(parameters=["day_rate", "noise_var[hr]"]),
    ]
    assert all(isinstance(figure, Figure) and figure.axes for figure in figures)
    figures[-1].savefig(folder / "resolutions.png")


class Everything(lsdem.Dynamics):
    """Every declaration that a class can make."""

    noise = "full"
    domain = constraints.interval(0, 200)
    states = 2
    columns = ["dose"]
    daytime = "wake"

    gain = lsdem.Parameter(dist.Normal(0.0, 1.0))
    level = lsdem.Parameter(lambda scales: dist.Normal(scales.centre, scales.spread), "vector")
    coupling = lsdem.Parameter(prior=dist.Normal(0.0, 0.01), shape="matrix")
    spread = lsdem.Parameter(
        lambda scales: dist.LogNormal((scales.rate * scales.spread**2).log(), 1.0),
        "covariance",
        paper=dist.InverseGamma(3.0, 1.0),
    )

    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(2, 2)
        self.net.bias.requires_grad_(False)

    def drift(self, x, p, inputs):
        push = inputs.dose + inputs["dose"] * inputs.daytime + inputs.t + inputs.hour / 24
        pull = (p.level - x) + (p.coupling * (p.level - x)[..., None, :]).sum(-1)
        return 3 * pull + p.gain * push + self.net(x / 100).tanh()

    def diffusion(self, x, p, inputs):
        return torch.linalg.cholesky_ex(p.spread).L


def use_a_network_on_a_class_of_ones_own(runs, folder):
    unspellable = dist.TransformedDistribution(dist.Normal(0.0, 1.0), [dist.transforms.ExpTransform()])
    dynamics = lsdem.Neural(hidden=2, covariates=["dose"], base=Everything())
    model = lsdem.Model(dynamics, priors={"noise_var": unspellable})
    fit = brief_fit(model, panel("count", "hr"), chains=2, warmup=0, draws=1, out=folder)
    assert {"gain", "level", "coupling", "spread"} < set(fit.summary()["parameter"])
    assert [name.rpartition("net.")[2] for name in fit.posterior if "net." in name] == ["weight"]
    assert "warm_start/loss" in tags(folder / "tensorboard" / "warm-start")
    states = [[5.0, 60.0]]
    assert fit.drift(states, covariates={"dose": 0.5}).shape == (2, 1, 2)
    has(lsdem.load(folder).summary(), SUMMARY)
    with refused():
        lsdem.load(folder).drift(states)
    assert torch.equal(lsdem.load(folder, model).drift(states), fit.drift(states))


def use_a_monitor(runs, folder):
    class Watcher(lsdem.Monitor):
        def start(self, outset):
            self.outset, self.batches, self.closed = outset, [], False

        def update(self, batch):
            self.batches.append(batch)
            if batch.last:
                self.kept, self.statistics = batch.kept_draws(), batch.statistics()

        def note(self, text):
            super().note(text)

        def close(self):
            self.closed = True

    watcher = Watcher()
    fit = lsdem.fit(lsdem.Model("ou"), panel("sbp"), monitors=[watcher], resolutions=1, **BRIEF)
    watcher.note("Only a long wait has a note.")
    outset, first, last = watcher.outset, watcher.batches[0], watcher.batches[-1]
    assert outset.labels["parameter"].tolist() == fit.labels["parameter"].tolist()
    assert (outset.resolution, outset.iteration, outset.settings.chains) == (1, 0, CHAINS)
    assert len(outset.warm_start_losses) == 0
    assert first.warming and not last.warming and last.last and watcher.closed
    assert (last.resolution, last.iteration, last.planned) == (1, 2 + DRAWS, 2 + DRAWS)
    assert sum(batch.draws.shape[1] for batch in watcher.batches) == 2 + DRAWS
    assert (last.draws[:, -1] == fit.draws[:, -1]).all() and not last.draws.flags.writeable
    assert last.acceptance and all(0 <= rate <= 1 for rate in last.acceptance.values())
    assert last.log_density.shape == (CHAINS,) and last.seconds >= 0
    assert (watcher.kept == fit.draws).all()
    has(watcher.statistics, "mean sd mcse ess_bulk r_hat")


EVERY_KEY = """
[data]
file = "book.xlsx"
sheet = "Readings"
subjects = "book.xlsx"
subjects_sheet = "People"
id = "id"
time = "time"
time_is = "h"
time_unit = "12h"
indicators = ["sbp", "hr"]
missing = [0]
standardize = true
day_first = true
decimal = "."
encoding = "utf-8"
max_gap = "1d"
max_file_size = 10

[model]
dynamics = { name = "dual_ou", daytime = "wake" }
factors = { pressure = ["sbp", "hr"] }
initial = "estimated"
prior_set = "default"
noise = "normal"
random = ["day_level", "day_rate"]
correlated = true
log = ["day_rate"]
fixed = { night_power = 1 }

[model.formulas]
day_level = "scale(age)"

[model.priors]
day_level = { Intercept = "Normal(0, 1)", "scale(age)" = "Normal(0, 0.5)" }

[sampler]
method = "paper"
step = "1h"
resolutions = 1
max_resolutions = 2
chains = 2
warmup = 0
draws = 4
seed = 1
device = "cpu"
dtype = "float32"
compile = false
alpha = 0.01
cross_probability = 0.3
cross_alpha = 0
pool_memory = 1
max_memory = 8
"""


def use_a_study_file(runs, folder):
    table = simulated_table()
    table["time"] = np.arange(len(table)) % 12 * 2
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        table.drop(columns="age").to_excel(book, sheet_name="Readings", index=False)
        table[["id", "age"]].drop_duplicates().to_excel(book, sheet_name="People", index=False)
    (folder / "study.toml").write_text(EVERY_KEY)
    with chdir(folder):
        assert "day_level" in command("fit study.toml --out run --no-report")
    settings = lsdem.load(folder / "run").run["settings"]
    assert tomllib.loads(EVERY_KEY)["sampler"].items() <= settings.items()


LOGISTIC = """
import pyro.distributions as dist
import torchlsdem as lsdem
from torch.distributions import constraints


class Logistic(lsdem.Dynamics):
    domain = constraints.positive

    rate = lsdem.Parameter(dist.LogNormal(0.0, 1.0))
    capacity = lsdem.Parameter(dist.LogNormal(2.0, 1.0))
    volatility = lsdem.Parameter(dist.HalfNormal(1.0))

    def drift(self, x, p, inputs):
        return p.rate * x * (1 - x / p.capacity)

    def diffusion(self, x, p, inputs):
        return p.volatility * x
"""
GROWTH = """
[data]
file = "readings.csv"
id = "id"
time = "time"
time_unit = "12h"
time_zone = "Europe/London"
indicators = ["count"]

[model]
dynamics = "release_1_growth:Logistic"
formulas = { capacity = "scale(age)" }
"""


def use_the_commands(runs, folder):
    simulated_table().to_csv(folder / "readings.csv", index=False)
    (folder / "release_1_growth.py").write_text(LOGISTIC)
    (folder / "study.toml").write_text(GROWTH)
    own = "--dynamics release_1_growth:Logistic"
    options = (
        "--method paper --step 2h --resolutions 1 --max-resolutions 2 --chains 8 --warmup 0 --draws 4 "
        "--seed 1 --device cpu --dtype float64 --compile false --alpha 0 --cross-probability 0.3 "
        "--cross-alpha 0 --pool-memory 1 --max-memory 8 --no-report"
    )
    with chdir(folder):
        has(tomllib.loads(command("init readings.csv")), "data model")
        text = command("inspect study.toml --data readings.csv")
        (header,) = [line for line in text.splitlines() if line.startswith("Indicator")]
        has(header.split(), "Indicator count missing mean SD min max")
        assert "capacity" in command(f"fit study.toml --out first {options}")
        command(f"fit study.toml --out first {options}", status=2)
        command(f"fit study.toml --out second --data readings.csv --overwrite {options}")
        command("fit study.toml --out second --resume --draws 5 --no-report")
        assert not Path("first/report.html").exists()
        command(f"report first --against second --prior-sensitivity {own}")
        assert Path("first/report.html").exists()
        assert "elpd" in command(f"compare first second --draws 30 --particles 4 --seed 1 {own}")
        command(f"simulate first --out new.csv {own}")
        command(f"simulate first --out new.csv --overwrite --subjects 3 --covariate age=60 --seed 1 {own}")
        cohort = pd.read_csv("new.csv")
        assert cohort["id"].nunique() == 3 and set(cohort["age"]) == {60}
    fit = lsdem.load(folder / "second", dynamics=sys.modules.pop("release_1_growth").Logistic)
    assert fit.drift([[4.0]]).shape == (CHAINS * 5, 1, 1)


def use_the_help(runs, folder):
    def output(*arguments):
        line = [sys.executable, "-m", "torchlsdem", *arguments]
        return subprocess.run(line, capture_output=True, check=True, encoding="utf-8").stdout

    assert output("--version").split() == ["torchlsdem", lsdem.__version__]
    # Colours, where a terminal is forced, come between an option's dashes and its name.
    text = command("demo --help")
    assert "-out" in text and "-overwrite" in text
    assert "-report" in command("fit -h")


PARTS = {name: part for name, part in globals().items() if name.startswith("use_")}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lsdem.InputWarning)  # far too short to converge
    with tempfile.TemporaryDirectory() as scratch:
        shared = Runs(Path(scratch))
        for name, part in PARTS.items():
            (Path(scratch) / name).mkdir()
            part(shared, Path(scratch) / name)
            print(name, "passed")
