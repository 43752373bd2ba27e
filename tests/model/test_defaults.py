"""Stored defaults take the place of the rules, and of nothing that the user chose."""

import json

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import torchlsdem as lsdem
from tests.support.other_defaults import change_default_rules
from tests.support.prior_cases import Forced, Growth, cases, panel
from torchlsdem.model.binding import bind
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.parameters.priors import describe_prior
from torchlsdem.model.space import ParameterSpace

pytestmark = pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")

CASES = cases()
CPU = torch.device("cpu")


def stored(problem):
    return json.loads(json.dumps(problem.defaults(), allow_nan=False))


def near_the_start(problem):
    start, width = ParameterSpace(problem, CPU).guess()
    return start + 0.1 * width * torch.arange(1, len(start) + 1).sin()[None]


def log_prior(problem, theta):
    return ParameterSpace(problem, CPU).log_prior(theta).item()


def drift(problem, theta):
    """At every row of the data."""
    evaluator, rows = Evaluator(problem, CPU, torch.float64), problem.rows
    design_points = evaluator.design_points(["dynamics"], rows)
    values = evaluator(theta, torch.ones(1, 1, len(rows), len(problem.effects)))
    return values.equation(design_points).drift(
        torch.full((1, 1, len(rows), len(problem.factors)), 0.7).double()
    )


@pytest.mark.parametrize("name", CASES)
def test_stored_defaults_outlast_a_change_of_the_rules(name, monkeypatch):
    before = bind(*CASES[name])
    defaults, theta = stored(before), near_the_start(before)
    assert np.isfinite(log_prior(before, theta))
    change_default_rules(monkeypatch)
    after = bind(*CASES[name], defaults)
    assert log_prior(after, theta) == log_prior(before, theta)
    assert torch.equal(drift(after, theta), drift(before, theta))
    np.testing.assert_array_equal(after.y, before.y)
    np.testing.assert_equal(vars(after.input), vars(before.input))
    assert after.defaults() == defaults
    assert np.isfinite(log_prior(after, near_the_start(after)))
    assert log_prior(bind(*CASES[name]), theta) != pytest.approx(log_prior(before, theta))


@pytest.mark.parametrize("name", ["neural", "dual_ou"])
def test_without_them_the_scales_and_the_centring_change_the_drift(name, monkeypatch):
    before = bind(*CASES[name])
    theta = near_the_start(before)
    change_default_rules(monkeypatch)
    assert not torch.allclose(drift(bind(*CASES[name]), theta), drift(before, theta))


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("dual_ou", set()),
        ("given_priors", {"level[Intercept]", "rate[age]"}),
        ("neural_on_a_base", {"layers.1.weight", "layers.1.bias"}),
        ("subclass", {"noise_df[Intercept]"}),
        (
            "own_class",
            {"outer.weight", "outer.bias"}
            | {f"{name}[Intercept]" for name in ("rate", "share", "volatility")}
            | {f"capacity[{factor}, Intercept]" for factor in ("seen", "unseen")},
        ),
    ],
)
def test_the_users_priors_are_listed_apart(name, given):
    assert bind(*CASES[name]).defaults()["given_priors"].keys() == given


def test_under_the_papers_set_only_what_it_leaves_out_is_a_default():
    problem = bind(*CASES["paper"])
    defaults = stored(problem)
    assert defaults["priors"].keys() == {
        "night_rate[Intercept]",
        "night_rate[age]",
        "diffusion_var[sex[T.m]]",
        "day_level_sd",
    }
    loading = bind(*CASES["paper"], defaults).parameters["loading"]
    assert loading.coefficients[0].prior is loading.declaration.paper


@pytest.mark.parametrize(
    ("name", "kind", "parameter", "edited"),
    [
        ("own_class", Growth, "volatility", lsdem.Parameter(dist.HalfNormal(2.0))),
        (
            "own_class",
            Growth,
            "capacity",
            lsdem.Parameter(lambda scales: dist.LogNormal(scales.centre.log(), 0.7), "vector"),
        ),
        ("subclass", Forced, "level", lsdem.Parameter(dist.Normal(0.0, 9.0), "vector")),
    ],
)
def test_an_edit_to_the_users_class_changes_the_density(name, kind, parameter, edited, monkeypatch):
    before = bind(*CASES[name])
    defaults, theta = stored(before), near_the_start(before)
    monkeypatch.setattr(kind, parameter, edited)
    assert abs(log_prior(bind(*CASES[name], defaults), theta) - log_prior(before, theta)) > 0.1


def test_a_stored_prior_brings_its_range_and_a_start_inside_it():
    model, data = lsdem.Model("ou"), panel("a")
    defaults = stored(bind(model, data))
    defaults["priors"]["rate[Intercept]"] = "Uniform(50, 60)"
    (rate,) = bind(model, data, defaults).parameters["rate"].coefficients
    assert rate.lower == 50 < rate.start < rate.upper == 60


def test_a_default_that_text_cannot_spell_is_kept_only_while_its_rule_is(monkeypatch):
    def declare(rate):
        monkeypatch.setattr(lsdem.OU, "rate", lsdem.Parameter(dist.Gamma(2.0, rate), "matrix"))

    model, data = lsdem.Model("ou", log=["rate"]), panel("a")
    declare(1.0)
    defaults = stored(bind(model, data))
    (rate,) = bind(model, data, defaults).parameters["rate"].coefficients
    assert describe_prior(rate.prior) == defaults["priors"]["rate[Intercept]"]
    assert defaults["priors"]["rate[Intercept]"]["class"] == "TransformedDistribution"
    declare(2.0)
    with pytest.raises(lsdem.InputError, match=r"default prior of rate\[Intercept\] has changed"):
        bind(model, data, defaults)


def test_a_guessed_night_is_still_warned_of():
    defaults = stored(bind(*CASES["nights_without_clock"]))
    defaults["night"] |= {"start": 3.0, "end": 11.0}
    with pytest.warns(lsdem.InputWarning, match="looked for around 3 to 11"):
        bind(*CASES["nights_without_clock"], defaults)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"first_state": "folded"}, "first_state = 'folded'"),
        ({"scales": None}, "damaged"),
        ({"priors": {}}, r"day_rate\[Intercept\], for which"),
        ({"centred": {}}, "formula of day_rate"),
        ({"standardization": {"centre": [0], "scale": [1]}}, "number of indicators"),
        ({"scales": {"centre": [0, 0], "spread": [1, 1], "rate": 1, "columns": {}}}, "number of factors"),
        ({"scales": {"centre": [0], "spread": [1], "rate": 1, "columns": {"age": [0, 1]}}}, "columns"),
        ({"night": {"start": 23, "end": 7, "hours": 1}}, "nights are estimated"),
    ],
)
def test_defaults_that_do_not_fit_are_refused(change, message):
    defaults = stored(bind(*CASES["dual_ou"])) | change
    with pytest.raises(lsdem.InputError, match=message):
        bind(*CASES["dual_ou"], defaults)
