"""Does every kind of model in the manual converge on default settings, and how soon?

python -m experiments.benchmarks.suite                     every case, with seeds 0, 1 and 2
python -m experiments.benchmarks.suite --cases tutorial --seeds 3 --peer-seconds 80
python -m experiments.benchmarks.suite --baseline ../earlier_release

Each row is a first fit, as in benchmark.py. The seed fixes the draws, and the data where they are simulated.
Exits with status 1 if a fit does not converge, warns, or passes its limit.

With --baseline, another checkout's package fits each study too, in OUT/baseline. The two fits run one after
the other, and take turns to go first. The baseline's fits have no bearing on the exit status.

Columns
times_nuts, limit     seconds, over those that NUTS on an extended Kalman filter takes to reach an ESS of 400
                      on the plain cohort; and the most that it should be
sampler_s             the seconds of warm-up, compiling and sampling, at all resolutions
iterations            of warm-up and sampling, at all resolutions. An unlucky seed shows here
ms_per_iteration      of sampling at the last resolution. Slower code shows here, at equal resolutions
ratio                 seconds, over the baseline's
r_hat, ess, tail_ess  the largest R-hat, and the smallest bulk and tail ESS. With a network, of the total
                      drift and not of its base's parameters, whose own warning is not counted
error                 the furthest that a posterior mean is from the truth, in posterior SDs
covered               the share of the true values inside their 95% intervals
band                  the share of the visited states at which the true drift is inside its 95% band
"""

import argparse
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from experiments.benchmarks import baseline
from experiments.benchmarks import suite_cases as cases
from experiments.benchmarks.first_fit import run_first_fit
from experiments.benchmarks.peer_fit import FILTER_ITERATIONS, add_peer_seconds, describe_peer, peer_fit
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from experiments.shared.isolation import ProcessFailed, run_python
from experiments.shared.suite_simulators import Truth, well_drift
from torchlsdem.cli.demo import true_value

LIMITS = {"demo": 0.5} | {name: limit for name, (limit, _) in cases.CASES.items()}
# Warnings of a sound fit. The last is of the data: many of Rowland's ratings are 0.
EXPECTED = ("The total drift has converged", "Warm-up found another solution", "are at its lowest value")


def figures(fit: lsdem.Fit, truth: Truth) -> dict[str, Any]:
    summary = fit.summary()
    summary.index = [cases.label(*key) for key in summary[["parameter", "index", "term"]].to_numpy()]
    judged = summary[~summary["parameter"].isin(fit.run["confounded"])]
    row = {
        "warnings": sum(not any(part in text for part in EXPECTED) for text in fit.warnings),
        "r_hat": judged["r_hat"].max(),
        "ess": judged["ess_bulk"].min(),
        "tail_ess": judged["ess_tail"].min(),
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


def timed_fit(
    study: cases.Study | None, seed: int, folder: Path, device: str, checkout: Path | None
) -> dict[str, Any]:
    """Fit `study`, or run the demo for None, and return what that took. A failure has NaN for its seconds."""
    try:
        if study:
            options = {"seed": seed, "overrides": {"device": device}, "checkout": checkout}
            usage = run_first_fit(study.table, study.text, folder, **options)
        else:
            folder.mkdir(parents=True, exist_ok=True)
            command = ["-m", "torchlsdem", "demo", "--out", folder / "run", "--overwrite", f"--seed={seed}"]
            usage = run_python(command, folder / "fit.log", checkout=checkout)
    except ProcessFailed as error:
        print(error, file=sys.stderr)
        return {"seconds": np.nan, "converged": False}
    return {"seconds": usage.seconds} | baseline.effort(folder / "run")


def judge(name: str, study: cases.Study | None, fit: lsdem.Fit) -> dict[str, Any]:
    if not study:
        keys = fit.labels[["parameter", "index", "term"]].to_numpy()
        return figures(fit, {cases.label(*key): true_value(*key) for key in keys})
    band = {"band": band_coverage(fit, study.table["state"])} if name == "neural" else {}
    return figures(fit, study.truth) | band


def run(name: str, seed: int, given: argparse.Namespace, baseline_first: bool) -> dict[str, Any] | None:
    """Return the table's row for one case and seed, or None if its data are absent."""
    study = None if name == "demo" else cases.CASES[name][1](seed, given.warwick)
    if study and isinstance(study.table, Path) and not study.table.is_file():
        return print(f"Skipped {name}: there is no file {study.table}. Pass --warwick FOLDER.")
    folder = given.out / f"{name}-{seed}"
    sides = [("", folder, None)]
    if given.baseline:
        sides.append(("baseline_", given.out / "baseline" / folder.name, given.baseline))
    taken = {
        prefix: timed_fit(study, seed, place, given.device, checkout)
        for prefix, place, checkout in (sides[::-1] if baseline_first else sides)
    }
    seconds = taken[""]["seconds"]
    row = {"case": name, "seed": seed, "times_nuts": seconds / given.peer_seconds, "limit": LIMITS[name]}
    row |= taken[""] | (
        {"warnings": 1} if np.isnan(seconds) else judge(name, study, lsdem.load(folder / "run"))
    )
    if given.baseline:
        row |= {f"baseline_{key}": value for key, value in taken["baseline_"].items()}
        row["ratio"] = seconds / row["baseline_seconds"]
    return row


def show(title: str, table: pd.DataFrame) -> None:
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}\n")


def build_parser() -> argparse.ArgumentParser:
    parser = argument_parser(__doc__, "suite")
    parser.set_defaults(device="cpu")
    add = parser.add_argument
    add("--cases", nargs="+", choices=LIMITS, default=list(LIMITS), metavar="CASE", help=", ".join(LIMITS))
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], help="default: 0 1 2")
    add_peer_seconds(parser)
    add("--baseline", type=Path, metavar="CHECKOUT", help="the folder of another checkout, to time against")
    add(
        "--warwick",
        type=Path,
        default=cases.WARWICK,
        metavar="FOLDER",
        help=f"the Warwick data, beside {cases.FRIED} and {cases.ROWLAND}",
    )
    return parser


def main() -> int:
    parser = build_parser()
    given = parser.parse_args()
    try:
        version = given.baseline and baseline.prepare(given.baseline)
    except ValueError as error:
        parser.error(f"cannot use the baseline: {error}")
    if measured := given.peer_seconds is None:
        readings = cohort.simulate(179, "plain", given.seed).readings
        peer = peer_fit("filter", readings, given.out / "filter", seed=given.seed, **FILTER_ITERATIONS)
        given.peer_seconds = peer.seconds_to_ess_400
    rows = []
    for (seed_place, seed), (case_place, name) in product(enumerate(given.seeds), enumerate(given.cases)):
        # The order alternates both from case to case and, within a case, from seed to seed.
        if row := run(name, seed, given, baseline_first=(seed_place + case_place) % 2 == 1):
            rows.append(row)
            pd.DataFrame(rows).to_csv(given.out / "suite.csv", index=False)
            against = f", and the baseline {row['baseline_seconds']:.1f} s" if given.baseline else ""
            print(f"{name}, seed {seed}: {row['seconds']:.1f} s{against}", file=sys.stderr)
    if not rows:
        return 1
    table = pd.DataFrame(rows).set_index(["case", "seed"]).loc[list(dict.fromkeys(r["case"] for r in rows))]
    show(describe_peer(given.peer_seconds, measured=measured), table.filter(regex="^(?!baseline_|ratio$)"))
    metrics = {f"times_nuts/{name}/{seed}": times for (name, seed), times in table["times_nuts"].items()}
    if given.baseline:
        show(f"Against the baseline, version {version} in {given.baseline}", baseline.side_by_side(table))
        sums = baseline.by_case(table)
        show("Summed over the seeds at which both fits ended", sums)
        metrics |= {f"ratio/{name}": ratio for name, ratio in sums["ratio"].items()}
    log_hparams(given, metrics, echo=False)
    missed = table.query("not converged or warnings > 0 or not times_nuts <= limit")
    print(f"{len(table) - len(missed)} of {len(table)} fits converged in time, with no warning.")
    return int(len(missed) > 0)


if __name__ == "__main__":
    sys.exit(main())
