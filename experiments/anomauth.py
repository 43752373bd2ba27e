"""A two-factor OU, observed exactly, against ctsem's published fit of anomia and authoritarianism.

The data (2,722 people in up to five waves; doi 10.1037/a0027543) come with the R package ctsem.
"""

from pathlib import Path

import pandas as pd
from common import argument_parser, convergence, log_hparams

import torchlsdem as lsdem

FACTORS = ["anomia", "authoritarianism"]
PUBLISHED = {
    "rate": [[0.4473, -0.2325], [-0.0433, 0.1175]],
    "diffusion_var": [[0.4732, -0.0046], [-0.0046, 0.1545]],
}
DATA = Path(__file__).parents[2] / "shared" / "data" / "anomauth" / "anomauth.csv"


def main() -> None:
    parser = argument_parser(__doc__, "anomauth")
    parser.add_argument("--data", type=Path, default=DATA, help="a row per person and wave")
    arguments = parser.parse_args()
    if not arguments.data.is_file():
        parser.error(f"The data are not at {arguments.data}. Pass --data FILE.")
    data = lsdem.read(arguments.data, id="id", time="year", indicators=FACTORS, standardize=False)
    model = lsdem.Model("ou", factors={name: [name] for name in FACTORS}, fixed={"noise_var": 0})
    settings = {"step": 0.25, "resolutions": 2, "warmup": 100, "draws": 200, "chains": 1, "compile": False}
    fit = lsdem.fit(
        model,
        data,
        out=arguments.out / "fit",
        overwrite=True,
        device=arguments.device,
        seed=arguments.seed,
        **settings,
    )
    published = pd.DataFrame(
        [
            (name, f"{row},{column}", matrix[i][j])
            for name, matrix in PUBLISHED.items()
            for i, row in enumerate(FACTORS)
            for j, column in enumerate(FACTORS)
        ],
        columns=["parameter", "index", "published"],
    )
    levels = fit.levels()
    table = published.merge(levels[levels["resolution"] == "extrapolated"])
    table["sds_apart"] = (table["mean"] - table["published"]) / table["sd"]
    print(table.drop(columns=["term", "resolution"]).round(4).to_string(index=False))
    log_hparams(
        arguments, convergence(fit) | {"largest_sds_apart": table["sds_apart"].abs().max()}, **settings
    )


if __name__ == "__main__":
    main()
