"""What the estimates owe to the priors, which of them are effects, and the units of what the user gives."""

import numpy as np
import pandas as pd
import pytest

import torchlsdem as lsdem
from tests.support import problems
from tests.support.fits import quick_fit
from torchlsdem.cli.describe import describe
from torchlsdem.diagnostics.power_scaling import conflict_warning, power_scaling
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.own_units import given_in_own_units
from torchlsdem.posterior.fitted import FittedModel
from torchlsdem.posterior.sensitivity import variant
from torchlsdem.report import contents
from torchlsdem.sampling.settings import Settings

ALL_BUT_LEVEL = {"rate": 1, "diffusion_var": 1, "noise_var": 0.5}


@pytest.mark.parametrize(
    "share, mean, finding", [(0.02, 0.3, ""), (0.8, 0.1, "prior decides"), (0.3, 3.0, "conflict")]
)
def test_power_scaling_gives_a_normal_priors_share_and_pull(share, mean, finding):
    model = lsdem.Model("ou", initial="stationary", fixed=ALL_BUT_LEVEL, priors={"level": "Normal(0, 1)"})
    layout = DrawLayout(FittedModel(quick_fit(model, problems.panel(indicators="u"))).evaluator)
    table = power_scaling(layout, np.random.default_rng(0).normal(mean, share**0.5, (4, 5000, 1)))
    (row,) = table.to_dict("records")
    assert abs(row["prior_share"] - share) < 4 * row["share_mcse"] < 0.3
    assert abs(row["prior_pull"] + mean * share**0.5) < 4 * row["pull_mcse"] < 0.2
    assert row["finding"] == finding and bool(conflict_warning(table)) == (finding == "conflict")


def test_a_prior_that_fights_the_data_is_named_by_the_fit_and_its_report():
    model = lsdem.Model("ou", initial="stationary", fixed=ALL_BUT_LEVEL, priors={"level": "Normal(3, 0.3)"})
    with pytest.warns(lsdem.InputWarning, match=r"priors and the data disagree.*level\[Intercept\] \(up"):
        fit = lsdem.fit(model, problems.panel(indicators="u"), progress=False)
    assert fit.prior_influence()["finding"].tolist() == ["conflict"]
    assert "Some priors are at odds with the data" in contents.build(fit).html()


def test_the_variants_change_the_variances_priors_and_follow_the_unit_of_time():
    priors, settings = [], {"warmup": 0, "dtype": "float64"}
    for unit in (1, 50):
        data = problems.panel(problems.table().assign(time=lambda table, unit=unit: unit * table["time"]))
        model = variant(quick_fit(lsdem.Model("ou"), data, **settings), 2.0, None)
        found = {name: next(iter(by.values()))["Intercept"] for name, by in model.priors.items()}
        priors.append({name: np.array([prior.loc, prior.scale], float) for name, prior in found.items()})
    assert {"noise_var", "diffusion_var", "initial_var"} < set(priors[0])
    for name, prior in priors[0].items():
        ratio = 50 if name in ("rate", "diffusion_var") else 1
        np.testing.assert_allclose(prior, ratio * priors[1][name], rtol=1e-4)


@pytest.mark.parametrize(
    "formula, effects",
    [
        ("0 + sex", []),
        ("0 + sex + effort", ["effort"]),
        ("0 + male + female", []),
        ("0 + effort", ["effort"]),
        ("sex", ["sex[T.m]"]),
    ],
)
def test_only_a_contrast_is_an_effect(formula, effects):
    table = problems.table()
    male = table["id"].isin(["a", "b"])
    data = problems.panel(table.assign(sex=np.where(male, "m", "f"), male=1 * male, female=1 - male))
    found = quick_fit(lsdem.Model("ou", formulas={"level": formula}), data).coefficients()
    assert found.loc[found["bh_q"].notna(), "term"].tolist() == effects


def pressures():
    table = problems.table()
    table[["u", "v"]] = [120, 80] + table[["u", "v"]] * [20, 10]
    return table, problems.panel(table, standardize="auto")


def test_given_values_are_shown_in_the_readings_own_units():
    table, data = pressures()
    model = lsdem.Model(
        "ou", fixed={"noise_var": {"v": 0.25}, "rate": 2}, priors={"level": "Normal(1, 1e-6)"}
    )
    shown = given_in_own_units(problem := bind(model, data)).set_index("parameter")["in own units"]
    assert list(shown.index) == ["level", "noise_var[v]"]
    assert shown["level"].startswith(f"{table['u'].mean() + table['u'].std():.4g} (")
    assert shown["noise_var[v]"] == f"{0.25 * table['v'].var():.4g} v²"
    assert shown["noise_var[v]"] in describe(problem, Settings())
    assert shown["noise_var[v]"] in contents.build(quick_fit(model, data)).html()
    assert given_in_own_units(bind(model, problems.panel(table))).empty


def test_a_fixed_value_never_changes_its_meaning_in_silence(recwarn):
    (table, data), model = pressures(), lsdem.Model("ou", fixed={"noise_var": 4})
    with pytest.warns(lsdem.InputWarning, match="`simulate` takes the fixed noise_var"):
        assert isinstance(lsdem.simulate(model, data), pd.DataFrame)
    assert f"means {4 * table['u'].var():.4g} u²" in quick_fit(model, data).warnings[0]
    lsdem.simulate(model, problems.panel(table))
    assert not [each for each in recwarn if each.category is lsdem.InputWarning]
