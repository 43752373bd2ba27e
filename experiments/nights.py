"""Do intervals for estimated nights cover the true bed and rise times of simulated cohorts?"""

import cohort
from common import argument_parser, convergence, log_hparams

import torchlsdem as lsdem


def main() -> None:
    parser = argument_parser(__doc__, "nights")
    parser.add_argument("--subjects", type=int, default=179)
    parser.add_argument("--cohorts", type=int, default=1)
    arguments = parser.parse_args()
    inside, metrics = [], {}
    for k in range(arguments.cohorts):
        simulated = cohort.simulate(arguments.subjects, "plain", arguments.seed + k, clock=True)
        readings, truth = simulated.readings, simulated.subjects
        data = lsdem.read(
            readings.drop(columns="wake"), id="id", time="time", time_unit="12h", indicators=cohort.INDICATORS
        )
        settings = {
            "step": "10min",
            "resolutions": 1,
            "chains": 2,
            "warmup": 200,
            "draws": 600,
            "device": arguments.device,
        }
        fit = lsdem.fit(lsdem.Model(lsdem.DualOU(daytime="estimated")), data, seed=arguments.seed, **settings)
        table = fit.windows().merge(truth.astype({"id": str}), on="id")
        table = table.loc[(table["night_start"] - table["bed"]).abs().groupby(table["id"]).idxmin()]
        for name, true in (("night_start", "bed"), ("night_end", "rise")):
            inside.append(table[true].between(table[f"{name}_q5"], table[f"{name}_q95"]).sum() / len(truth))
            metrics[f"{name}_inside_90_cohort_{k}"] = inside[-1]
        metrics |= {f"{key}_cohort_{k}": value for key, value in convergence(fit).items()}
    log_hparams(arguments, metrics | {"inside_90": sum(inside) / len(inside)})


if __name__ == "__main__":
    main()
