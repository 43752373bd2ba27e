"""Do the default priors let a doubled rate, and a doubled diffusion, show?

python -m experiments.validation.default_priors --cohorts 40

Each simulated cohort has two groups of an `ou` with measurement noise, and the second has twice the rate or
twice the diffusion. Each gets a default fit with that parameter ~ group. The table has the share of the 95%
intervals that hold the true difference, and the mean estimate over the truth.
"""

import warnings

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from experiments.shared.common import argument_parser, log_hparams

DESIGNS = {"short": (120, 10), "long": (12, 101)}  # subjects, and readings of each
FIRST_GROUP = {"rate": 0.5, "diffusion_var": 1.0}
NOISE_SD = 0.3


def cohort(doubled: str, subjects: int, count: int, rng: np.random.Generator) -> pd.DataFrame:
    group = np.arange(subjects) % 2
    rate, diffusion = (value * (1 + group * (name == doubled)) for name, value in FIRST_GROUP.items())
    gaps, spread = rng.uniform(0.5, 1.5, (count, subjects)), np.sqrt(diffusion / (2 * rate))
    states = [rng.normal(0, spread)]
    for kept in np.exp(-rate * gaps[1:]):
        states.append(rng.normal(kept * states[-1], spread * np.sqrt(1 - kept**2)))
    columns = {
        "id": np.arange(subjects),
        "time": gaps.cumsum(0),
        "group": group,
        "y": rng.normal(states, NOISE_SD),
    }
    return pd.DataFrame({name: np.broadcast_to(v, gaps.shape).ravel() for name, v in columns.items()})


def main() -> None:
    parser = argument_parser(__doc__, "default_priors")
    parser.add_argument("--cohorts", type=int, default=40, help="of each kind (default: %(default)s)")
    parser.add_argument("--threads", type=int)
    given, rows = parser.parse_args(), []
    rng = np.random.default_rng(given.seed)
    warnings.simplefilter("ignore", lsdem.InputWarning)
    for number in range(given.cohorts):
        for design, name in ((design, name) for design in DESIGNS for name in FIRST_GROUP):
            table = cohort(name, *DESIGNS[design], rng)
            fit = lsdem.fit(
                lsdem.Model("ou", initial="stationary", formulas={name: "group"}),
                lsdem.read(table, id="id", time="time", indicators=["y"]),
                seed=number,
                device=given.device,
                threads=given.threads,
                progress=False,
            )
            (effect,) = fit.summary().query("term == 'group'").to_dict("records")
            truth = FIRST_GROUP[name] / (table["y"].var() if name == "diffusion_var" else 1)
            covered = effect["q2.5"] <= truth <= effect["q97.5"]
            rows.append((design, name, covered, effect["mean"] / truth, fit.converged))
            print(*rows[-1], flush=True)
    columns = ["series", "doubled", "covered", "estimate_over_truth", "converged"]
    table = pd.DataFrame(rows, columns=columns).groupby(columns[:2]).mean()
    print(table.to_string(float_format="{:.3f}".format))
    log_hparams(given, {"/".join(key): value for key, value in table["covered"].items()}, echo=False)


if __name__ == "__main__":
    main()
