"""Simulated readings for the suite, each with its true values by "parameter[index, term]". NumPy alone."""

from collections.abc import Callable

import numpy as np
import pandas as pd

Truth = dict[str, float]
Field = Callable[[np.ndarray], np.ndarray]
_SUBSTEPS = 400  # in a gap


def follow(
    start: np.ndarray, drift: Field, noise: np.ndarray, gaps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """States [subject, reading, q], by fine Euler steps. `noise` is S, and `gaps` is [subject, gap]."""
    states = [start]
    for gap in gaps.T:
        x, step = states[-1], gap[:, None] / _SUBSTEPS
        for shock in rng.standard_normal((_SUBSTEPS, *x.shape)):
            x = x + drift(x) * step + np.sqrt(step) * shock @ noise.T
        states.append(x)
    return np.stack(states, 1)


def table_of(gaps: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """A row for each reading, from columns that broadcast to [subject, reading]."""
    time = np.pad(gaps.cumsum(1), ((0, 0), (1, 0)))
    columns = {"id": np.arange(len(time))[:, None] + 1, "time": time, **columns}
    return pd.DataFrame({name: np.broadcast_to(part, time.shape).ravel() for name, part in columns.items()})


def mixed_model(seed: int, noise_var: float) -> tuple[pd.DataFrame, Truth]:
    """945 readings of 231 people: covariates, a random intercept, and serial correlation in what is left."""
    rng, people, readings, most = np.random.default_rng(seed), 231, 945, 8
    rate, variance, between = 0.8, 0.3, 0.7
    gaps = rng.gamma(4.0, 0.25, (people, most - 1))
    start, noise = rng.normal(0, variance**0.5, (people, 1)), np.sqrt([[2 * rate * variance]])
    state = follow(start, lambda x: -rate * x, noise, gaps, rng)[..., 0]
    treated, age = rng.binomial(1, 0.5, (people, 1)), rng.normal(size=(people, 1)).round(2)
    own = rng.normal(0.2, between, (people, 1)) - 0.4 * treated + 0.25 * age
    table = table_of(gaps, treated=treated, age=age, y=own + state)
    table["y"] += 0.1 * table["time"] + rng.normal(0, noise_var**0.5, len(table))
    # Everyone comes once, and later visits are missed more and more often.
    visit = table.groupby("id").cumcount()
    kept = (visit * rng.uniform(0.2, 1, len(table))).nsmallest(readings).index
    truth = {"rate": rate, "diffusion_var": 2 * rate * variance, "intercept_sd[y]": between}
    slopes = {"Intercept": 0.2, "t": 0.1, "treated": -0.4, "age": 0.25}
    truth |= {f"intercept[y, {term}]": slope for term, slope in slopes.items()}
    return table.loc[kept].sort_index(), truth | {"noise_var[y]": noise_var}


def oscillator(seed: int) -> tuple[pd.DataFrame, Truth]:
    """20 subjects, read about hourly for two days, with a period of 6 hours."""
    rng, stiffness, damping = np.random.default_rng(seed), (2 * np.pi / 6) ** 2, 0.3
    gaps, rate = rng.uniform(0.7, 1.3, (20, 49)), np.array([[0, -1], [stiffness, damping]])
    state = follow(rng.normal(size=(20, 2)), lambda x: -x @ rate.T, np.diag([0, 0.8]), gaps, rng)
    truth = {"rate[velocity,position]": stiffness, "rate[velocity,velocity]": damping, "level[position]": 0}
    truth |= {"diffusion_var[velocity,velocity]": 0.64, "noise_var[y]": 0.1}
    return table_of(gaps, y=rng.normal(state[..., 0], 0.1**0.5)), truth


def three_factors(seed: int) -> tuple[pd.DataFrame, Truth]:
    """100 subjects of 50 readings, with two indicators of each factor and random levels."""
    rng, names = np.random.default_rng(seed), "abc"
    rate = np.array([[0.6, -0.2, 0.0], [0.1, 0.4, -0.15], [-0.2, 0.0, 0.8]])
    noise = np.array([[0.8, 0, 0], [0.2, 0.7, 0], [0, -0.2, 0.9]])
    gaps, levels = rng.gamma(3.0, 1 / 3, (100, 49)), rng.normal(0, 0.6, (100, 3))
    start = rng.normal(0, 0.9, (100, 3))
    state = follow(start, lambda x: (levels - x) @ rate.T, noise, gaps, rng)
    columns = {
        f"{name}{k}": rng.normal(loading * state[..., factor], 0.5)
        for factor, name in enumerate(names)
        for k, loading in ((1, 1.0), (2, 0.8))
    }
    truth = {f"level_sd[{name}]": 0.6 for name in names} | {f"noise_var[{name}]": 0.25 for name in columns}
    for (i, j), value in np.ndenumerate(rate):
        entry = f"[{names[i]},{names[j]}]"
        truth |= {f"rate{entry}": value, f"diffusion_var{entry}": (noise @ noise.T)[i, j]}
    return table_of(gaps, **columns), truth


def lotka_volterra(seed: int) -> tuple[pd.DataFrame, Truth]:
    """8 populations, whose prey is counted 30 times. `predation` is 0.5.

    Only the shape of a cycle tells `growth` from `death`, so they start far from their equilibrium.
    """
    rng, gaps, variance = np.random.default_rng(seed), np.full((8, 29), 0.5), 0.02

    def drift(logs: np.ndarray) -> np.ndarray:
        prey, predator = np.exp(logs).T
        return np.c_[1.0 - 0.5 * predator, 0.4 * prey - 0.8] - variance / 2

    logs = follow(np.log(rng.normal([5.0, 1.2], 0.25, (8, 2))), drift, variance**0.5 * np.eye(2), gaps, rng)
    truth = {"growth": 1.0, "conversion": 0.4, "death": 0.8, "noise_var[prey]": 0.02}
    truth |= {"diffusion_var[prey]": variance, "diffusion_var[predator]": variance}
    return table_of(gaps, prey=rng.normal(np.exp(logs[..., 0]), 0.02**0.5)), truth


def well_drift(x: np.ndarray) -> np.ndarray:
    return 2 * x * (1 - x**2)


def double_well(
    seed: int, subjects: int, readings: int, gap: float, noise_var: float
) -> tuple[pd.DataFrame, Truth]:
    """A path crosses between the wells about once in 7 units of time. The table has the true `state` too."""
    rng, gaps = np.random.default_rng(seed), np.full((subjects, readings - 1), gap)
    state = follow(rng.normal(size=(subjects, 1)), well_drift, np.eye(1), gaps, rng)[..., 0]
    truth = {"rate": 2.0, "centre": 0.0, "width": 1.0, "diffusion_var": 1.0, "noise_var[y]": noise_var}
    return table_of(gaps, state=state, y=rng.normal(state, noise_var**0.5)), truth


DIARY_RATE = np.array([[0.7, 0.0], [-0.35, 0.5]])  # Stress leads mood, and mood does not lead stress.
DIARY_NOISE = np.array([[1.2, 0.0], [0.3, 0.9]])
# Each item's factor, loading and first threshold. From a third to three quarters of the answers are 1.
DIARY_ITEMS = {
    "q1": (0, 1.0, 0.0),
    "q2": (0, 0.8, -0.9),
    "q3": (0, 1.3, 0.5),
    "q4": (1, 1.0, 0.0),
    "q5": (1, 0.7, 0.5),
}


def diary(seed: int) -> tuple[pd.DataFrame, Truth]:
    """60 subjects, 40 times and five floored five-point items, of two coupled factors with random levels."""
    rng, names, level, between = np.random.default_rng(seed), ("stress", "mood"), np.array([-0.3, -0.6]), 0.8
    gaps, levels = rng.gamma(4.0, 0.25, (60, 39)), rng.normal(level, between, (60, 2))
    state = follow(
        rng.normal(level, 1.3, (60, 2)), lambda x: (levels - x) @ DIARY_RATE.T, DIARY_NOISE, gaps, rng
    )
    truth, items = {}, {}
    for i, j in np.ndindex(2, 2):
        truth[f"rate[{names[i]},{names[j]}]"] = DIARY_RATE[i, j]
        truth[f"diffusion_var[{names[i]},{names[j]}]"] = (DIARY_NOISE @ DIARY_NOISE.T)[i, j]
        truth |= {f"level[{names[i]}]": level[i], f"level_sd[{names[i]}]": between}
    for item, (factor, loading, first) in DIARY_ITEMS.items():
        thresholds = first + np.array([0, 1.3, 2.4, 3.4])
        items[item] = 1 + np.digitize(rng.normal(loading * state[..., factor]), thresholds)
        truth[f"loading[{item},{names[factor]}]"] = loading
        truth |= {f"threshold[{item},{k}]": value for k, value in enumerate(thresholds, 1)}
    return table_of(gaps, **items), truth


def dosing(seed: int) -> tuple[pd.DataFrame, Truth]:
    """60 subjects take ten doses, 12 hours apart, and have two or three readings each. Time is in hours."""
    rng, rate, diffusion_var, noise_sd, tables = np.random.default_rng(seed), 0.08, 1e-3, 0.4, []
    for subject in range(60):
        doses = pd.DataFrame({"time": 12.0 * np.arange(10), "dose": rng.choice([50.0, 100.0])})
        visits = pd.DataFrame({"time": rng.uniform(0, 132, rng.integers(2, 4)).round(2) + 0.005, "dose": 0.0})
        rows, impulse, states = pd.concat([doses, visits]).sort_values("time"), rng.normal(0.05, 0.01), [0.0]
        for dose, kept in zip(rows["dose"][:-1], np.exp(-rate * np.diff(rows["time"])), strict=True):
            spread = np.sqrt(diffusion_var * (1 - kept**2) / (2 * rate))
            states.append(rng.normal(kept * (states[-1] + impulse * dose), spread))
        tables.append(
            rows.assign(id=subject, y=np.where(rows["dose"] == 0, rng.normal(states, noise_sd), np.nan))
        )
    truth = {
        "rate": rate,
        "level": 0,
        "impulse[dose]": 0.05,
        "impulse_sd[dose]": 0.01,
        "noise_var[y]": noise_sd**2,
    }
    return pd.concat(tables), truth
