"""A model's options: what they do, and what a mistake in them is told."""

import json

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

from tests.support.problems import CASES, panel, problem_of, table
from tests.support.sampling import started
from torchlsdem import OU, InputError, InputWarning, Model
from torchlsdem.model.binding import bind
from torchlsdem.model.space import ParameterSpace

TWO = {"f": ["u"], "g": ["v"]}
MISTAKES = [
    ({"dynamics": "dualou"}, "Did you mean 'dual_ou'"),
    ({"dynamics": "dual_ou"}, "daytime"),
    ({"dynamics": {"name": "ou", "daytime": "awake"}}, "do not suit OU"),
    ({"dynamics": {"name": "dual_ou", "daytime": "dose"}}, "'dose' must be 1 by day"),
    ({"dynamics": {"name": "neural", "hidden": [0]}}, "`hidden`"),
    ({"dynamics": "double_well", "factors": TWO}, "has 1 state"),
    ({"dynamics": "double_well", "initial": "stationary"}, "stationary law"),
    ({"initial": "estimate"}, "Did you mean 'estimated'"),
    ({"noise": "student"}, "Did you mean 'student_t'"),
    ({"correlated": "yes"}, "true or false"),
    ({"fixed": {"levl": 0}}, "`fixed`.*Did you mean 'level'"),
    ({"formulas": {"levl": "dose"}}, "`formulas`.*Did you mean 'level'"),
    ({"priors": {"levl": "Normal(0, 1)"}}, "`priors`.*Did you mean 'level'"),
    ({"random": ["levl"]}, "`random`.*Did you mean 'level'"),
    ({"random": ["level"], "fixed": {"level_sd": 0}}, "level_sd cannot be fixed at 0"),
    (
        {
            "formulas": {"rate": "awake"},
            "fixed": {"rate": {"Intercept": -0.1}},
            "priors": {"rate": {"awake": "Normal(1, 0.1)"}},
        },
        "The prior of rate is 0 unless it stays within 0 to inf at every row",
    ),
    ({"log": ["rat"]}, "`log`.*Did you mean 'rate'"),
    ({"formulas": {"level": "dos"}}, "dos"),
    ({"formulas": {"level": 3}}, "must be text"),
    ({"factors": {"f": ["u", "vv"]}}, "Did you mean 'v'"),
    ({"factors": {"f": ["u"]}}, "v loads on no factor"),
    ({"factors": {"f": ["u", "v"], "g": ["v", "u"]}}, "'f' is not identified"),
    ({"factors": {"f": ["u", "v"], "g": []}}, "'g' has no indicator"),
    ({"random": ["intercept"]}, "level of the factor.*not identified"),
    ({"formulas": {"intercept": "dose"}}, "level of the factor.*not identified"),
    ({"random": ["rate"]}, r'add log = \["rate"\]'),
    ({"log": ["level"]}, "Only a positive parameter"),
    ({"random": ["level"], "formulas": {"level_sd": "dose"}}, "describes the population"),
    ({"fixed": {"rate": -1}}, "rate cannot be fixed at -1"),
    ({"fixed": {"rate": {"Intercept": -1}}}, "rate cannot be fixed at -1"),
    ({"fixed": {"rate": "fast"}}, "fixed.rate must be a number"),
    ({"fixed": {"loading": {"x": 1}}}, "fixed.loading.*'x'"),
    ({"fixed": {"level": 0}, "formulas": {"level": "dose"}}, "fixed and also has a formula"),
    ({"fixed": {"noise_var": 0}}, "v has noise_var = 0"),
    ({"fixed": {"noise_var": {"u": 0}}}, "two values at the time of.*subject 'a'"),
    ({"fixed": {"noise_var": {"v": -1}}}, "noise_var cannot be fixed at -1"),
    ({"fixed": {"diffusion_var": [[1, 2], [2, 1]]}, "factors": TWO}, "positive definite"),
    ({"priors": {"rate": 3}}, "must be a distribution"),
    ({"priors": {"rate": "Uniform(-2, -1)"}}, "prior of rate lies outside its range"),
    ({"priors": {"rate": dist.Poisson(2.0)}}, "continuous"),
    ({"priors": {"noise_var": dist.Gamma(torch.ones(3), 1.0)}}, r"shape \[3\]"),
    ({"priors": {"level": {"dose": "Normal(0, 1)"}}}, "priors.level.*'dose'"),
]


def bound_model(dynamics="ou", indicators="uv", **options):
    return bind(Model(dynamics, **options), panel(indicators=indicators))


@pytest.mark.parametrize(("options", "message"), MISTAKES)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        started(bound_model(**options))


@pytest.mark.parametrize(
    "options",
    [
        {"random": ["rate"], "log": ["rate"]},
        {"random": ["intercept"], "fixed": {"level": {"Intercept": 0}}},
        {"formulas": {"intercept": "dose"}, "fixed": {"level": {"Intercept": 0}}},
        {"factors": {"f": ["u", "v"], "g": []}, "fixed": {"rate": {"f,g": -1}, "level": {"g": 0}}},
    ],
)
def test_the_advice_in_those_messages_works(options):
    space = ParameterSpace(bound_model(**options), torch.device("cpu"))
    assert space.log_prior(space.guess()[0][None]).isfinite().all()


def free(problem, name):
    rows = problem.labels[problem.labels["parameter"] == name]
    return list(zip(rows["index"], rows["term"], strict=True))


def test_fixed_takes_numbers_entries_and_terms():
    fixed = {"intercept": 0, "loading": {"w": 0.4}, "level": {"dose": 2.0}, "rate": 3.0}
    problem = bound_model(indicators="uvw", fixed=fixed, formulas={"level": "dose + effort"}, log=["rate"])
    assert free(problem, "intercept") == free(problem, "rate") == []
    assert free(problem, "loading") == [("v", "")]
    assert free(problem, "level") == [("", "Intercept"), ("", "effort")]
    np.testing.assert_equal(problem.parameters["loading"].constants.ravel(), [1, np.nan, 0.4])
    np.testing.assert_equal(problem.parameters["level"].constants.ravel(), [np.nan, 2, np.nan])
    assert problem.parameters["rate"].constants.item() == pytest.approx(np.log(3))


def test_a_table_may_mix_whole_entries_and_single_terms():
    fixed = {"noise_var": {"u": 0.5, "v": {"dose": 0}}}
    problem = bound_model(fixed=fixed, formulas={"noise_var": "dose"}, log=["noise_var"])
    np.testing.assert_allclose(problem.parameters["noise_var"].constants, [[np.log(0.5), 0], [np.nan, 0]])


def test_priors_reach_the_entries_and_terms_that_they_name():
    slope, noise = dist.Laplace(0.0, 0.1), dist.Gamma(2.0, 3.0)
    problem = bound_model(
        formulas={"level": "dose"}, priors={"level": {"dose": slope}, "noise_var": {"v": noise}}
    )
    for name, prior in (("level", slope), ("noise_var", noise)):
        assert [coefficient.prior is prior for coefficient in problem.parameters[name].coefficients] == [
            False,
            True,
        ]


@pytest.mark.parametrize("case", CASES)
def test_a_description_gives_back_the_same_prior(case):
    problem = problem_of(case)
    description = json.loads(json.dumps(problem.model.describe()))
    model = Model.from_description(description, type(problem.model.dynamics), problem.model.measurement)
    assert model.describe() == description
    first, second = (
        ParameterSpace(each, torch.device("cpu")) for each in (problem, bind(model, problem.panel))
    )
    theta = first.draw_prior(3, 0)
    assert torch.allclose(first.log_prior(theta), second.log_prior(theta))


def test_a_description_asks_for_a_users_class():
    with pytest.raises(InputError, match="dynamics=Coupled"):
        Model.from_description(problem_of("coupled").model.describe())


def test_a_covariate_in_time_is_not_taken_for_a_constant_of_the_subject():
    """Each subject is read at its own fixed hour, but the drift meets every hour in between."""
    frame = table({name: [0, 1, 2] for name in "abc"})
    frame["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(
        24 * frame["time"] + frame.index // 3 * 5, "h"
    )
    problem = bind(Model(OU(), formulas={"level": "hour"}, random=["level"]), panel(frame))
    assert np.isnan(problem.subject_terms["level"][:, 1]).all()


def test_data_without_nights_get_a_warning():
    with pytest.warns(InputWarning, match="night parameters are only their prior"):
        bind(Model({"name": "dual_ou", "daytime": "awake"}), panel(table().assign(awake=1)))
