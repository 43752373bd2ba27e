"""What every experiment shares: its arguments, its diagnostics, and its record in TensorBoard."""

import argparse
import resource
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torchlsdem import Fit


def argument_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """A parser with `--device`, `--seed` and `--out`, which defaults to runs/`name`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:1 (default: auto)")
    parser.add_argument("--seed", type=int, default=0, help="fixes the data and the draws (default: 0)")
    parser.add_argument("--out", type=Path, default=Path("runs", name), help="folder (default: %(default)s)")
    return parser


def convergence(fit: "Fit") -> dict[str, float]:
    summary, last = fit.summary(), fit.run["levels"][-1]
    return {
        "largest_r_hat": summary["r_hat"].max(),
        "smallest_ess": summary["ess_bulk"].min(),
        "resolutions": fit.resolution,
        "draws_per_chain": last["draws"],
        "milliseconds_per_iteration": 1e3 * last["sampling_seconds"] / last["draws"],
        "seconds": fit.run["seconds"],
    }


def smallest_ess(draws: np.ndarray) -> float:
    """The smallest bulk ESS of draws that are [chain, draw, parameter]."""
    import arviz

    return float(np.min([arviz.ess(values, method="bulk") for values in np.moveaxis(draws, -1, 0)]))


def peak_gibibytes() -> float:
    """This process's peak resident memory, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def log_hparams(
    arguments: argparse.Namespace, metrics: Mapping[str, float], *, echo: bool = True, **settings: object
) -> None:
    """Record the final metrics with all settings under `arguments.out`/hparams. `echo` prints them too."""
    from torch.utils.tensorboard import SummaryWriter

    if echo:
        print(*(f"{key}: {value:.4g}" for key, value in metrics.items()), sep="\n")
    plain = {
        key: value if isinstance(value, bool | int | float | str) else str(value)
        for key, value in (vars(arguments) | settings).items()
    }
    with SummaryWriter(arguments.out / "hparams") as writer:
        writer.add_hparams(plain, {key: float(value) for key, value in metrics.items()})
