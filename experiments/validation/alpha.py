"""Acceptance of the two RBBS moves over a grid of α, on a simulated dual OU cohort."""

import pandas as pd

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams

ALPHAS = (0.0, 0.01, 0.1, 1.0, 10.0)


def main() -> None:
    arguments = argument_parser(__doc__, "alpha").parse_args()
    readings = cohort.simulate(30, "plain", arguments.seed).readings
    data = lsdem.read(readings, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    model = lsdem.Model(lsdem.DualOU(daytime="wake"))
    settings = {"method": "paper", "step": 5 / 720, "resolutions": 1, "chains": 2, "warmup": 100, "draws": 50}
    rows = {}
    for alpha in ALPHAS:
        fit = lsdem.fit(
            model, data, alpha=alpha, device=arguments.device, seed=arguments.seed, progress=False, **settings
        )
        rows[alpha] = fit.run["levels"][0]["acceptance"]
    table = pd.DataFrame(rows).T[["rbbs_step", "rbbs_block"]].rename_axis("alpha")
    print(table.round(3))
    log_hparams(
        arguments,
        {f"{move}_at_{alpha:g}": value for (alpha, move), value in table.stack().items()},
        **settings,
    )


if __name__ == "__main__":
    main()
