"""Warnings name the real cause. All data are simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support.small import KEYS
from torchlsdem.diagnostics.causes import likely_cause
from torchlsdem.model.binding import bind

TWO = {"a": ["u"], "b": ["v"]}


def panel(flat=(), **keys):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["u", "v"])
    table = table.assign(id=np.repeat(list("pqrst"), 8), time=np.tile(range(8), 5))
    table.loc[table["id"].isin(["q", "s"]), list(flat)] = -3.0
    return lsdem.read(table, id="id", time="time", indicators=["u", "v"], **keys)


def random(name, **options):
    return lsdem.Model("ou", random=[name], log=[name] * (name != "level"), **options)


@pytest.mark.parametrize(
    ("model", "data", "named"),
    [
        (random("diffusion_var"), panel("uv"), "u, v. With a random diffusion_var"),
        (random("rate"), panel("uv"), "u, v. With a random rate"),
        (random("noise_var"), panel("v"), "v. With a random noise_var"),
        (random("diffusion_var", factors=TWO), panel("v"), "v. With a random diffusion_var"),
        (
            random("diffusion_var", fixed={"noise_var": {"u": 0}}),
            panel("u"),
            "u. With a random diffusion_var",
        ),
        (random("diffusion_var"), panel("v"), None),  # u shows that the state moves
        (random("level"), panel("uv"), None),
        (random("noise_var"), panel("v", limits={"v": [-3, 9]}), None),
    ],
)
def test_subjects_who_never_vary_are_named_before_sampling(model, data, named):
    class Before(lsdem.Monitor):
        def start(self, outset):
            self.messages = [str(each.message) for each in seen if "never varies" in str(each.message)]

    with warnings.catch_warnings(record=True, action="always") as seen:
        fit = lsdem.fit(model, data, monitors=[before := Before()], progress=False, **KEYS | {"draws": 8})
    assert len(before.messages) == bool(named)
    for text in (*before.messages, fit.run["advice"]) if named else ():
        assert f"Subject 'q', 's' never varies in {named}" in text and "Try draws" not in text


def cause(model, worst, alike=None):
    problem = bind(model, panel())
    table = problem.labels.assign(r_hat=2.0)
    place = {f"{row.parameter}[{row.index}]": k for k, row in enumerate(table.itertuples(index=False))}
    draws = np.random.default_rng(0).normal(5, 1, (2, 100, len(table)))
    for first, second in alike or {}:
        draws[..., place[first]] = draws[..., place[second]]
    return likely_cause(problem, table, draws, [place[worst]], {})


def test_a_covariance_does_not_stand_in_for_itself():
    model, mirrored = lsdem.Model("ou", factors=TWO), [("initial_var[a,b]", "initial_var[b,a]")]
    assert "stand in" not in cause(model, "initial_var[a,b]", mirrored)
    assert "stand in" in cause(model, "rate[a,b]", [("rate[a,b]", "rate[b,a]")])


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
def test_the_worst_estimates_do_not_list_a_covariance_twice():
    fixed = {"rate": [[1, 0], [0, 1]], "level": 0, "diffusion_var": 1, "noise_var": 1, "initial_mean": 0}
    model = lsdem.Model("ou", factors=TWO, fixed=fixed | {"initial_var": {"a": 1, "b": 1}})
    advice = lsdem.fit(model, panel(), progress=False, **KEYS | {"draws": 8}).run["advice"]
    assert "initial_var[a,b]" in advice and "initial_var[b,a]" not in advice


def test_advice_is_not_what_the_model_already_does():
    assert 'Try initial = "stationary".' in cause(random("level"), "level_sd[]")
    assert "stationary" not in cause(random("level", initial="stationary"), "level_sd[]")
