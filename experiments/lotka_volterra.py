"""Stochastic Lotka–Volterra from simulated counts of the prey alone.

The predator is never seen, so its unit is arbitrary: fixing `predation` sets it. Only the
shape of a cycle tells `growth` from `death`, so the populations start far from their equilibrium.
"""

import numpy as np
import pandas as pd
from common import argument_parser, convergence, log_hparams

import torchlsdem as lsdem

TRUTH = {
    ("growth", ""): 1.0,
    ("conversion", ""): 0.4,
    ("death", ""): 0.8,
    ("diffusion_var", "prey"): 0.02,
    ("diffusion_var", "predator"): 0.02,
    ("noise_var", "prey"): 0.02,
}
PREDATION = 0.5


def simulate(
    rng: np.random.Generator, populations: int = 8, readings: int = 30, gap: float = 0.5
) -> pd.DataFrame:
    growth, conversion, death, *variances, noise_var = TRUTH.values()
    logs, step, rows = np.log(rng.normal([5.0, 1.2], 0.25, (populations, 2))), gap / 500, []
    for reading in range(readings):
        counts = np.exp(logs[:, 0]) + rng.normal(0, noise_var**0.5, populations)
        rows += [(k, reading * gap, count) for k, count in enumerate(counts)]
        for _ in range(500):
            prey, predator = np.exp(logs).T
            drift = np.c_[growth - PREDATION * predator, conversion * prey - death] - np.divide(variances, 2)
            logs += drift * step + rng.normal(0, np.sqrt(np.multiply(variances, step)), logs.shape)
    return pd.DataFrame(rows, columns=["id", "time", "prey"])


def main() -> None:
    arguments = argument_parser(__doc__, "lotka_volterra").parse_args()
    data = lsdem.read(
        simulate(np.random.default_rng(arguments.seed)), id="id", time="time", indicators=["prey"]
    )
    model = lsdem.Model(
        "lotka_volterra", factors={"prey": ["prey"], "predator": []}, fixed={"predation": PREDATION}
    )
    settings = {}
    fit = lsdem.fit(
        model,
        data,
        out=arguments.out / "fit",
        overwrite=True,
        device=arguments.device,
        seed=arguments.seed,
        **settings,
    )
    truth = pd.Series(TRUTH, name="truth").rename_axis(["parameter", "index"]).reset_index()
    table = truth.merge(fit.summary())[
        ["parameter", "index", "truth", "mean", "sd", "q2.5", "q97.5", "ess_bulk"]
    ]
    print(table.round(4).to_string(index=False))
    covered = table["truth"].between(table["q2.5"], table["q97.5"]).sum()
    log_hparams(arguments, convergence(fit) | {"covered": covered, "parameters": len(table)}, **settings)


if __name__ == "__main__":
    main()
