"""torchlsdem's samplers against NumPyro's, on one simulated cohort, one after another on the same core.

python experiments/benchmark.py                       all methods; needs the `bench` extra
python experiments/benchmark.py --methods auto filter --data cohort.csv

auto              the default method, compiled, starting from an empty compile cache
auto_eager        the same without compilation
paper             the paper's moves; measured at resolution 2, where its cross-resolution move begins
paper_no_cross    the same without that move
nuts              NUTS over the parameters and all paths: exact
filter            NUTS on an extended Kalman filter: approximate
reference         a long run of auto, with another seed, reusing the compile cache; errors are against it

Columns
ess               the smallest bulk ESS over the parameters; a figure under about 50 is rough
ess_per_s         that, per second of sampling
other_s           all other wall time: imports, compilation, warm-up, coarser resolutions, saving
s_to_ess_400      other_s + 400 / ess_per_s
peak_gib          peak resident memory
error_sd          the largest error of a posterior mean, in posterior SDs, at the method's own resolution
error_z           that same error in Monte Carlo standard errors: beyond about 3 it is bias
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import cohort
import numpy as np
import pandas as pd
from common import argument_parser, log_hparams

KEYS = ["parameter", "index", "term"]
PEERS = ("nuts", "filter")
# Iterations rather than seconds, so that a seed fixes the draws. torchlsdem runs 4 chains, a peer one.
PAPER = {"warmup": 80, "draws": 200, "compile": True, "method": "paper", "resolutions": 2}
METHODS: dict[str, dict[str, Any]] = {
    "auto": {"warmup": 200, "draws": 600, "compile": True},
    "auto_eager": {"warmup": 120, "draws": 150, "compile": False},
    "paper": PAPER,
    "paper_no_cross": PAPER | {"cross_probability": 0.0},
    "nuts": {"warmup": 50, "draws": 100},
    "filter": {"warmup": 200, "draws": 500},
    "reference": {"warmup": 200, "draws": 1500, "compile": True},
}


def settings_of(method: str, given: argparse.Namespace) -> dict[str, Any]:
    settings = {"resolutions": 1, "seed": given.seed, **METHODS[method]}
    for key in ("warmup", "draws"):
        settings[key] = max(10, round(given.length * settings[key]))
    if given.no_compile:
        settings["compile"] = False
    if method == "reference":
        settings["seed"] += 1
        if any(METHODS[other].get("resolutions") == 2 for other in given.methods):
            # The paper's method has a wide Monte Carlo error, so a shorter reference serves it.
            settings |= {"resolutions": 2, "draws": [settings["draws"], max(10, settings["draws"] // 8)]}
    return settings


def run_torchlsdem(data: Path, folder: Path, device: str, settings: dict[str, Any]) -> None:
    import torchlsdem as lsdem

    panel = lsdem.read(data, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    model = lsdem.Model(
        lsdem.DualOU(daytime="wake"),
        prior_set="paper",
        fixed={"intercept": 0, "initial_mean": 0, "initial_var": 1},
        formulas=cohort.FORMULAS if "age" in panel.columns else {},
    )
    lsdem.fit(
        model,
        panel,
        out=folder,
        overwrite=True,
        progress=False,
        report=False,
        device=device,
        step=cohort.STEP,
        **settings,
    )


def run_peer(method: str, data: Path, folder: Path, settings: dict[str, Any]) -> None:
    """Leaves the parts of a torchlsdem run's folder that `measure` reads."""
    import arviz
    import peers

    frame = pd.read_csv(data)
    draws, seconds = peers.sample(method, frame, settings["warmup"], settings["draws"], settings["seed"])
    summary = cohort.truth("dual" if "age" in frame else "plain")[KEYS].assign(
        mean=draws.mean(0),
        sd=draws.std(0, ddof=1),
        mcse=[np.ravel(arviz.mcse(chain[None]))[0] for chain in draws.T],
        ess_bulk=[np.ravel(arviz.ess(chain[None], method="bulk"))[0] for chain in draws.T],
    )
    folder.mkdir(exist_ok=True)
    summary.to_csv(folder / "summary.csv", index=False)
    (folder / "run.json").write_text(json.dumps({"levels": [{"resolution": 1, "sampling_seconds": seconds}]}))


def in_own_process(method: str, data: Path, cache: str) -> tuple[float, float]:
    """Run one method on one core, and return its wall seconds and its peak memory in GiB."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "TORCHINDUCTOR_COMPILE_THREADS"), "1")
    environment = os.environ | one_thread | {"TORCHINDUCTOR_CACHE_DIR": cache}
    core = max(os.sched_getaffinity(0))
    began = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, __file__, *sys.argv[1:], "--data", data, "--worker", method],
        env=environment,
        preexec_fn=lambda: os.sched_setaffinity(0, {core}),
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{method} failed with status {process.returncode}.")
    return time.perf_counter() - began, usage.ru_maxrss / 2**20


def estimates(path: Path) -> pd.DataFrame:
    """A summary keyed so that a lone intercept matches whether or not its term is written."""
    table = pd.read_csv(path, dtype=dict.fromkeys([*KEYS, "resolution"], str))
    table[KEYS] = table[KEYS].fillna("").replace("Intercept", "")
    return table.set_index(KEYS)


def label(key: tuple[str, ...]) -> str:
    return " ".join(filter(None, key))


def measure(folder: Path, wall_seconds: float, peak_gib: float) -> dict[str, Any]:
    level = json.loads((folder / "run.json").read_text())["levels"][-1]
    ess = estimates(folder / "summary.csv")["ess_bulk"]
    rate, other = ess.min(skipna=False) / level["sampling_seconds"], wall_seconds - level["sampling_seconds"]
    return {
        "resolution": level["resolution"],
        "ess": ess.min(skipna=False),
        "slowest": label(ess.fillna(0).idxmin()),
        "sampling_s": level["sampling_seconds"],
        "ess_per_s": rate,
        "other_s": other,
        "s_to_ess_400": other + 400 / rate,
        "peak_gib": peak_gib,
    }


def error_against(reference: Path, folder: Path, resolution: int) -> dict[str, Any]:
    exact = estimates(reference / "levels.csv").query(f"resolution == '{resolution}'")
    found = estimates(folder / "summary.csv").loc[exact.index]
    error = (found["mean"] - exact["mean"]).abs()
    worst = (error / exact["sd"]).idxmax()
    return {
        "error_sd": error[worst] / exact["sd"][worst],
        "error_z": error[worst] / np.hypot(found["mcse"][worst], exact["mcse"][worst]),
        "furthest": label(worst),
    }


def parse_arguments() -> argparse.Namespace:
    parser = argument_parser(__doc__, "benchmark")
    parser.set_defaults(device="cpu")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), metavar="METHOD")
    parser.add_argument(
        "--data", type=Path, help="a plain or dual cohort's CSV (default: simulate a plain one)"
    )
    parser.add_argument("--subjects", type=int, default=179, help="of the simulated cohort")
    parser.add_argument("--length", type=float, default=1.0, help="multiplies every method's iterations")
    parser.add_argument("--no-compile", action="store_true", help="run torchlsdem without a compiler")
    parser.add_argument("--cache", help="keep the compile cache in this folder (default: a temporary one)")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not hasattr(os, "sched_setaffinity"):
        parser.error("pinning a process to one core needs Linux")
    if given.data and not given.data.is_file():
        parser.error(f"there is no file {given.data}")
    if set(PEERS) & set(given.methods) and not importlib.util.find_spec("numpyro"):
        parser.error("nuts and filter need NumPyro: pip install -e '.[bench]'")
    return given


def compare(given: argparse.Namespace) -> None:
    given.out.mkdir(parents=True, exist_ok=True)
    data = given.data or given.out / "simulated_cohort.csv"
    if not given.data:
        cohort.simulate(given.subjects, "plain", given.seed).readings.to_csv(data, index=False)
    results = {}
    with tempfile.TemporaryDirectory() as empty_cache:
        cache = os.path.abspath(given.cache or empty_cache)
        for method in (method for method in METHODS if method in given.methods):
            results[method] = measure(given.out / method, *in_own_process(method, data, cache))
            print(f"{method}: {results[method]['ess_per_s']:.3g} ESS/s", file=sys.stderr)
    if "reference" in results:
        for method in results.keys() - {"reference"}:
            resolution = results[method]["resolution"]
            results[method] |= error_against(given.out / "reference", given.out / method, resolution)

    table = pd.DataFrame.from_dict(results, orient="index").rename_axis("method")
    table.to_csv(given.out / "benchmark.csv")
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
    figures = table.select_dtypes("number").stack().dropna()
    log_hparams(given, {f"{column}/{method}": value for (method, column), value in figures.items()})


def main() -> None:
    given = parse_arguments()
    if given.worker is None:
        compare(given)
    elif given.worker in PEERS:
        run_peer(given.worker, given.data, given.out / given.worker, settings_of(given.worker, given))
    else:
        run_torchlsdem(given.data, given.out / given.worker, given.device, settings_of(given.worker, given))


if __name__ == "__main__":
    main()
