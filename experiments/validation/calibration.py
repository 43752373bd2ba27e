"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

python -m experiments.validation.calibration [--random | --rates]

The model is the dual OU, or with --rates a multilevel OU.

Draw parameters from the prior, simulate a small cohort from each draw, and sample each cohort's posterior.
If the sampler is right, the truth's rank among the draws is uniform. The readings' log likelihood is ranked
too, since a sampler that ignored the data would pass on the parameters alone.

The cohorts share one design, and are the chains of one sampler, each with its own readings and tuning.
Exits with status 1 if a χ² test rejects uniformity at 0.01 after Bonferroni's correction.
"""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchlsdem as lsdem
from experiments.shared import cohort, many_states
from experiments.shared.common import argument_parser, log_hparams
from torchlsdem.diagnostics.convergence import scalar_names
from torchlsdem.engine.randomness import Randomness
from torchlsdem.model.binding import bind
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.problem import Problem
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.paths.simulation import draw_paths, draw_readings
from torchlsdem.paths.target import State, Target, take
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import first_sampler

STEP = 6 * cohort.STEP
LARGEST = 30.0  # A subject with an unstable drift can run to 10²⁰, and then no chain converges.
BINS = 10
LEVEL = 0.01
PRIORS = {
    **dict.fromkeys(["day_rate", "night_rate"], "LogNormal(1, 0.4)"),
    **dict.fromkeys(["day_power", "night_power"], "LogNormal(0.1, 0.25)"),
    "day_level": "Normal(0.4, 0.5)",
    "night_level": "Normal(-1.2, 0.5)",
    "diffusion_var": "LogNormal(1, 0.4)",
    "intercept": "Normal(0, 0.3)",
    "loading": "Normal(0.7, 0.3)",
    "noise_var": "LogNormal(-1.2, 0.5)",
    "initial_mean": "Normal(0.4, 0.5)",
    "initial_var": "LogNormal(-1, 0.4)",
}


def design(subjects: int, seed: int, random: list[str]) -> Problem:
    """About hourly readings for a day. Their values, which no cohort shares, only say where chains start."""
    readings = cohort.simulate(subjects, "plain", seed).readings.iloc[::3]
    data = lsdem.read(readings, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    priors = PRIORS | {f"{name}_sd": "HalfNormal(0.5)" for name in random}
    return bind(lsdem.Model(lsdem.DualOU("wake"), priors=priors, random=random), data)


def multilevel_design(subjects: int, seed: int) -> Problem:
    """Two states, read 15 times. Each subject has its own levels, rates and variances, and their SDs have the
    default priors, which pool those of the cross-effects."""
    readings = many_states.sliders(seed, 2, subjects, 15, (), 0.2)[0]
    data = lsdem.read(readings, id="id", time="time", indicators=["a", "b"], standardize=False)
    priors = {name: PRIORS[name] for name in ("initial_mean", "initial_var")} | {
        "rate": {
            "a,a": "Normal(0, 0.3)",
            "b,b": "Normal(0, 0.3)",
            "a,b": "Normal(0, 0.2)",
            "b,a": "Normal(0, 0.2)",
        },
        "level": "Normal(0, 0.5)",
        "diffusion_var": "Normal(0, 0.4)",
        "diffusion_var_sd": "HalfNormal(0.5)",
        "noise_var": "LogNormal(-2, 0.5)",
    }
    random, factors = ["level", "rate", "diffusion_var"], {"a": ["a"], "b": ["b"]}
    return bind(lsdem.Model("ou", factors=factors, priors=priors, random=random, log=random[1:]), data)


def quantities(target: Target, record: DrawLayout, state: State) -> np.ndarray:
    """[chain, quantity]: the parameters, the readings' log likelihood, and the first subject's last state and
    random effects."""
    measurement, x = target.rows.measured(state)
    likelihood = measurement.log_density(target.rows.readings, x).sum(2)
    last = take(state.path, target.rows.slots)[:, 0, np.searchsorted(target.problem.panel.subject, 1) - 1]
    return torch.cat([record(state.theta), likelihood, last, state.effects[:, 0]], 1).cpu().numpy()


def simulate(problem: Problem, settings: Settings, largest: float | None = None) -> np.ndarray:
    """Each cohort's true quantities, on the grid that the sampler will use. The problem gets its readings.

    Cohorts with a reading beyond `largest` are passed over. A choice by the data alone leaves ranks uniform.
    """
    scheme = choose_scheme(problem, settings.scheme, settings.step)
    node_model = node_model_for(scheme, replace(settings, device="cpu", dtype="float64"))
    target, evaluator = Target(node_model, scheme.gaps().grid()), node_model.evaluator
    # Seeds of their own, so that the sampler's random numbers are not those that made the data.
    prior_seed, data_seed = np.random.SeedSequence(settings.seed).generate_state(2).tolist()
    theta = evaluator.space.draw_prior(settings.chains * (2 if largest else 1), prior_seed)
    rng = Randomness.seeded(data_seed, evaluator.device)
    state = target.new_subjects(theta, rng)
    state = state._replace(path=draw_paths(target, state, rng))
    readings = draw_readings(target, state, rng)
    if largest:
        is_tame = ~(readings.abs() > largest).flatten(1).any(1)
        print(f"{(~is_tame).double().mean():.0%} of the prior's cohorts have a reading beyond {largest:g}.")
        kept = is_tame.nonzero()[: settings.chains, 0]
        state, readings = State(*(part[kept] for part in state)), readings[kept]
    problem.replicates = readings.numpy()
    return quantities(Target(node_model, target.grid), DrawLayout(evaluator), state)


def sample(problem: Problem, settings: Settings, thin: int) -> np.ndarray:
    """[chain, draw, quantity]. The sampler sees the readings, and nothing else of the truth."""
    sampler, draws = first_sampler(choose_scheme(problem, settings.scheme, settings.step), settings), []
    sampler.plan(settings.warmup, settings.draws * thin)
    for iteration in range(settings.warmup):
        sampler.warm(iteration)
    for iteration in range(settings.draws * thin):
        sampler.sweep(iteration)
        if (iteration + 1) % thin == 0:
            draws.append(quantities(sampler.target, sampler.layout, sampler.with_paths))
    return np.stack(draws, 1)


def assess(truth: np.ndarray, draws: np.ndarray, names: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ranks, and a row for each quantity."""
    ranks = pd.DataFrame((draws < truth[:, None]).sum(1), columns=names)
    counts = np.stack(
        [np.bincount(ranks[name] * BINS // (draws.shape[1] + 1), minlength=BINS) for name in names]
    )
    p_value = stats.chisquare(counts, axis=1).pvalue
    centred = draws - draws.mean(1, keepdims=True)
    table = {
        "quantity": names,
        "p_value": p_value,
        "bonferroni": np.minimum(p_value * len(names), 1),
        "sd_over_prior": np.median(draws.std(1), 0) / truth.std(0),
        "autocorrelation": ((centred[:, 1:] * centred[:, :-1]).sum(1) / (centred**2).sum(1)).mean(0),
        "counts": [" ".join(f"{count:3d}" for count in row) for row in counts],
    }
    return ranks, pd.DataFrame(table)


def main() -> int:
    parser = argument_parser(__doc__, "calibration")
    parser.add_argument("--cohorts", type=int, default=300)
    parser.add_argument("--subjects", type=int, default=4, help="in a cohort")
    parser.add_argument("--random", action="store_true", help="with random day and night levels")
    parser.add_argument("--rates", action="store_true", help="two linear states, with random rates and more")
    parser.add_argument("--method", choices=("auto", "paper"), default="auto")
    parser.add_argument("--warmup", type=int, default=250)
    parser.add_argument("--draws", type=int, default=79, help=f"kept; one less than a multiple of {BINS}")
    parser.add_argument("--thin", type=int, default=8, help="iterations for each kept draw")
    given = parser.parse_args()
    if (given.draws + 1) % BINS:
        parser.error(
            f"--draws must be one less than a multiple of {BINS}, so that the bins are equally likely"
        )
    keys = {key: getattr(given, key) for key in ("method", "warmup", "draws", "seed", "device")}
    settings = Settings(step=None if given.rates else STEP, resolutions=1, chains=given.cohorts, **keys)
    random = ["day_level", "night_level"] * given.random
    problem = (
        multilevel_design(given.subjects, given.seed)
        if given.rates
        else design(given.subjects, given.seed, random)
    )
    began = time.perf_counter()
    truth = simulate(problem, settings, LARGEST if given.rates else None)
    names = [
        *scalar_names(problem.labels),
        "log likelihood",
        *(f"a last {factor}" for factor in problem.factors),
        *(f"an effect on {effect.label}" for effect in problem.effects),
    ]
    ranks, table = assess(truth, sample(problem, settings, given.thin), names)
    metrics = {"smallest_bonferroni_p": table["bonferroni"].min(), "seconds": time.perf_counter() - began}

    given.out.mkdir(parents=True, exist_ok=True)
    ranks.to_csv(given.out / "ranks.csv", index=False)
    table.to_csv(given.out / "uniformity.csv", index=False)
    log_hparams(given, metrics, step=STEP)
    passed = bool(metrics["smallest_bonferroni_p"] > LEVEL)
    print(
        f"{given.cohorts} simulated cohorts of {given.subjects} subjects and {len(problem.y)} readings each"
    )
    print(table.to_string(index=False, float_format="{:.3f}".format))
    print(
        f"Smallest corrected p: {metrics['smallest_bonferroni_p']:.3f}, in {metrics['seconds']:.0f} s. "
        f"Uniformity is {'not ' * passed}rejected at {LEVEL}."
    )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
