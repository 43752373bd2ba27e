"""`train` beside torchsde's latent SDE: the drift's error and held-out forecasts, against CPU time.

python -m experiments.benchmarks.against_torchsde --seeds 3
python -m experiments.benchmarks.against_torchsde --tune --seed 10 --seconds 60

Both learn a drift of two layers of 64 from 40 simulated subjects of 100 rows, on one thread. Our time has the
compiling in it, with an empty cache. Neither has its imports or the scoring. `--tune` tries the peer alone,
with each of its settings changed in turn. It needs the `bench` extra.
"""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchlsdem as lsdem
from experiments.benchmarks import torchsde_peer
from experiments.benchmarks.torchsde_peer import Tuning
from experiments.shared import drift_scores
from experiments.shared.common import argument_parser
from experiments.shared.drift_scores import Learned
from experiments.shared.nonlinear import SYSTEMS, System

STEPS = (100, 200, 400, 800, None)
SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # of the peer's time
TRIED = {"learning_rate": (0.015, 0.1), "window": (5, 20), "batch": (400,), "steps": (1, 4)}


def ours(system: System, readings: np.ndarray, seed: int) -> Iterator[tuple[float, Learned]]:
    """One run, which is stopped and resumed. Its time is counted with all that that takes."""
    model, data, spent = (
        lsdem.Model(lsdem.Neural([64, 64]), factors=system.factors),
        system.panel(readings),
        0.0,
    )
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["TORCHLSDEM_CACHE"] = scratch
        for steps in STEPS:
            began = time.process_time()
            keys = {
                "seed": seed,
                "device": "cpu",
                "threads": 1,
                "progress": False,
                "resume": steps != STEPS[0],
            }
            trained = lsdem.train(model, data, Path(scratch, "run"), steps, **keys)
            spent += time.process_time() - began
            yield spent, as_learned(system, trained)


def as_learned(system: System, trained: lsdem.Trained) -> Learned:
    sde, values = trained.sde(), trained.summary().set_index(["parameter", "index"])["mean"]
    drift, names = drift_scores.on_arrays(lambda x: sde.f(0.0, x)), trained.panel.indicators
    loading = values["loading"].rename(lambda index: index.partition(",")[0]).reindex(names, fill_value=1.0)
    advance = drift_scores.stepping(
        drift, values["diffusion_var"].to_numpy() ** 0.5, system.gap, 2, heun=True
    )
    parts = values["intercept"].reindex(names, fill_value=0.0), loading, values["noise_var"].reindex(names)
    return Learned(advance, drift, *(part.to_numpy() for part in parts))


def truth(system: System) -> Learned:
    advance = drift_scores.stepping(system.drift, np.array(system.volatility), system.gap, 4, heun=True)
    return Learned(
        advance, system.drift, *system.measurement, np.full(system.indicators, (system.noise or 0) ** 2)
    )


def scored(system: System, seconds: float, model: Learned) -> dict[str, float]:
    return {
        "seconds": seconds,
        "drift_error": drift_scores.drift_error(system, model.drift(drift_scores.visited(system))),
        "forecast_error": drift_scores.forecast_error(system, model),
    }


def main() -> None:
    parser = argument_parser(__doc__, "against_torchsde")
    parser.add_argument("--systems", nargs="+", default=["van_der_pol", "lorenz_63"])
    parser.add_argument("--seeds", type=int, default=1, help="how many, from --seed on")
    parser.add_argument("--seconds", type=float, default=300, help="for the peer (default: %(default)s)")
    parser.add_argument("--tune", action="store_true")
    given, rows = parser.parse_args(), []
    torch.set_num_threads(1)
    given.out.mkdir(parents=True, exist_ok=True)
    for name, seed in ((name, given.seed + k) for name in given.systems for k in range(given.seeds)):
        system = SYSTEMS[name]
        readings, times = (
            system.draw(seed)[1],
            [share * given.seconds for share in SHARES[-1 if given.tune else 0 :]],
        )
        tunings = [
            Tuning(),
            *(Tuning()._replace(**{k: x}) for k, each in TRIED.items() for x in each if given.tune),
        ]
        runs = {
            "truth": [(0.0, truth(system))],
            "torchlsdem": () if given.tune else ours(system, readings, seed),
        }
        for tuning in tunings:
            runs[str(tuning) if given.tune else "torchsde"] = torchsde_peer.trained(
                system, readings, tuning, times, seed
            )
        for method, run in runs.items():
            for seconds, model in run:
                rows.append({"system": name, "seed": seed, "method": method} | scored(system, seconds, model))
                print(*(f"{x:.4g}" if isinstance(x, float) else x for x in rows[-1].values()), flush=True)
                pd.DataFrame(rows).to_csv(given.out / "curves.csv", index=False)


if __name__ == "__main__":
    main()
