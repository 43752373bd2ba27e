"""Do intervals for estimated nights cover the true bed and rise times of simulated cohorts?

The subjects of a cohort share one estimate of the population, so they tend to miss together. The standard
error is therefore taken between cohorts.
"""

import argparse

import pandas as pd

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, convergence, log_hparams

SIDES = {"night_start": "bed", "night_end": "rise"}


def study(seed: int, arguments: argparse.Namespace) -> dict[str, float]:
    simulated = cohort.simulate(arguments.subjects, "plain", seed, clock=True)
    readings, truth = simulated.readings.drop(columns="wake"), simulated.subjects.astype({"id": str})
    data = lsdem.read(readings, id="id", time="time", time_unit="12h", indicators=cohort.INDICATORS)
    fit = lsdem.fit(
        lsdem.Model(lsdem.DualOU(daytime="estimated")),
        data,
        resolutions=1,
        chains=2,
        warmup=120,
        draws=arguments.draws,
        seed=seed,
        device=arguments.device,
        progress=False,
    )
    table = fit.windows().merge(truth, on="id")
    table = table.loc[(table["night_start"] - table["bed"]).abs().groupby(table["id"]).idxmin()]
    inside = {
        name: table[true].between(table[f"{name}_q5"], table[f"{name}_q95"]).sum() / len(truth)
        for name, true in SIDES.items()
    }
    return inside | convergence(fit)


def main() -> None:
    parser = argument_parser(__doc__, "nights")
    parser.add_argument("--subjects", type=int, default=60)
    parser.add_argument("--cohorts", type=int, default=10)
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    table = pd.DataFrame([study(arguments.seed + k, arguments) for k in range(arguments.cohorts)])
    table["both"] = table[list(SIDES)].mean(axis=1)
    print(table.round(3).to_string())
    metrics = {f"{name}_inside_90": table[name].mean() for name in [*SIDES, "both"]}
    metrics |= {
        "both_standard_error": table["both"].sem(),
        "largest_r_hat": table["largest_r_hat"].max(),
        "smallest_ess": table["smallest_ess"].min(),
    }
    log_hparams(arguments, metrics)


if __name__ == "__main__":
    main()
