"""The benchmark's peers, in NumPyro: NUTS over all paths, and NUTS on an extended Kalman filter.

Both fit the dual OU to a table like cohort.py's, under the benchmark's priors, on the Euler grid of
resolution 1, with intercepts of 0 and a standard normal first state. Both get help that torchlsdem does
not: they start at the truth, with each coordinate scaled to about its posterior SD.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro.infer import NUTS

from experiments.shared import cohort
from experiments.validation.known_priors import DUAL_OU

numpyro.enable_x64()


class Parameters(NamedTuple):
    """In the order of `cohort.truth`."""

    coefficients: Any  # [drift parameter, term]
    log_diffusion_var: Any
    log_noise_var: Any  # [indicator]
    free_loading: Any  # [indicator - 1]

    @property
    def loading(self) -> jax.Array:
        return jnp.append(1.0, self.free_loading)

    def flat(self) -> np.ndarray:
        variances = np.exp(np.append(self.log_diffusion_var, self.log_noise_var))
        return np.concatenate([np.ravel(self.coefficients), variances, self.free_loading])


class Padded:
    """A cohort as rectangular arrays. Padding has gaps of length 1 and steps of length 0."""

    def __init__(self, frame: pd.DataFrame) -> None:
        frame = frame.sort_values(["id", "time"])
        by_subject = frame.groupby("id")
        where = by_subject.ngroup().to_numpy(), by_subject.cumcount().to_numpy()

        def per_reading(values: np.ndarray) -> np.ndarray:
            return _scatter(values, *where)

        self.seen = per_reading(np.ones(len(frame)))  # [subject, reading]
        self.readings = per_reading(frame[cohort.INDICATORS].to_numpy())  # [subject, reading, indicator]
        self.gap = np.where(self.seen[:, 1:], np.diff(per_reading(frame["time"].to_numpy())), 1.0)
        cuts = (np.ceil(self.gap / cohort.STEP - 1e-6) * self.seen[:, 1:]).astype(int)  # [subject, gap]
        self.node = np.pad(cuts.cumsum(1), ((0, 0), (1, 0)))  # [subject, reading]

        subject, gap = (np.repeat(index.ravel(), cuts.ravel()) for index in np.indices(cuts.shape))
        position = np.concatenate([np.arange(steps) for steps in self.node[:, -1]])
        awake = per_reading(frame["wake"].to_numpy() == 1)
        self.gap_of_step = _scatter(gap, subject, position)  # [subject, step]
        self.step = _scatter(self.gap[subject, gap] / cuts[subject, gap], subject, position)
        self.awake = _scatter(awake[subject, gap], subject, position)

        self.kind = "dual" if "age" in frame else "plain"
        people = by_subject.first().assign(Intercept=1.0)
        self.designs = [  # [term, subject], by day and by night
            people[["Intercept", *(cohort.covariates_of(regime) if self.kind == "dual" else [])]].to_numpy().T
            for regime in ("day", "night")
        ]

    def regimes(self, parameters: Parameters) -> tuple[jax.Array, jax.Array]:
        """[rate level power, subject], by day and by night."""
        return parameters.coefficients[:3] @ self.designs[0], parameters.coefficients[3:] @ self.designs[1]


def _scatter(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    padded = np.zeros((rows.max() + 1, columns.max() + 1, *values.shape[1:]), dtype=values.dtype)
    padded[rows, columns] = values
    return padded


def log_prior(parameters: Parameters, data: Padded) -> jax.Array:
    """The benchmark's priors, vague ones on covariates' effects, and the walls on rates and powers."""
    intercepts, effects = parameters.coefficients[:, 0], parameters.coefficients[:, 1:]
    # The variances are sampled as logs. Rates and powers are not, so their priors have a Jacobian.
    logged = np.flatnonzero(DUAL_OU.logged[: len(intercepts)])
    logs = jnp.log(intercepts[logged])
    point = jnp.hstack([intercepts.at[logged].set(logs), *parameters[1:]])
    total = DUAL_OU.log_density(point) - logs.sum() - jnp.sum((effects / 1000) ** 2) / 2
    smallest = jnp.stack(data.regimes(parameters))[:, ::2].min()
    return jnp.where(smallest > 0, total, -jnp.inf)


@dataclass(frozen=True)
class Peer:
    """A log density over a tuple that starts with `Parameters`, and how NUTS is to sample it."""

    log_density: Callable[..., jax.Array]
    start: tuple
    scale: tuple
    options: dict[str, Any]


def _truth(data: Padded) -> Parameters:
    coefficients = cohort.coefficients(data.kind).to_numpy()
    return Parameters(
        coefficients, np.log(cohort.DIFFUSION_VAR), np.log(cohort.NOISE_VAR), cohort.LOADING[1:]
    )


def _scale(data: Padded, share: float, *others: Any) -> Parameters:
    """`share` of the paper's standard errors, then the others, all taken from 179 subjects to these."""
    errors = share * cohort.STANDARD_ERRORS[cohort.coefficients(data.kind).columns].to_numpy()
    return Parameters(*(np.sqrt(179 / len(data.seen)) * np.asarray(sd) for sd in (errors, *others)))


def all_paths(data: Padded, rng: np.random.Generator) -> Peer:
    """The exact Euler posterior, with the states at the readings centred and the steps between them not.

    Standard normal shocks make a random walk, which is tilted in each gap to meet the states at its ends.
    That is a Brownian bridge, so the drift enters through Girsanov's weight alone.
    """
    is_step = data.step > 0

    def log_density(parameters: Parameters, states: jax.Array, shocks: jax.Array) -> jax.Array:
        diffusion_var = jnp.exp(parameters.log_diffusion_var)
        free_moves = jnp.sqrt(diffusion_var) * np.sqrt(data.step) * shocks
        walk = jnp.take_along_axis(jnp.pad(free_moves.cumsum(1), ((0, 0), (1, 0))), data.node, axis=1)
        tilt = jnp.diff(states - walk) / data.gap
        moves = free_moves + data.step * jnp.take_along_axis(tilt, data.gap_of_step, axis=1)
        path = states[:, :1] + moves.cumsum(1) - moves  # at the start of each step

        rate, level, power = (
            jnp.where(data.awake, day[:, None], night[:, None])
            for day, night in zip(*data.regimes(parameters), strict=True)
        )
        distance = jnp.where(is_step, level - path, 1.0)
        drift = rate * jnp.sign(distance) * jnp.exp(power * jnp.log(jnp.abs(distance) + 1e-12))
        girsanov = jnp.sum(drift * (moves - drift * data.step / 2)) / diffusion_var

        jumps = jnp.diff(states) ** 2 / (diffusion_var * data.gap) + parameters.log_diffusion_var
        errors = data.readings - states[..., None] * parameters.loading
        misfit = errors**2 * jnp.exp(-parameters.log_noise_var) + parameters.log_noise_var
        deviance = (
            jnp.sum(data.seen[:, 1:] * jumps)
            + jnp.sum(data.seen[..., None] * misfit)
            + jnp.sum(states[:, 0] ** 2)
            + jnp.sum(shocks**2)
            + jnp.sum((1 - data.seen) * states**2)  # padding needs a proper density too
        )
        return log_prior(parameters, data) + girsanov - deviance / 2

    pressure = np.pad(data.readings[..., :2].mean(-1), ((0, 0), (1, 1)), mode="edge")
    smoothed = (pressure[:, :-2] + 2 * pressure[:, 1:-1] + pressure[:, 2:]) / 4
    start = _truth(data), rng.normal(smoothed, 0.1), rng.standard_normal(data.step.shape)
    scale = _scale(data, 0.6, 0.02, 0.015, 0.008), 0.15, 1.0
    # A short warm-up cannot estimate 70,000 variances as well as `scale` already gives them.
    return Peer(log_density, start, scale, {"adapt_mass_matrix": False, "step_size": 0.02})


def kalman_filter(data: Padded, rng: np.random.Generator) -> Peer:
    """An approximate posterior: the paths are integrated out, with the drift linearized at each step."""
    subject, reading = np.nonzero(data.seen)
    nodes = data.node[subject, reading], subject  # time leads, for the scan
    seen, readings = (
        _scatter(np.ones(len(subject)), *nodes),
        _scatter(data.readings[subject, reading], *nodes),
    )
    steps, awake = (np.pad(values.T, ((0, 1), (0, 0))) for values in (data.step, data.awake))
    squares = np.sum(data.readings**2, axis=(0, 1))

    def log_density(parameters: Parameters) -> jax.Array:
        day, night = data.regimes(parameters)
        diffusion_var, noise_var = jnp.exp(parameters.log_diffusion_var), jnp.exp(parameters.log_noise_var)
        # With one factor, a reading bears on the state through two numbers, so no matrix is inverted.
        weights = parameters.loading / noise_var
        information = weights @ parameters.loading

        def advance(belief: tuple, node: tuple) -> tuple[tuple, jax.Array]:
            (mean, var), (has_reading, score, step, is_day) = belief, node
            precision = has_reading * information
            surprise, spread = score - precision * mean, 1 + precision * var
            var = var / spread
            evidence = mean * (score + surprise) + var * surprise**2 - jnp.log(spread)
            mean = mean + var * surprise

            rate, level, power = jnp.where(is_day, day, night)
            distance = level - mean
            # The cusp at the level is rounded off, since the slope there may be infinite.
            decay = step * rate * jnp.exp((power - 1) / 2 * jnp.log(distance**2 + 0.01**2))
            return (
                mean + decay * distance,
                var * (1 - power * decay) ** 2 + diffusion_var * step,
            ), evidence.sum()

        first = jnp.zeros(len(data.seen)), jnp.ones(len(data.seen))
        _, evidence = jax.lax.scan(advance, first, (seen, readings @ weights, steps, awake))
        at_zero = jnp.sum(squares / noise_var + len(subject) * parameters.log_noise_var)
        return log_prior(parameters, data) + (evidence.sum() - at_zero) / 2

    scale = _scale(data, 1.0, 0.035, [0.02, 0.02, 0.014], [0.007, 0.01])
    return Peer(log_density, (_truth(data),), (scale,), {"dense_mass": True})


PEERS = {"nuts": all_paths, "filter": kalman_filter}


def sample(name: str, frame: pd.DataFrame, warmup: int, draws: int, seed: int) -> tuple[np.ndarray, float]:
    """One chain's [draw, parameter] and the seconds that they took, without compilation and warm-up."""
    peer = PEERS[name](Padded(frame), np.random.default_rng(seed))

    def unscaled(point: tuple) -> tuple:
        return jax.tree.map(lambda start, scale, x: start + scale * x, peer.start, peer.scale, point)

    kernel = NUTS(potential_fn=lambda point: -peer.log_density(*unscaled(point)), **peer.options)
    state = kernel.init(jax.random.PRNGKey(seed), warmup, jax.tree.map(np.zeros_like, peer.start))

    @jax.jit
    def iterate(state: Any) -> tuple[Any, Parameters]:
        state = kernel.sample(state, (), {})
        return state, unscaled(state.z)[0]

    for _ in range(warmup):
        state, _ = iterate(state)
    jax.block_until_ready(state)
    began, kept = time.perf_counter(), []
    for _ in range(draws):
        state, parameters = iterate(state)
        kept.append(parameters.flat())
    return np.array(kept), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("data", type=Path, help="a cohort's CSV")
    parser.add_argument("file", type=Path, help="the .npz to write, with `draws` and their `seconds`")
    for name in ("warmup", "draws", "seed"):
        parser.add_argument(f"--{name}", type=int, required=True)
    given = parser.parse_args()
    draws, seconds = sample(given.peer, pd.read_csv(given.data), given.warmup, given.draws, given.seed)
    np.savez(given.file, draws=draws, seconds=seconds)


if __name__ == "__main__":
    main()
