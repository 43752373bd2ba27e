"""Does every kind of model in the manual converge on default settings, and how soon?

python -m experiments.benchmarks.suite                              every case, with seeds 0, 1 and 2
python -m experiments.benchmarks.suite --cases tutorial --seeds 3 --f 80

Each row is a first fit, as in benchmark.py. The seed fixes the draws, and the data where they are simulated.
Exits with status 1 if a fit does not converge, warns, or passes its limit.

Columns
in_f, limit           seconds / F, and the most that it should be
r_hat, ess, tail_ess  the largest R-hat, and the smallest bulk and tail ESS. With a network, of the total
                      drift and not of its base's parameters, whose own warning is not counted
error                 the furthest that a posterior mean is from the truth, in posterior SDs
covered               the share of the true values inside their 95% intervals
band                  the share of the visited states at which the true drift is inside its 95% band
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from experiments.benchmarks import suite_cases as cases
from experiments.benchmarks.first_fit import first_fit
from experiments.benchmarks.peer_fit import F_ITERATIONS, peer_fit
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from experiments.shared.isolation import ProcessFailed, run_python
from experiments.shared.suite_simulators import Truth, well_drift
from torchlsdem.cli.demo import true_value

LIMITS = {"demo": 0.5} | {name: limit for name, (limit, _) in cases.CASES.items()}
EXPECTED = ("The total drift has converged", "Warm-up found another solution")  # warnings of a sound fit


def figures(fit: lsdem.Fit, truth: Truth) -> dict[str, Any]:
    summary = fit.summary()
    summary.index = [cases.label(*key) for key in summary[["parameter", "index", "term"]].to_numpy()]
    judged = summary[~summary["parameter"].isin(fit.run["confounded"])]
    row = {
        "converged": fit.converged,
        "warnings": sum(not text.startswith(EXPECTED) for text in fit.warnings),
        "r_hat": judged["r_hat"].max(),
        "ess": judged["ess_bulk"].min(),
        "tail_ess": judged["ess_tail"].min(),
        "resolution": fit.resolution,
        "draws": fit.draws.shape[1],
    }
    if len(known := summary.join(pd.Series(truth, name="truth", dtype=float), how="inner")):
        errors = (known["mean"] - known["truth"]).abs() / known["sd"]
        covered = known["truth"].between(known["q2.5"], known["q97.5"]).mean()
        row |= {"error": errors.max(), "furthest": errors.idxmax(), "covered": covered}
    return row


def band_coverage(fit: lsdem.Fit, visited: pd.Series) -> float:
    states = np.linspace(visited.min(), visited.max(), 200)
    low, high = np.percentile(fit.drift(states[:, None])[..., 0], [2.5, 97.5], axis=0)
    return np.mean((low <= well_drift(states)) & (well_drift(states) <= high))


def demo(seed: int, folder: Path) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    command = ["-m", "torchlsdem", "demo", "--out", folder / "run", "--overwrite", f"--seed={seed}"]
    usage, fit = run_python(command, folder / "fit.log"), lsdem.load(folder / "run")
    keys = fit.labels[["parameter", "index", "term"]].to_numpy()
    return {"seconds": usage.seconds} | figures(fit, {cases.label(*key): true_value(*key) for key in keys})


def run(name: str, seed: int, given: argparse.Namespace) -> dict[str, Any] | None:
    folder = given.out / f"{name}-{seed}"
    if name == "demo":
        return demo(seed, folder)
    study = cases.CASES[name][1](seed, given.warwick)
    if isinstance(study.table, Path) and not study.table.is_file():
        return print(f"Skipped {name}: there is no file {study.table}. Pass --warwick FOLDER.")
    seconds = first_fit(
        study.table, study.text, folder, seed=seed, overrides={"device": given.device}
    ).seconds
    fit = lsdem.load(folder / "run")
    band = {"band": band_coverage(fit, study.table["state"])} if name == "neural" else {}
    return {"seconds": seconds} | figures(fit, study.truth) | band


def main() -> int:
    parser = argument_parser(__doc__, "suite")
    parser.set_defaults(device="cpu")
    add = parser.add_argument
    add("--cases", nargs="+", choices=LIMITS, default=list(LIMITS), metavar="CASE", help=", ".join(LIMITS))
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="default: 0 1 2")
    add("--f", type=float, metavar="SECONDS", help="take F as given. Measuring it needs the `bench` extra")
    add(
        "--warwick",
        type=Path,
        default=cases.WARWICK,
        metavar="FOLDER",
        help=f"the Warwick data, beside {cases.FRIED}",
    )
    given = parser.parse_args()
    if given.f is None:
        readings = cohort.simulate(179, "plain", given.seed).readings
        peer = peer_fit("filter", readings, given.out / "filter", seed=given.seed, **F_ITERATIONS)
        given.f = peer.seconds_to_ess_400
    rows = []
    for seed, name in [(seed, name) for seed in given.seeds for name in given.cases]:
        try:
            found = run(name, seed, given)
        except ProcessFailed as error:
            found = {"seconds": np.nan, "converged": False, "warnings": 1}
            print(error, file=sys.stderr)
        if found:
            times = {"in_f": found["seconds"] / given.f, "limit": LIMITS[name]}
            rows.append({"case": name, "seed": seed} | times | found)
            pd.DataFrame(rows).to_csv(given.out / "suite.csv", index=False)
            print(f"{name}, seed {seed}: {times['in_f']:.2f} F", file=sys.stderr)
    if not rows:
        return 1
    table = pd.DataFrame(rows).set_index(["case", "seed"]).loc[list(dict.fromkeys(r["case"] for r in rows))]
    print(f"F = {given.f:.1f} s\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}")
    log_hparams(given, {f"in_f/{name}/{seed}": f for (name, seed), f in table["in_f"].items()}, echo=False)
    missed = table.query("not converged or warnings > 0 or not in_f <= limit")
    print(f"{len(table) - len(missed)} of {len(table)} fits converged in time, with no warning.")
    return int(len(missed) > 0)


if __name__ == "__main__":
    sys.exit(main())
