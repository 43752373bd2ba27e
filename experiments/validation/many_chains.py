"""Do many short chains give the posterior that four long ones do, and after how many iterations?

python -m experiments.validation.many_chains
python -m experiments.validation.many_chains --cases ou --chains 4 256 --seeds 0

Each case is one simulated data set, fitted on default settings but for the chains and the seed. The
nonlinear ones stop at resolution 2. `ou` is set beside its exact posterior, and the others beside four chains
of 10,000 draws at that resolution. Exits with status 1 if a fit does not converge, or has an error that
chance does not explain.

Columns
iterations   of each chain, to the verdict: warm-up and draws at all resolutions
error        the furthest that a mean is from the reference's, in posterior SDs
z            the same in Monte Carlo errors, of both together
sd_ratio     of the SD that is furthest from the reference's
"""

import sys
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from experiments.benchmarks import benchmark_cases, suite_cases
from experiments.benchmarks.benchmark_cases import Case
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from torchlsdem.cli.study import Study

REFERENCE_DRAWS, MOST_ERRORS = 10_000, 4.5
KEYS = ["parameter", "index", "term"]


def _of_suite(study: suite_cases.Study) -> Case:
    return Case(study.table, study.text)


CASES: dict[str, Callable[[int], Case]] = {
    "ou": lambda seed: benchmark_cases.ou(20, 30, seed),
    "plain": lambda seed: Case(
        (plain := benchmark_cases.plain(cohort.simulate(30, "plain", seed).readings)).table, plain.study
    ),
    "little_data": lambda seed: _of_suite(suite_cases.little_data(seed)),
}


def fitted(case: Case, folder: Path, **keys: object) -> lsdem.Fit:
    folder.mkdir(parents=True, exist_ok=True)
    case.table.to_csv(folder / "readings.csv", index=False)
    (folder / "study.toml").write_text(case.study)
    study = Study.load(folder / "study.toml")
    with warnings.catch_warnings(action="ignore", category=lsdem.InputWarning):
        return lsdem.fit(study.model(), study.panel(), max_resolutions=2, progress=False, **keys)


def compared(summary: pd.DataFrame, reference: pd.DataFrame) -> dict[str, float]:
    keys = [key for key in KEYS if key in reference]
    both = reference.merge(summary, on=keys, suffixes=("_true", ""), validate="one_to_one")
    distance, ratios = (both["mean"] - both["mean_true"]).abs(), both["sd"] / both["sd_true"]
    return {
        "error": (distance / both["sd_true"]).max(),
        "z": (distance / np.hypot(both["mcse"], both["mcse_true"])).max(),
        "sd_ratio": ratios[np.log(ratios).abs().idxmax()],
    }


def main() -> int:
    parser = argument_parser(__doc__, "many_chains")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--chains", nargs="+", type=int, default=[4, 64, 256, 1024])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3], help="of the draws")
    given, rows = parser.parse_args(), []
    for name in given.cases:
        case, folder = CASES[name](given.seed), given.out / name
        if case.answer:
            reference = case.answer.table(given.out / "cache")
        else:
            reference = fitted(case, folder, draws=[100, REFERENCE_DRAWS], device=given.device).summary()
        for chains, seed in product(given.chains, given.seeds):
            fit = fitted(case, folder, chains=chains, seed=seed, device=given.device)
            iterations = sum(level["warmup"] + level["draws"] for level in fit.run["levels"])
            row = {"case": name, "chains": chains, "seed": seed, "converged": fit.converged}
            row |= {"iterations": iterations, "draws": fit.draws.shape[1]}
            rows.append(row | compared(fit.summary(), reference))
            print(rows[-1], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows)
    table.to_csv(given.out / "many_chains.csv", index=False)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    log_hparams(given, {"largest_z": table["z"].max()}, echo=False)
    return int(not (table["converged"] & (table["z"] < MOST_ERRORS)).all())


if __name__ == "__main__":
    sys.exit(main())
