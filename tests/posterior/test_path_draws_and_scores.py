"""Joint draws of paths, held-out scores and the fitted equation, against the Kalman filter."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchlsdem as lsdem
from tests.support import kalman, linear, problems
from tests.support.fits import case_fit, pinned_fit, quick_fit
from tests.support.geweke import bound
from torchlsdem.posterior import path_draws

TIMES = [0.15, 0.3, 1.4, 1.45, 2.5, 3.0, 4.5]  # s2 is read at 0, 0.3, 1, 1.8 and 2.5.


def exact_at(model, id, times):
    """The joint mean and covariance of the states there."""
    rows = pd.concat([linear.readings().query("id == @id"), pd.DataFrame({"id": id, "time": times})])
    (nodes,), q = kalman.subjects_of(rows, "uv", np.inf), model.rate.shape[-1]
    mean, covariance = kalman.joint_posterior(model, nodes)
    places = (q * np.searchsorted(np.unique(rows["time"]), times)[:, None] + np.arange(q)).ravel()
    return mean[places], covariance[np.ix_(places, places)]


def largest_error(draws, mean, covariance):
    """Over its bound, among the means and all the covariances."""
    deviations = draws.reshape(len(draws), -1) - mean
    products = (deviations[:, :, None] * deviations[:, None] - covariance)[:, *np.triu_indices(len(mean))]
    columns = np.c_[deviations, products]
    return np.abs(columns.mean(0) / columns.std(0) * len(columns) ** 0.5).max() / bound(columns.shape[1])


@pytest.mark.parametrize(("name", "nodes"), [("one_factor", path_draws.NODES), ("random_effects", 10_000)])
def test_draws_match_the_kalman_smoother_between_times_too(name, nodes, monkeypatch):
    """With few nodes, several draws come from each chain."""
    monkeypatch.setattr(path_draws, "NODES", nodes)
    fit, model = pinned_fit(name)
    drawn = fit.sample_paths(["s2", "s0"], TIMES, draws=3000)
    assert drawn["state"].dims == ("draw", "subject", "point", "factor") and len(drawn["draw"]) == 3000
    np.testing.assert_allclose(drawn["t"], [TIMES] * 2)
    for id in ("s2", "s0"):
        mean, covariance = exact_at(model, id, TIMES)
        states = np.kron(np.eye(len(TIMES)), np.eye(model.rate.shape[-1])[:1])
        readings = np.kron(np.eye(len(TIMES)), model.loading[0])
        state, reading = (drawn[kind].sel(subject=id).to_numpy() for kind in ("state", "reading"))
        law = states @ mean, states @ covariance @ states.T
        assert largest_error(state, *law) < 1
        assert (
            largest_error(np.random.default_rng(0).permuted(state, axis=0), *law) > 1
        )  # Margins would not do.
        noise, intercepts = (np.tile(part[0], len(TIMES)) for part in (model.noise_var, model.intercept))
        assert (
            largest_error(
                reading, intercepts + readings @ mean, readings @ covariance @ readings.T + np.diag(noise)
            )
            < 1
        )


def test_the_default_times_are_those_of_paths_and_are_padded():
    fit = pinned_fit("one_factor")[0]
    drawn, table = fit.sample_paths(draws=3), fit.paths().query("kind == 'factor'")
    has_point = drawn["t"].notnull().to_numpy()
    np.testing.assert_allclose(drawn["t"].to_numpy()[has_point], table["t"])
    assert not has_point.all() and (drawn["state"].notnull().to_numpy()[..., 0] == has_point).all()
    assert drawn.equals(fit.sample_paths(draws=3)) and not drawn.equals(fit.sample_paths(draws=3, seed=1))
    with pytest.warns(lsdem.InputWarning, match="before the first row"):
        assert fit.sample_paths("s1", [-1.0], draws=2)["state"].isnull().all()


@pytest.mark.filterwarnings("ignore:The prediction for subject")
@pytest.mark.parametrize("case", ["dosed", "nights", "discrete", "partly_exact", "network", "censored"])
def test_every_kind_of_model_gives_draws(case):
    drawn = case_fit(case).sample_paths(times=[0.1, 0.6, 3.0], draws=5)
    assert np.isfinite(drawn["state"]).all() and np.isfinite(drawn["reading"]).all()


def test_a_dose_is_not_given_again_at_the_times_that_are_added():
    table = pd.DataFrame({"id": "a", "time": [0.0, 4, 8], "y": [0.1, 5, 5.2], "dose": [5.0, 0, 0]})
    fixed = {
        "rate": 1e-6,
        "level": 0,
        "diffusion_var": 1e-4,
        "impulse": 1,
        "initial_mean": 0,
        "initial_var": 1e-4,
    }
    model = lsdem.Model("ou", impulses=["dose"], fixed=fixed)
    fit = quick_fit(model, lsdem.read(table, id="id", time="time", indicators="y", standardize=False))
    states = fit.sample_paths(times=[0, 1, 2, 3, 9], draws=50)["state"].mean("draw").to_numpy().ravel()
    assert states == pytest.approx([0, 5, 5, 5, 5], abs=0.1)


@pytest.mark.filterwarnings("error:The prediction for subject")
@pytest.mark.parametrize("name", ["two_factors", "random_effects"])
def test_the_score_is_the_kalman_likelihood_averaged_over_the_draws(name):
    """The new subjects have the fitted ones' ids and later times, and must not be taken for them."""
    case, table = linear.LINEAR_CASES[name], linear.readings().eval("u = 0.5 - u").eval("time = time + 9")
    fit = quick_fit(
        case.model(), linear.linear_problem(name).panel, chains=8, warmup=30, draws=50, compile=True
    )
    found = fit.log_predictive(problems.panel(table), particles=64)
    values = dict(zip(linear.labels_of(fit.problem), fit.draws.reshape(400, -1).T, strict=True))
    if name == "two_factors":
        values["correlation"] = values["diffusion_var f,g"] / np.sqrt(
            values["diffusion_var f,f"] * values["diffusion_var g,g"]
        )
    logs = [
        kalman.log_likelihood(case.under("linearized", values), [nodes])
        for nodes in kalman.subjects_of(table, "uv", np.inf)
    ]
    error = np.abs(found["elpd"] - special.logsumexp(logs, 1, 1 / 400))
    assert found["id"].tolist() == ["s0", "s1", "s2", "s3"] and (found["mcse"] < 0.15).all()
    assert (error < (1e-3 if name == "two_factors" else found["mcse"])).all()


def test_residuals_of_other_data():
    fit = pinned_fit("random_effects")[0]
    again = fit.residuals(data=problems.panel(linear.readings().query("id == 's2'").assign(id="new")))
    np.testing.assert_allclose(again["residual"], fit.residuals().query("id == 's2'")["residual"])


@pytest.mark.parametrize("case", ["coupled", "effects", "network", "constrained"])
def test_the_module_is_the_fitted_equation_and_has_its_gradient(case):
    fit = case_fit(case)
    x = torch.tensor([[0.4, 1.1], [0.9, 0.3], [1.5, 0.7]], dtype=torch.float64)[:, : len(fit.problem.factors)]
    sde = fit.sde(5)
    for t in (0.0, 0.7):
        torch.testing.assert_close(sde.f(torch.tensor(t), x), fit.drift(x, t=t)[5])
        torch.testing.assert_close(sde.g(t, x), fit.diffusion(x, t=t)[5])
    assert sde.g(0, x).ndim == {"diagonal": 2, "general": 3}[sde.noise_type]
    assert torch.autograd.gradcheck(lambda x: (sde.f(0.2, x), sde.g(0.2, x)), x.requires_grad_())
    (mean := fit.sde()).f(0, x.float()).sum().backward()
    assert mean.theta.grad.any() and mean.g(0, x.float()).dtype == torch.float32
    with pytest.raises(lsdem.InputError, match="draws 0 to 31"):
        fit.sde(32)


def test_torchsde_agrees_with_simulate():
    torchsde = pytest.importorskip("torchsde", reason="It is in the bench extra.")
    fit, model = pinned_fit("one_factor")
    count, generator = 4000, torch.Generator().manual_seed(0)
    start = model.initial_mean.item() + model.initial_var.item() ** 0.5 * torch.randn(
        count, 1, generator=generator
    )
    noise = torchsde.BrownianInterval(0.0, 2.0, (count, 1), entropy=0)
    with torch.no_grad():
        states = torchsde.sdeint(fit.sde(), start, torch.tensor([0.0, 0.5, 2.0]), noise, dt=0.005)[1:, :, 0].T
    theirs = (states + model.noise_var[0, 0] ** 0.5 * torch.randn(count, 2, generator=generator)).numpy()
    ours = fit.simulate(count, schedule={"after": [0.5, 2.0]})["u"].dropna().to_numpy().reshape(count, 2)
    differences = np.c_[ours, ours**2, ours.prod(1)] - np.c_[theirs, theirs**2, theirs.prod(1)]
    assert np.abs(differences.mean(0) / differences.std(0) * count**0.5).max() < bound(5)


@pytest.mark.filterwarnings("ignore::torchlsdem.InputWarning")
def test_a_band_between_two_wells_comes_from_draws(monkeypatch):
    """Far from any reading, the state has the stationary law."""
    table = pd.DataFrame({"id": 0, "time": [0, 0.5, 30, 30.5], "y": [1.0, 0.9, -1, -0.9]})
    own = {"drift": lambda _, x, p, inputs: 1.5 * (x - x**3), "diffusion": lambda _, x, p, inputs: 0.9}
    model = lsdem.Model(type("Wells", (lsdem.Dynamics,), own)(), fixed={"noise_var": 0.02, "initial_var": 1})
    fit = quick_fit(model, problems.panel(table, "y"), step=0.1, warmup=100, draws=300, compile=True)
    x = np.linspace(-3, 3, 6001)
    mass = np.exp(2 * 1.5 * (x**2 / 2 - x**4 / 4) / 0.9**2).cumsum()
    end = np.interp(0.975, mass / mass[-1], x)

    def half_width():
        band = fit.paths(times=[15.0]).query("kind == 'factor'").iloc[0]
        return (band["high"] - band["low"]) / 2

    assert half_width() == pytest.approx(end, abs=0.1)
    monkeypatch.setattr("torchlsdem.posterior.misleading.WIDE", np.inf)
    assert half_width() > end + 0.25
