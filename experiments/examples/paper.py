"""The case study of Lu, Chow, Sherwood and Zhu (2015) on SIMULATED data, since theirs are not public.

python -m experiments.examples.paper [--as-published] [--compare] [--sensitivity]

The cohort has the paper's design, and its Table 1 estimates as the truth. The fit should cover at least 36
of those 42 coefficients with its 95% intervals, with SDs whose median is 0.8 to 1.2 times the paper's SEs.
Exits with status 1 if it does not. The run, with its tables and report, is saved in OUT/simulated.
"""

import argparse
import sys
from typing import Any

import pandas as pd

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, convergence, log_hparams, peak_gibibytes

FEWEST_COVERED = 36
SD_RATIOS = (0.8, 1.2)
PUBLISHED_MODEL = {"initial": "factor_score", "prior_set": "paper"}
PUBLISHED_SAMPLER = {"method": "paper", "step": "5min", "resolutions": 4, "warmup": 2000, "draws": 4000}
PUBLISHED_ACCEPTANCE = {2: 0.04, 3: 0.14, 4: 0.27}  # of the cross-resolution move, by resolution
OVERRIDES = ("resolutions", "chains", "warmup", "draws")


def build_model(as_published: bool, linear: bool = False) -> lsdem.Model:
    powers = dict.fromkeys(["day_power", "night_power"], 1) if linear else {}
    return lsdem.Model(
        lsdem.DualOU("wake"),
        formulas={name: formula for name, formula in cohort.FORMULAS.items() if name not in powers},
        fixed={"intercept": 0, **powers},
        **(PUBLISHED_MODEL if as_published else {}),
    )


def read(readings: pd.DataFrame | str) -> Any:
    """The simulated indicators are on the paper's standardized scale already, which is that of the truth."""
    keys = {"time_unit": "12h", "indicators": cohort.INDICATORS, "standardize": False}
    return lsdem.read(readings, id="id", time="time", **keys)


def sampler_keys(given: argparse.Namespace) -> dict[str, Any]:
    keys = {"seed": given.seed, "device": given.device}
    keys |= PUBLISHED_SAMPLER if given.as_published else {}
    return keys | {key: getattr(given, key) for key in OVERRIDES if getattr(given, key) is not None}


def recovery(fit: lsdem.Fit) -> pd.DataFrame:
    """The 42 coefficients beside the truth and the paper's standard errors."""
    truth = cohort.truth("dual").query("parameter in @cohort.DRIFT")
    truth = truth.assign(paper_se=cohort.STANDARD_ERRORS.to_numpy().ravel())
    table = truth.merge(fit.summary(), how="left", validate="one_to_one")
    table["covered"] = table["truth"].between(table["q2.5"], table["q97.5"])
    table["sd_ratio"] = table["sd"] / table["paper_se"]
    shown = ["truth", "mean", "sd", "paper_se", "sd_ratio", "q2.5", "q97.5", "covered", "ess_bulk", "r_hat"]
    return table[["parameter", "term", *shown]]


def parse() -> argparse.Namespace:
    parser = argument_parser(__doc__, "paper")
    parser.add_argument(
        "--as-published",
        action="store_true",
        help="the paper's moves, priors and factor scores, and 2,000 + 4,000 draws at four resolutions",
    )
    parser.add_argument("--compare", action="store_true", help="also fit powers of 1, and compare the two")
    parser.add_argument(
        "--sensitivity", action="store_true", help="also fit the paper's three prior variants"
    )
    parser.add_argument("--resume", action="store_true", help="continue the runs in OUT, not replace them")
    parser.add_argument("--subjects", type=int, default=179)
    parser.add_argument("--data", help="a CSV of such a cohort from another simulator, to use instead")
    for key in OVERRIDES:
        parser.add_argument(f"--{key}", type=int, help="overrides the sampler's setting")
    return parser.parse_args()


def main() -> int:
    given = parse()
    data = read(given.data or cohort.simulate(given.subjects, "dual", given.seed).readings)

    def run(name: str, linear: bool = False) -> lsdem.Fit:
        folder = given.out / name
        resume = given.resume and (folder / "checkpoint.pt").exists()
        model = build_model(given.as_published, linear)
        return lsdem.fit(model, data, out=folder, resume=resume, overwrite=not resume, **sampler_keys(given))

    def show(name: str, table: pd.DataFrame) -> pd.DataFrame:
        table.to_csv(given.out / f"simulated_{name}.csv", index=False)
        print(f"\n{name.capitalize()}, on a simulated cohort of {given.subjects}")
        print(table.to_string(index=False, float_format="{:.3f}".format), flush=True)
        return table

    fit, peak = run("simulated"), peak_gibibytes()
    table, checked = show("recovery", recovery(fit)), show("checks", fit.checks(seed=given.seed))
    metrics = {
        "covered": table["covered"].sum(),
        "median_sd_ratio": table["sd_ratio"].median(),
        **convergence(fit),
        "chi_squared_p": checked.loc[checked["check"] == "chi-squared", "p_value"].item(),
        "flagged_checks": checked["flagged"].sum(),
        "peak_gibibytes": peak,
    }
    for level in fit.run["levels"]:
        if (rate := level["acceptance"].get("cross_resolution")) is not None:
            metrics[f"cross_acceptance_{level['resolution']}"] = rate
    if given.compare:
        fits = {"nonlinear": fit, "linear": run("simulated_linear", linear=True)}
        elpd = show("comparison", lsdem.compare(fits, seed=given.seed)).set_index("model")["elpd"]
        metrics["elpd_over_linear"] = elpd["nonlinear"] - elpd["linear"]
    if given.sensitivity:
        metrics["largest_prior_shift"] = (
            show("sensitivity", fit.prior_sensitivity())["largest_shift"].abs().max()
        )

    print()
    log_hparams(given, metrics, data="simulated", method=fit.settings.method, resolution=fit.resolution)
    if given.as_published:
        print(f"The paper's cross-resolution acceptance, by resolution: {PUBLISHED_ACCEPTANCE}")
    met = metrics["covered"] >= FEWEST_COVERED and SD_RATIOS[0] <= metrics["median_sd_ratio"] <= SD_RATIOS[1]
    goal = f"At least {FEWEST_COVERED} of 42 covered, and a median SD ratio in {SD_RATIOS}"
    print(f"{goal}: {'met' if met else 'NOT met'}")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
