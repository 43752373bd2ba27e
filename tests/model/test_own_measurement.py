"""A `Measurement` in place of the factor model. All data are simulated."""

from functools import cache

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import torchlsdem as lsdem
from tests.support import linear, problems
from tests.support.fits import brief_new_subjects, case_fit, quick_fit
from tests.support.geweke import move_of
from torchlsdem.cli.app import main
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.binding import bind
from torchlsdem.report import contents


class Lines(lsdem.Measurement):
    """The factor model, written out."""

    shift = lsdem.Parameter(dist.Normal(0.0, 0.5))
    slope = lsdem.Parameter(dist.Normal(0.8, 0.4))

    def __init__(self, first=1.0):
        super().__init__()
        self.unit = first

    def mean(self, x, p, inputs):
        return torch.cat(torch.broadcast_tensors(self.unit * x, p.shift + p.slope * x), -1)


class Decoder(lsdem.Measurement):
    states = 2

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2))

    def mean(self, x, p, inputs):
        return self.net(x)


def with_mean(mean, **attributes):
    return type("Mine", (lsdem.Measurement,), {"mean": staticmethod(mean), **attributes})()


@pytest.mark.parametrize(
    ("family", "readings"),
    [
        ("normal", "v"),
        ("student_t", "v"),
        ("lognormal", "exp(v)"),
        ("binary", "1.0 * (v > 0)"),
        ("ordinal", "1.0 * (v > 0) + (v > 0.7)"),
        ("poisson", "abs(3 * v) // 1"),
        ("negative_binomial", "abs(3 * v) // 1"),
    ],
)
def test_a_linear_one_has_the_factor_models_density_in_every_family(family, readings):
    data, found = problems.panel(linear.readings().assign(v=lambda t: t.eval(readings, engine="python"))), []
    common = {"rate": 0.7, "level": 0.2, "diffusion_var": 0.5, "initial_mean": 0, "initial_var": 1}
    common |= (
        {"noise_var": 0.3} | {"threshold": {"v,1": 0.1, "v,2": 0.9}}
        if family == "ordinal"
        else {"noise_var": 0.3}
    )
    common |= {"student_t": {"noise_df": 5}, "negative_binomial": {"overdispersion": 0.4}}.get(family, {})
    for measurement, own in [
        (None, {"intercept": {"v": 0.3}, "loading": {"v": 0.6}}),
        (Lines, {"shift": 0.3, "slope": 0.6}),
    ]:
        model = lsdem.Model("ou", measurement=measurement, family={"v": family}, fixed=common | own)
        target = problems.target_of(bind(model, data))
        nodes = torch.linspace(-1, 1, target.grid.nodes, dtype=torch.float64)[None, :, None]
        state = target.new_subjects(
            target.space.guess()[0][None], Randomness.seeded(0, torch.device("cpu"))
        )._replace(path=target.from_nodes(nodes))
        node, x = target.node_model.at(target.lanes.given(state)), state.path[:, 1:]
        found.append([node.log_evidence(x), *node.evidence_about(x)])
    assert all(torch.allclose(*pair) for pair in zip(*found, strict=True))


@pytest.mark.parametrize("size", [0.02, 1.0, 300.0])
def test_the_states_scale_comes_from_the_readings_and_a_hidden_one_is_known_as_such(size):
    x = size * np.random.default_rng(0).normal(2, 1, (8, 30, 1))
    measurement = with_mean(lambda x, p, inputs: torch.cat([x[..., :1] / size, (x[..., :1] / size) ** 3], -1))
    data = lsdem.from_tensors(np.c_[x / size, (x / size) ** 3], np.arange(30.0))
    problem = bind(lsdem.Model(problems.Oscillator(), measurement=measurement, factors=["x", "v"]), data)
    assert problem.factors == ["x", "v"] and list(problem.structure.observed) == [0]
    assert [problem.scales.centre[0], problem.scales.spread[0]] == pytest.approx([x.mean(), x.std()], rel=0.1)
    assert np.abs(problem.rough_states()[:, 0] - x.ravel()).mean() < 0.05 * size


def test_a_slope_whose_prior_is_centred_on_zero_does_not_inflate_the_states():
    slope, shift = (lsdem.Parameter(dist.Normal(0.0, 1.0), "indicator") for _ in range(2))
    measurement = with_mean(lambda x, p, inputs: p.shift + p.slope * x, slope=slope, shift=shift)
    problem = bind(lsdem.Model("ou", measurement=measurement), problems.panel(linear.readings()))
    assert 0.3 < problem.scales.spread < 2
    assert all(abs(cell.start) < 0.1 for cell in problem.parameters["shift"].coefficients)


def test_a_move_of_a_decoders_weights_alone_counts_the_readings():
    model = lsdem.Model(lsdem.Neural(2), measurement=Decoder(), fixed={"noise_var": 0.3})
    assert move_of(problems.target_of(bind(model, problems.panel())), "scales", "paper").reads


@cache
def decoded():
    return quick_fit(lsdem.Model(lsdem.Neural(2), measurement=Decoder()), problems.panel(), chains=2)


def test_a_decoder_is_judged_on_its_predictions():
    summary = decoded().summary()
    assert set(summary["parameter"]) == {"noise_var", "fitted_mean", "fitted_change"}
    assert np.isfinite(summary["mean"]).all() and "diffusion_var" in decoded().posterior
    known = bind(lsdem.Model(problems.Oscillator(), measurement=Decoder()), problems.panel()).labels
    assert {"stiffness", "fitted_change"} <= set(known.query("role != 'weight'")["parameter"])


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
@pytest.mark.parametrize("fit", [decoded, lambda: case_fit("measured")])
def test_predictions_and_the_report_work(fit, monkeypatch):
    brief_new_subjects(monkeypatch)
    fit = fit()
    page = contents.build(fit)
    assert not page.omissions and ("not identified" in page.html()) == (not fit.problem.identifies_states)
    assert np.isfinite(fit.forecast(1.0, points=2)["mean"]).all() and len(fit.simulate()) == len(
        fit.panel.time
    )
    assert np.isfinite(fit.log_predictive(fit.panel, draws=4, particles=4)["elpd"]).all()


def test_a_saved_run_needs_the_class_as_it_was(tmp_path):
    fit = quick_fit(lsdem.Model("ou", measurement=Lines(2.0)), problems.panel(), out=tmp_path)
    assert lsdem.load(tmp_path).summary().equals(fit.summary())
    assert lsdem.load(tmp_path, measurement=Lines).simulate().equals(fit.simulate())
    with pytest.raises(lsdem.InputError, match="measurement=Lines"):
        lsdem.load(tmp_path).simulate()
    with pytest.raises(lsdem.InputError, match="differs in its mean"):
        lsdem.load(tmp_path, measurement=Lines(3.0))
    with pytest.raises(lsdem.InputError, match="in: measurement"):
        quick_fit(lsdem.Model("ou"), problems.panel(), out=tmp_path, resume=True)


def test_a_study_file_names_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problems.table().to_csv("a.csv", index=False)
    (tmp_path / "s.toml").write_text(
        '[data]\nfile = "a.csv"\nid = "id"\ntime = "time"\nindicators = ["u", "v"]\n'
        '[model]\ndynamics = "ou"\nmeasurement = { name = "tests.support.problems:Bent" }\n'
        "[sampler]\ncompile = false\nwarmup = 2\ndraws = 4\n"
    )
    own = "--dynamics tests.support.problems:Bent"
    for command in ("inspect s.toml", "fit s.toml --out f --no-report", f"simulate f --out b.csv {own}"):
        with pytest.raises(SystemExit) as ended:
            main(command.split())
        assert not ended.value.code, capsys.readouterr().err
    assert len(pd.read_csv("b.csv")) == len(problems.table())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measurement": with_mean(lambda x, p, inputs: x)}, r"must be \[..., 2\]"),
        (
            {"measurement": with_mean(lambda x, p, inputs: 0 * x + torch.ones(2))},
            "does not depend on the state",
        ),
        ({"measurement": with_mean(lambda x, p, inputs: (x - x.mean()) * torch.ones(2))}, "on its own"),
        ({"measurement": with_mean(lambda x, p, inputs: x.detach() * torch.ones(2))}, "detached"),
        ({"measurement": with_mean(lambda x, p, inputs: x.log() * torch.ones(2))}, "not finite"),
        (
            {"measurement": with_mean(lambda x, p, inputs: x * torch.ones(2), a=Lines.shift)},
            "does not use it",
        ),
        ({"measurement": lsdem.Measurement()}, "no `mean"),
        ({"measurement": nn.Linear(1, 2)}, "subclass of Measurement"),
        ({"measurement": Decoder(), "factors": ["a"]}, "Make them agree"),
        ({"measurement": Lines(), "fixed": {"noise_var": 0}}, "cannot be 0"),
        ({"measurement": Lines(), "random": ["intercept"]}, "intercept"),
    ],
)
def test_mistakes_are_explained(keys, message):
    with pytest.raises(lsdem.InputError, match=message):
        quick_fit(lsdem.Model("ou", **keys), problems.panel())
