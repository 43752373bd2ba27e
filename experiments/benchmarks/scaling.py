"""How time, memory and mixing grow, on simulated cohorts. Each case is a fit in a process of its own.

python -m experiments.benchmarks.scaling                          every case; --list shows them
python -m experiments.benchmarks.scaling --cases even skewed      some of them
python -m experiments.benchmarks.scaling --cases 'mix_*' --length 4

Cases named mix_* run long enough for a rough ESS. The others run a few iterations with the starting tuning,
so that each does the same work per time step, and measure only cost. Compare within either kind.
The designs `own`, `levels` and `ordinal` have many states: with each subject's own levels, rates and
variances, with its own levels, and with those behind ordinal items.

Columns
steps               time steps at the last resolution
ms_per_iteration    of all chains together, after warm-up and compiling
leapfrog_steps      in an iteration's trajectories, which warm-up tunes and the time follows
peak_gib            resident memory of the largest process, with torch and the data; nothing is saved to disk
gained_gib          how much of that came with the fit, compiling included
estimate_gib        what `torchlsdem inspect` would say of that
peak_gpu_gib        the most that torch allocated, where the device is a GPU
ess_per_iteration   the smallest bulk ESS over the parameters, per draw of one chain
"""

import argparse
import fnmatch
import json
import os
import subprocess
import sys
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchlsdem as lsdem
from experiments.shared import cohort, many_states
from experiments.shared.common import argument_parser, convergence, log_hparams, peak_gibibytes
from torchlsdem.data.panel import Panel
from torchlsdem.engine.ranks import Shard
from torchlsdem.model.binding import bind
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.memory import memory_needed
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import uses_filter

GAP = 4 * cohort.STEP  # between readings, in the designs other than the paper's
GAPS_EACH = 60  # of a subject in the even design, which then has about the paper's readings
LONG_GAP = 500  # in ordinary gaps


@dataclass(frozen=True)
class Case:
    subjects: int = 179
    design: str = "paper"
    states: int = 1
    chains: int = 4
    resolution: int = 1
    ranks: int = 1
    threads: int = 1  # of each rank
    warmup: int = 4
    draws: int = 16


CASES = {
    "base": Case(),
    "subjects_1790": Case(1790),
    "subjects_17900": Case(17900),
    "chains_16": Case(chains=16),
    "resolution_2": Case(resolution=2),
    "resolution_4": Case(resolution=4),
    "even": Case(design="even"),
    "skewed": Case(design="skewed"),
    "own_3": Case(4000, "own", 3),
    "own_6": Case(1000, "own", 6),
    "own_10": Case(200, "own", 10),
    "levels_10": Case(1000, "levels", 10),
    "ordinal_4": Case(1000, "ordinal", 4),
    "mix_179": Case(warmup=150, draws=250),
    "mix_1790": Case(1790, warmup=150, draws=250),
    "mix_threads_2": Case(1790, threads=2, warmup=150, draws=250),
    "mix_ranks_2": Case(1790, ranks=2, warmup=150, draws=250),
    "mix_17900": Case(17900, warmup=100, draws=100),
    "mix_17900_ranks_2": Case(17900, ranks=2, warmup=100, draws=100),
    "mix_100000": Case(100_000, chains=1, threads=2, warmup=150, draws=150),
}


def gaps_by_subject(case: Case, rng: np.random.Generator) -> list[np.ndarray]:
    """Skewed: log-normal lengths, one subject with a quarter of the time, and one very long gap in it."""
    if case.design == "even":
        return [np.ones(GAPS_EACH)] * case.subjects
    total, weights = GAPS_EACH * case.subjects, rng.lognormal(size=case.subjects - 1)
    counts = np.maximum(1, (0.75 * total * weights / weights.sum()).astype(int))
    longest = np.ones(total - counts.sum() - LONG_GAP + 1)
    longest[len(longest) // 2] = LONG_GAP
    return [longest, *map(np.ones, counts)]


def readings(case: Case, seed: int) -> pd.DataFrame:
    """The paper's design has its dual OU. The others have one OU, from its exact transitions."""
    if case.design == "paper":
        return cohort.simulate(case.subjects, "plain", seed).readings
    rng = np.random.default_rng(seed)
    rate, level = cohort.coefficients("linear")["Intercept"][["day_rate", "day_level"]]
    spread, rows = np.sqrt(cohort.DIFFUSION_VAR / (2 * rate)), []
    for subject, gaps in enumerate(gaps_by_subject(case, rng)):
        deviation = 0.0
        for time, kept in zip(np.r_[0, gaps.cumsum()], np.r_[0, np.exp(-rate * GAP * gaps)], strict=True):
            deviation = kept * deviation + spread * np.sqrt(1 - kept**2) * rng.normal()
            rows.append((subject, time * GAP, level + deviation))
    frame = pd.DataFrame(rows, columns=["id", "time", "state"])
    noise = rng.normal(0.0, np.sqrt(cohort.NOISE_VAR), (len(frame), len(cohort.INDICATORS)))
    frame[cohort.INDICATORS] = np.outer(frame.pop("state"), cohort.LOADING) + noise
    return frame


def study(case: Case, seed: int) -> tuple[lsdem.Model, Panel]:
    if case.states == 1:
        keys = {"indicators": cohort.INDICATORS, "standardize": False, "max_gap": 2 * LONG_GAP * GAP}
        model = lsdem.Model(lsdem.DualOU(daytime="wake") if case.design == "paper" else "ou")
        return model, lsdem.read(readings(case, seed), id="id", time="time", **keys)
    names = many_states.names_of(case.states)
    frame = many_states.sliders(seed, case.states, case.subjects, GAPS_EACH, [], 0.2)[0]
    options: dict[str, Any] = {"factors": {name: [name] for name in names}, "random": ["level"]}
    if case.design == "own":
        options |= {"random": ["level", "rate", "diffusion_var"], "log": ["rate", "diffusion_var"]}
    if case.design == "ordinal":
        frame[names], options["family"] = frame[names].round().clip(-2, 2), "ordinal"
    return lsdem.Model("ou", **options), lsdem.read(frame, id="id", time="time", indicators=names)


def measure(name: str, given: argparse.Namespace) -> None:
    case = CASES[name]
    model, data = study(case, given.seed)
    before = peak_gibibytes()
    warmup, draws = (max(1, round(given.length * count)) for count in (case.warmup, case.draws))
    warnings.filterwarnings("ignore", "This fit has not converged|The time step")
    fit = lsdem.fit(
        model,
        data,
        chains=case.chains,
        warmup=warmup,
        draws=[1] * (case.resolution - 1) + [draws],
        threads=case.threads,
        seed=given.seed,
        device=given.device,
        compile=not given.eager,
        progress=False,
    )
    level, found, shard = fit.run["levels"][-1], convergence(fit), Shard.join()
    settings = Settings(chains=case.chains, compile=not given.eager)
    problem = bind(model, data)
    filters = uses_filter(choose_scheme(problem, settings.scheme), settings)
    figures = {
        "steps": level["steps"],
        "ms_per_iteration": found["milliseconds_per_iteration"],
        "leapfrog_steps": sum(level["leapfrog_steps"].values()),
        "peak_gib": max(shard.poll(peak_gibibytes())),
        "gained_gib": peak_gibibytes() - before,
        "estimate_gib": memory_needed(level["steps"], problem, settings, filters) / 2**30,
        "seconds": found["seconds"],
    }
    if torch.cuda.is_initialized():
        figures["peak_gpu_gib"] = max(shard.poll(torch.cuda.max_memory_allocated() / 2**30))
    if name.startswith("mix_"):
        figures["ess_per_iteration"] = found["smallest_ess"] / (case.chains * draws)
        figures["largest_r_hat"] = found["largest_r_hat"]
    if shard.leads:
        (given.out / f"{name}.json").write_text(json.dumps(figures))


def in_own_process(name: str, given: argparse.Namespace) -> dict[str, float] | None:
    """None if the case failed, as it may for want of memory."""
    ranks = CASES[name].ranks
    launcher = ["-m", "experiments.shared.loopback", f"--nproc-per-node={ranks}"] * (ranks > 1)
    command = [
        sys.executable,
        *launcher,
        "-m",
        "experiments.benchmarks.scaling",
        *sys.argv[1:],
        "--worker",
        name,
    ]
    if subprocess.call(command, env=os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}):
        return None
    return json.loads((given.out / f"{name}.json").read_text())


def main() -> None:
    parser = argument_parser(__doc__, "scaling")
    parser.add_argument("--cases", nargs="+", default=["*"], metavar="NAME", help="names, or patterns with *")
    parser.add_argument("--list", action="store_true", help="show the cases and run nothing")
    parser.add_argument("--length", type=float, default=1.0, help="multiplies every case's iterations")
    parser.add_argument("--eager", action="store_true", help="run as plain torch")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        return measure(given.worker, given)
    if unknown := [pattern for pattern in given.cases if not fnmatch.filter(CASES, pattern)]:
        parser.error(f"no case is called {', '.join(unknown)}. The cases are {', '.join(CASES)}")
    names = [name for name in CASES if any(fnmatch.fnmatch(name, pattern) for pattern in given.cases)]
    cases = pd.DataFrame([asdict(CASES[name]) for name in names], pd.Index(names, name="case"))
    if given.list:
        return print(cases.to_string())

    given.out.mkdir(parents=True, exist_ok=True)
    results = {}
    for name in names:
        if figures := in_own_process(name, given):
            results[name] = figures
        print(f"{name}: {figures or 'failed'}", file=sys.stderr)
    table = cases.drop(columns=["warmup", "draws"]).join(pd.DataFrame.from_dict(results, orient="index"))
    table.to_csv(given.out / "scaling.csv")
    log_hparams(given, {f"{key}/{name}": value for name in results for key, value in results[name].items()})
    print(table.to_string(float_format="{:.6g}".format, na_rep=""))
    if failed := [name for name in names if name not in results]:
        sys.exit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
