"""First fits of networks and of many counts, on simulated data: 40 subjects of 100 rows.

python -m experiments.benchmarks.networks --seeds 3

small       `Neural()` on Van der Pol's oscillator behind ten indicators
train       `torchlsdem train` with two layers of 64, on the same data
last_layer  a fit of that network's last layer, from there
counts      `ou` with two states behind 50 Poisson indicators

Each is a whole process on one core with empty caches, and `times_nuts` is as in the suite. `coverage` is the
share of the true drift inside the 95% band, and `drift_error` its relative error, where new subjects go.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from experiments.benchmarks.first_fit import run_first_fit
from experiments.benchmarks.peer_fit import FILTER_ITERATIONS, add_peer_seconds, describe_peer, peer_fit
from experiments.shared import cohort, drift_scores
from experiments.shared.common import argument_parser, convergence
from experiments.shared.isolation import run_python
from experiments.shared.nonlinear import SYSTEMS, System

WIDE = 'dynamics = { name = "neural", hidden = [64, 64] }'
MODELS = {
    "small": 'dynamics = "neural"',
    "train": WIDE,
    "last_layer": WIDE,
    "counts": 'dynamics = "ou"\nfamily = "poisson"',
}


def study_of(system: System, model: str) -> str:
    factors = ", ".join(f"{name} = {json.dumps(own)}" for name, own in system.factors.items())
    return (
        f'[data]\nfile = "readings.csv"\nid = "id"\ntime = "time"\nindicators = {json.dumps(system.names)}\n'
        f"standardize = false\n[model]\n{model}\nfactors = {{ {factors} }}\n"
    )


def run_case(name: str, seed: int, out: Path) -> dict[str, Any]:
    system, folder = SYSTEMS["counts" if name == "counts" else "van_der_pol"], out / f"{name}-{seed}"
    table, study = system.table(system.draw(seed)[1]), study_of(system, MODELS[name])
    if name == "train":
        folder.mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / "readings.csv", index=False)
        (folder / "study.toml").write_text(study)
        command = "train", folder / "study.toml", "--out", folder / "run", "--overwrite", f"--seed={seed}"
        usage = run_python(["-m", "torchlsdem", *command], folder / "train.log")
    else:
        keys = (
            {"start": out / f"train-{seed}" / "run", "sampled": "last_layer"} if name == "last_layer" else {}
        )
        usage = run_first_fit(table, study, folder, seed=seed, overrides=keys)
    result = lsdem.load(folder / "run")
    draws = result.drift(drift_scores.visited(system)).numpy()
    row = {"seconds": usage.seconds, "gib": usage.peak_gib, "converged": result.converged}
    row["drift_error"] = drift_scores.drift_error(system, draws.mean(0))
    if name == "train":
        return row | {"coverage": np.nan, "steps": result.run["steps"]}
    return convergence(result) | row | {"coverage": drift_scores.coverage(system, draws)}


def main() -> None:
    parser = argument_parser(__doc__, "networks")
    parser.add_argument("--cases", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--seeds", type=int, default=1, help="how many, from --seed on")
    add_peer_seconds(parser)
    given, rows = parser.parse_args(), []
    if measured := given.peer_seconds is None:
        readings = cohort.simulate(179, "plain", seed=given.seed).readings
        peer = peer_fit("filter", readings, given.out / "filter", seed=given.seed, **FILTER_ITERATIONS)
        given.peer_seconds = peer.seconds_to_ess_400
    print(describe_peer(given.peer_seconds, measured=measured), flush=True)
    for seed, name in ((given.seed + k, name) for k in range(given.seeds) for name in given.cases):
        row = run_case(name, seed, given.out)
        rows.append({"case": name, "seed": seed, "times_nuts": row["seconds"] / given.peer_seconds} | row)
        print({key: round(x, 3) if isinstance(x, float) else x for key, x in rows[-1].items()}, flush=True)
        pd.DataFrame(rows).to_csv(given.out / "networks.csv", index=False)


if __name__ == "__main__":
    main()
