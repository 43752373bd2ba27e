"""What every experiment shares: its arguments, and its record in TensorBoard's HParams tab."""

import argparse
from collections.abc import Mapping
from pathlib import Path


def argument_parser(description: str | None, name: str) -> argparse.ArgumentParser:
    """A parser with `--device`, `--seed` and `--out`, which defaults to runs/`name`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:1 (default: auto)")
    parser.add_argument("--seed", type=int, default=0, help="fixes the data and the draws (default: 0)")
    parser.add_argument("--out", type=Path, default=Path("runs", name), help="folder (default: %(default)s)")
    return parser


def log_hparams(arguments: argparse.Namespace, metrics: Mapping[str, float], **settings: object) -> None:
    """Record the arguments, any further settings and the final metrics under `arguments.out`/hparams."""
    # Imported here so that a benchmark's peers are not charged for loading torch.
    from torch.utils.tensorboard import SummaryWriter

    plain = {
        key: value if isinstance(value, bool | int | float | str) else str(value)
        for key, value in (vars(arguments) | settings).items()
    }
    with SummaryWriter(arguments.out / "hparams") as writer:
        writer.add_hparams(plain, {key: float(value) for key, value in metrics.items()})
