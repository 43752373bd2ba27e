"""The joint density under Euler's scheme against SciPy, term by term from the model's definition."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.linalg import solve_continuous_lyapunov

from tests.support.geweke import draw_states
from tests.support.problems import SCHEMES, coupled, problem_of, table, target_of
from torchlsdem import OU
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.dynamics.sde import Named
from torchlsdem.paths import lanes


def drawn(target):
    """A state, its parameters by label, and its density given them."""
    state = draw_states(target, 1, 0)
    labels = target.problem.labels[["parameter", "index", "term"]].replace("Intercept", "")
    names = [" ".join(filter(None, row)) for row in labels.to_numpy()]
    values = dict(zip(names, DrawLayout(target.evaluator)(state.theta)[0].tolist(), strict=True))
    return state, values, float(target.log_density(state).sum())


def walk(frame, nodes, step, first, transition, reading):
    """The sum of the log densities of first states, Euler steps and readings."""
    total, nodes = 0.0, iter(nodes)
    for _, rows in frame.groupby("id"):
        x, last = next(nodes), None
        total += first(x, rows.iloc[0])
        for row in rows.itertuples():
            count = 0 if last is None else int(np.ceil((row.time - last.time) / step))
            for k in range(count):
                length = (row.time - last.time) / count
                drift, variance = transition(x, last, last.time + k * length)
                x, mean = next(nodes), x + length * drift
                total += stats.multivariate_normal(mean, length * variance).logpdf(x)
            total, last = total + np.nansum(reading(x, row)), row
    assert next(nodes, None) is None
    return total


def means(x, v):
    return [x[0], v["intercept v"] + v["loading v"] * x[0]]


def test_the_dual_ou_with_covariates():
    target = target_of(problem_of("constrained"))
    state, v, found = drawn(target)

    def transition(x, row, time):
        if row.awake:
            rate, power = v["day_rate"] + v["day_rate dose"] * row.dose, v["day_power"]
            distance = v["day_level"] + v["day_level effort"] * row.effort - x
        else:
            rate, power, distance = v["night_rate"], v["night_power"], v["night_level"] - x
        variance = v["diffusion_var"] + v["diffusion_var dose"] * row.dose
        return rate * np.sign(distance) * np.abs(distance) ** power, variance

    def reading(x, row):
        noise = [v[f"noise_var {name}"] + v[f"noise_var {name} effort"] * row.effort for name in "uv"]
        return stats.norm(means(x, v), np.sqrt(noise)).logpdf([row.u, row.v])

    def first(x, row):
        return stats.norm(v["initial_mean"], v["initial_var"] ** 0.5).logpdf(x[0])

    assert found == pytest.approx(
        walk(table(), target.to_nodes(state.path)[0].numpy(), 0.25, first, transition, reading)
    )


def test_full_noise_a_drift_in_time_and_student_readings():
    target = target_of(bind(*coupled(noise="student_t")))
    state, v, found = drawn(target)

    def transition(x, row, time):
        drift = [v["rate"] * (1 - x[0]) + v["pull"] * np.sin(x[1]), np.cos(3 * time) - x[0] * x[1] / 2]
        mixed = v["mixing"] * np.tanh(x)
        scale = v["volatility"] * np.array([[np.sqrt(0.1 + x[0]), mixed[1]], [mixed[0], 0.3 + 0.6 * x[1]]])
        return np.array(drift), scale @ scale.T

    def reading(x, row):
        df, noise = ([v[f"{key} {name}"] for name in "uv"] for key in ("noise_df", "noise_var"))
        return stats.t(df, means(x, v | {"loading v": v["loading v,seen"]}), np.sqrt(noise)).logpdf(
            [row.u, row.v]
        )

    def first(x, row):
        names = ("seen", "hidden")
        variance = [[v[f"initial_var {a},{b}"] for b in names] for a in names]
        (a, b), ((aa, ab), (_, bb)) = [v[f"initial_mean {name}"] for name in names], variance
        means, spreads = np.array([a, b + ab / aa * (x[0] - a)]), np.sqrt([aa, bb - ab**2 / aa])
        return stats.truncnorm(-means / spreads, np.inf, means, spreads).logpdf(x).sum()

    nodes = target.to_nodes(state.path)[0].numpy()
    assert found == pytest.approx(walk(table(centre=1.0), nodes, 0.25, first, transition, reading))
    nodes[3, 1] = -0.01
    assert (
        target.log_joint(state._replace(path=target.from_nodes(torch.as_tensor(nodes)[None]))) == -torch.inf
    )


def test_random_effects_and_logarithms():
    target = target_of(problem_of("effects"))
    state, v, found = drawn(target)
    names = ["rate", "level", "diffusion_var"]
    correlation = np.eye(3)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        correlation[i, j] = correlation[j, i] = v[f"correlation {names[i]},{names[j]}"]
    root = np.array([[v[f"{name}_sd"]] for name in names]) * np.linalg.cholesky(correlation)
    effects = dict(zip("abcd", state.effects[0].numpy() @ root.T, strict=True))

    def transition(x, row, time):
        rate, level, variance = effects[row.id] + [v[name] for name in names]
        level += v["level dose"] * row.dose + v["level effort"] * row.effort
        return np.exp(rate + v["rate dose"] * row.dose) * (level - x), np.exp(variance)

    def reading(x, row):
        return stats.norm(means(x, v), np.sqrt([v["noise_var u"], v["noise_var v"]])).logpdf([row.u, row.v])

    def first(x, row):
        return stats.norm(v["initial_mean"], v["initial_var"] ** 0.5).logpdf(x[0])

    assert found == pytest.approx(
        walk(table(), target.to_nodes(state.path)[0].numpy(), 0.25, first, transition, reading)
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("longest", [1, 3])
def test_cuts_and_padding_change_nothing(longest, scheme, monkeypatch):
    target = target_of(problem_of("coupled"), scheme=scheme)
    state = draw_states(target, 3, 0)
    monkeypatch.setattr(lanes, "SHORTEST_FOR_FILLING", longest)
    other = target_of(problem_of("coupled"), scheme=scheme)
    moved = state._replace(path=other.from_nodes(target.to_nodes(state.path)))
    assert other.is_cut and not target.is_cut
    assert torch.allclose(other.log_joint(moved), target.log_joint(state), rtol=1e-12)


def test_the_stationary_law_solves_lyapunovs_equation():
    rate, noise = np.array([[1.0, 0.7], [-0.2, 0.5]]), np.array([[0.8, 0.3], [0.3, 0.4]])
    values = {"rate": rate, "diffusion_var": noise, "level": np.ones(2)}
    _, variance = OU().stationary(
        Named({name: torch.as_tensor(value)[None] for name, value in values.items()})
    )
    assert variance[0].numpy() == pytest.approx(solve_continuous_lyapunov(rate, noise))
