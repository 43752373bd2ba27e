"""What every experiment shares: its arguments, and its record in TensorBoard's HParams tab."""

import argparse
import resource
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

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


def peak_gibibytes() -> float:
    """This process's peak resident memory, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def log_hparams(arguments: argparse.Namespace, metrics: Mapping[str, float], **settings: object) -> None:
    """Print the final metrics, and record them with all settings under `arguments.out`/hparams."""
    # Imported here so that a benchmark's peers are not charged for loading torch.
    from torch.utils.tensorboard import SummaryWriter

    print(*(f"{key}: {value:.4g}" for key, value in metrics.items()), sep="\n")
    plain = {
        key: value if isinstance(value, bool | int | float | str) else str(value)
        for key, value in (vars(arguments) | settings).items()
    }
    with SummaryWriter(arguments.out / "hparams") as writer:
        writer.add_hparams(plain, {key: float(value) for key, value in metrics.items()})
