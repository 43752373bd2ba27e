"""Random single entries, a logged diagonal, blocks of correlations, their default priors, and the limits."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

import torchlsdem as lsdem
from experiments.shared import many_states
from torchlsdem.diagnostics.power_scaling import power_scaling
from torchlsdem.model import multilevel
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.probes import typical
from torchlsdem.paths.schemes import choose_scheme

CPU = torch.device("cpu")
OWN = {"random": ["level", "rate", "diffusion_var"], "log": ["rate", "diffusion_var"]}


def problem_of(q=3, units=1.0, **options):
    names, table = many_states.names_of(q), many_states.sliders(0, q, 20, 30, (), 0.1)[0]
    table = table.assign(time=units * table["time"], age=table["id"] % 7)
    data = lsdem.read(table, id="id", time="time", indicators=names)
    return bind(lsdem.Model("ou", factors={name: [name] for name in names}, **options), data)


def indices(problem, parameter):
    return problem.labels.query("parameter == @parameter")["index"].tolist()


def rates_of(problem, count, subjects=1):
    """[draw, subject, q, q], from the prior."""
    evaluator = Evaluator(problem, CPU, torch.float64)
    effects = torch.randn(
        count, 1, subjects, len(problem.effects), generator=torch.Generator().manual_seed(0)
    )
    values = evaluator(evaluator.space.draw_prior(count, 0), effects)
    return values.at(evaluator.design_points(["dynamics"], problem.rows[:1]), "rate")[:, 0]


def test_single_entries_and_their_slopes():
    problem = problem_of(
        random=["rate[a,a]", "rate[c, b]", "level[b]", "level[a]:t"], formulas={"level": "t"}
    )
    assert indices(problem, "rate_sd") == ["a,a", "c,b"] and indices(problem, "level_sd") == ["b", "a:t"]
    varies = rates_of(problem, 1, 5)[0].std(0) > 0
    assert varies.nonzero().tolist() == [[0, 0], [2, 1]]


def test_only_the_diagonal_is_logged():
    problem = problem_of(log=["rate"], fixed={"rate": {"a,a": 0.5, "a,b": -0.25}})
    rates = rates_of(problem, 200)[:, 0]
    assert (rates.diagonal(0, 1, 2) > 0).all() and 0.3 < (rates[:, 2, 0] < 0).double().mean() < 0.7
    assert rates[0, 0, :2].tolist() == pytest.approx([0.5, -0.25])


def test_only_the_named_effects_are_correlated():
    problem = problem_of(**OWN, correlated=["level", "rate[b,b]"])
    assert indices(problem, "correlation")[:3] == [
        "level[a],level[b]",
        "level[a],level[c]",
        "level[a],rate[b,b]",
    ]
    assert len(indices(problem, "correlation")) == 6
    layout = DrawLayout(evaluator := Evaluator(problem, CPU, torch.float64))
    theta = evaluator.space.draw_prior(2, 0)
    torch.testing.assert_close(layout.theta(layout(theta)), theta)
    spread = evaluator.space.spread(evaluator.space.tables(evaluator.space.natural(theta)))
    covariance = spread.root @ spread.root.mT
    assert (covariance[0] != 0).sum() == len(problem.effects) + 12
    among = [7, 9, 0, 2]
    torch.testing.assert_close(spread.precision(among), covariance[:, among][:, :, among].inverse())


@pytest.mark.parametrize("q", [2, 6, 12])
def test_most_subjects_are_stable_under_the_default_priors(q):
    def stable(**options):
        return (
            (torch.linalg.eigvals(rates_of(problem_of(q, **options), 300, 4)).real > 0)
            .all(-1)
            .double()
            .mean()
        )

    assert stable(random=["rate"], log=["rate"]) > 0.5 > stable(random=["rate"])


def test_the_priors_follow_the_unit_of_time():
    slow, fast = (rates_of(problem_of(units=units, **OWN), 5, 2) for units in (24.0, 1.0))
    torch.testing.assert_close(24 * slow, fast)


def test_the_cross_effects_sds_are_pooled_but_for_those_with_a_prior_of_the_users():
    problem = problem_of(**OWN, priors={"rate_sd": {"a,b": "HalfNormal(1)"}})
    space = Evaluator(problem, CPU, torch.float64).space
    pool, theta = space.pool, space.draw_prior(4000, 0)
    assert len(pool.index) == 5
    covariance = multilevel.COMMON**2 + multilevel.APART**2 * np.eye(5)
    np.testing.assert_allclose(
        np.cov(theta[:, pool.index].T), covariance, atol=5 * 0.48 * math.sqrt(2 / 4000)
    )
    theta = theta[:1].repeat(6, 1).index_copy(1, pool.index, theta[:6, pool.index])
    exact = stats.multivariate_normal(pool.centres, covariance).logpdf(theta[:, pool.index])
    assert np.ptp(space.log_prior(theta).numpy() - exact) < 1e-9


def test_only_the_common_size_of_a_pool_counts_as_its_prior():
    layout = DrawLayout(Evaluator(problem_of(**OWN), CPU, torch.float64))
    pool, rng = layout.space.pool, np.random.default_rng(0)

    def pulls(offsets):
        theta = layout.space.guess()[0] + torch.tensor(0.15 * rng.normal(size=(4000, layout.space.size)))
        theta[:, pool.index] += pool.centres + torch.tensor(offsets) - theta[:, pool.index].mean(0)
        theta = theta[layout.space.log_prior(theta).isfinite()]  # A few have a negative SD.
        table = power_scaling(layout, layout(theta).numpy()[None])
        return table.query("parameter == 'rate_sd' and index == 'a,b'")["prior_pull"].item()

    assert abs(pulls([-1.5, 0.3, 0.3, 0.3, 0.3, 0.3])) < 0.1
    exact = 0.15 * 6 / (multilevel.APART**2 + 6 * multilevel.COMMON**2)
    assert pulls([-6.0] * 6) == pytest.approx(exact, abs=0.08)


def test_the_step_is_still_exact_far_out_in_a_log_normal_rates_tail():
    problem = problem_of(2, **OWN)
    scheme, (equation, _) = choose_scheme(problem, "linearized"), typical(problem)
    rate = np.array([[200 / np.quantile(problem.panel.gaps[problem.panel.gaps > 0], 0.1), 0.3], [-0.2, 0.5]])
    given = {
        "rate": torch.tensor(rate)[None, None, None],
        "diffusion_var": torch.eye(2).double()[None, None, None],
    }
    equation = replace(equation, parameters=equation.parameters | given)
    step = scheme.linear_step(equation, torch.full((1, 1, 1, 1), scheme.step, dtype=torch.float64))
    decay, limit = linalg.expm(-rate * scheme.step), linalg.solve_continuous_lyapunov(rate, np.eye(2))
    np.testing.assert_allclose(step.slope[0, 0, 0], decay, atol=1e-6)
    np.testing.assert_allclose(step.covariance[0, 0, 0], limit - decay @ limit @ decay.T, rtol=1e-2)


def test_a_saved_run_keeps_its_pooling(monkeypatch):
    problem = problem_of(**OWN)
    monkeypatch.setattr("torchlsdem.model.binding.POOLING", 0.1)
    assert bind(problem.model, problem.panel, problem.defaults()).pooling == problem.pooling > 0.5


def test_a_model_without_the_new_options_keeps_its_priors():
    priors = problem_of(random=["level", "rate"], correlated=True).defaults()["priors"]
    assert priors["rate_sd[a,b]"].startswith("HalfCauchy") and priors["rate[a,b, Intercept]"].startswith(
        "StudentT(df=2.0"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": ["rate[a,z]"]}, "entry of rate.*a,z"),
        ({"random": ["rates[a,a]"]}, "parameter in `random`"),
        ({"random": ["level"], "correlated": ["rate"]}, "random parameter in `correlated`"),
        ({"random": ["level[a]"], "correlated": ["level[b]"]}, "not random"),
        ({"correlated": "level"}, "or a list of parameters"),
        ({"log": ["rate"], "fixed": {"rate": {"b,b": 0}}}, r"rate\[b,b\] cannot be fixed at 0"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(lsdem.InputError, match=message):
        problem_of(**options)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (50, {"factors": True}, "50 states, and the limit is 16"),
        (400, {}, "400 indicators"),
        (15, {"factors": True, "random": ["rate"]}, "225 random effects"),
        (7, {"factors": True, "random": ["rate"], "correlated": True}, "49 correlated"),
    ],
)
def test_too_large_a_model_is_refused_before_anything_is_compiled(count, options, message, monkeypatch):
    monkeypatch.setattr("torchlsdem.runs.job.start_in_memory", lambda *_: pytest.fail("It began."))
    names = [f"y{k}" for k in range(count)]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, count)), columns=names).assign(
        time=range(12)
    )
    options = options | {"factors": {name: [name] for name in names} if options.get("factors") else None}
    with pytest.raises(lsdem.InputError, match=message):
        lsdem.fit(lsdem.Model("ou", **options), lsdem.read(table, time="time", indicators=names))
