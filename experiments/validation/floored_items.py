"""What does it cost to take floored five-point items as normal?

python -m experiments.validation.floored_items --cohorts 30

Each simulated diary (`suite_simulators.diary`) gets a default fit under the ordinal family and one under the
normal. The two put the factors in different units, so what is compared has none: the rate's diagonal, and the
standardized lagged effects after the mean gap. The table has the bias of the posterior mean, its standard
error over the cohorts, the root mean square error, and the share of the 95% intervals that hold the truth.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import linalg

import torchlsdem as lsdem
from experiments.shared.common import argument_parser, log_hparams
from experiments.shared.suite_simulators import DIARY_ITEMS, DIARY_NOISE, DIARY_RATE, diary

FACTORS = {"stress": ["q1", "q2", "q3"], "mood": ["q4", "q5"]}
ENDS = ["mean", "q2.5", "q97.5"]


def estimates(fit: lsdem.Fit) -> pd.DataFrame:
    spread = np.sqrt(np.diag(linalg.solve_continuous_lyapunov(DIARY_RATE, DIARY_NOISE @ DIARY_NOISE.T)))
    lagged, rates = fit.lagged_effects([1.0]), fit.summary().query("parameter == 'rate'").iloc[[0, 3]]
    effects = lagged[[f"standardized_{end}" for end in ENDS]].set_axis(ENDS, axis=1)
    return pd.concat([rates[ENDS], effects]).assign(
        quantity=[*(f"rate of {name}" for name in FACTORS), *(lagged["from"] + " to " + lagged["to"])],
        truth=np.r_[np.diag(DIARY_RATE), (linalg.expm(-DIARY_RATE).T * spread[:, None] / spread).ravel()],
        converged=fit.converged,
    )


def main() -> None:
    parser = argument_parser(__doc__, "floored_items")
    parser.add_argument("--cohorts", type=int, default=30, help="default: %(default)s")
    parser.add_argument("--threads", type=int)
    given, tables = parser.parse_args(), []
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", lsdem.InputWarning)
    for seed in range(given.seed, given.seed + given.cohorts):
        data = lsdem.read(diary(seed)[0], id="id", time="time", indicators=list(DIARY_ITEMS))
        for family in ("ordinal", "normal"):
            model = lsdem.Model("ou", family=family, factors=FACTORS, random=["level"])
            fit = lsdem.fit(
                model, data, seed=seed, device=given.device, threads=given.threads, progress=False
            )
            tables.append(estimates(fit).assign(family=family, seed=seed))
        pd.concat(tables).to_csv(given.out / "estimates.csv", index=False)
    rows = pd.concat(tables, ignore_index=True)
    rows["error"], rows["covered"] = (
        rows["mean"] - rows["truth"],
        rows["truth"].between(rows["q2.5"], rows["q97.5"]),
    )
    table = rows.groupby(["quantity", "family"], sort=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        se=("error", "sem"),
        rmse=("error", lambda errors: np.sqrt(np.square(errors).mean())),
        covered=("covered", "mean"),
        converged=("converged", "mean"),
    )
    print(table.sort_index().to_string(float_format="{:.3f}".format))
    log_hparams(given, {"/".join(key): value for key, value in table["covered"].items()}, echo=False)


if __name__ == "__main__":
    main()
