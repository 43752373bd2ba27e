"""Neural drifts.

double_well  learns a double-well drift from simulated readings, without being told its form
warwick      adds a network to the dual OU on the Warwick data, to see what that misses
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import argument_parser, convergence, log_hparams
from matplotlib.figure import Figure
from warwick import DATA, read_workbook

import torchlsdem as lsdem


def true_drift(x: np.ndarray) -> np.ndarray:
    return 2 * x * (1 - x**2)


def simulate(
    rng: np.random.Generator, subjects: int = 20, readings: int = 60, gap: float = 0.1
) -> pd.DataFrame:
    x, step, rows = rng.normal(size=subjects), gap / 100, []
    for reading in range(readings):
        rows += [(k, reading * gap, state, state + rng.normal(0, 0.1)) for k, state in enumerate(x)]
        for _ in range(100):
            x = x + true_drift(x) * step + rng.normal(0, step**0.5, subjects)
    return pd.DataFrame(rows, columns=["id", "time", "state", "y"])


def band(fit: lsdem.Fit, states: np.ndarray, **where: object) -> np.ndarray:
    """The 2.5%, 50% and 97.5% points of the drift, [3, state]."""
    return np.percentile(
        fit.drift(torch.as_tensor(states)[:, None], **where)[..., 0], [2.5, 50, 97.5], axis=0
    )


def draw(
    path: Path, title: str, states: np.ndarray, bands: dict[str, np.ndarray], truth: np.ndarray | None = None
) -> None:
    figure = Figure(layout="constrained")
    axes = figure.subplots(subplot_kw={"title": title, "xlabel": "state", "ylabel": "drift"})
    for name, (low, middle, high) in bands.items():
        axes.fill_between(states, low, high, alpha=0.25)
        axes.plot(states, middle, label=f"{name}, with 95% band")
    if truth is not None:
        axes.plot(states, truth, "k--", label="truth")
    axes.legend()
    figure.savefig(path)


def double_well(arguments: argparse.Namespace, **settings: object) -> dict[str, float]:
    table = simulate(np.random.default_rng(arguments.seed))
    data = lsdem.read(table, id="id", time="time", indicators=["y"], standardize=False)
    fit = lsdem.fit(lsdem.Model("neural"), data, **settings)
    states = np.linspace(table["state"].min(), table["state"].max(), 200)
    low, middle, high = learned = band(fit, states)
    truth = true_drift(states)
    draw(arguments.out / "double_well.png", "Simulated double well", states, {"network": learned}, truth)
    return convergence(fit) | {"share_inside_band": np.mean((low <= truth) & (truth <= high))}


def warwick(arguments: argparse.Namespace, **settings: object) -> dict[str, float]:
    model = lsdem.Model(lsdem.Neural(hidden=6, base=lsdem.DualOU(daytime="Wake_Sleep")))
    fit = lsdem.fit(model, read_workbook(arguments.data), **settings)
    print(fit.summary().round(3).to_string(index=False))
    states = np.linspace(-2, 2, 100)
    bands = {
        name: band(fit, states, covariates={"Wake_Sleep": wake}) for name, wake in (("day", 1), ("night", 0))
    }
    draw(arguments.out / "warwick.png", "Warwick: dual OU plus a network", states, bands)
    return convergence(fit)


def main() -> None:
    parser = argument_parser(__doc__, "neural_drift")
    parser.add_argument("--study", choices=["double_well", "warwick"], help="default: both")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder that holds the Warwick workbook")
    arguments = parser.parse_args()
    metrics = {}
    for study in [study for study in (double_well, warwick) if arguments.study in (None, study.__name__)]:
        if study is warwick and not arguments.data.is_dir():
            print(f"Skipped Warwick: its data are not in {arguments.data}. Pass --data FOLDER.")
            continue
        settings = {"resolutions": 1, "draws": 500, "device": arguments.device, "seed": arguments.seed}
        found = study(arguments, out=arguments.out / study.__name__, overwrite=True, **settings)
        metrics |= {f"{study.__name__}_{key}": value for key, value in found.items()}
    log_hparams(arguments, metrics)


if __name__ == "__main__":
    main()
