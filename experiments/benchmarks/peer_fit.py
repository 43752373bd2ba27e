"""A peer's whole process on one core, and the time that it takes to reach an ESS of 400."""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import arviz
import numpy as np
import pandas as pd

from experiments.shared.common import smallest_ess
from experiments.shared.isolation import run_python
from experiments.validation.known_priors import DUAL_OU

FILTER_ITERATIONS = {"warmup": 400, "draws": 1000}


@dataclass(frozen=True)
class PeerFit:
    seconds: float  # of the whole process
    peak_gib: float
    sampling_seconds: float
    ess: float  # the smallest bulk ESS
    summary: pd.DataFrame  # parameter, index, mean, sd, mcse

    @property
    def ess_per_second(self) -> float:
        return self.ess / self.sampling_seconds

    @property
    def seconds_to_ess_400(self) -> float:
        """First fits are measured against this, for the filter with `FILTER_ITERATIONS`."""
        return self.seconds - self.sampling_seconds + 400 / self.ess_per_second


def add_peer_seconds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--peer-seconds",
        "--f",
        type=_seconds,
        metavar="SECONDS",
        help="take the time of NUTS on the filter as given. Measuring it needs the `bench` extra",
    )


def _seconds(text: str) -> float:
    try:
        if 0 < (seconds := float(text)) < math.inf:
            return seconds
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number of seconds, not {text}")


def describe_peer(seconds: float, *, measured: bool) -> str:
    return (
        f"NUTS on an extended Kalman filter takes {seconds:.1f} s to reach an ESS of 400 on the plain cohort "
        f"({'measured' if measured else 'as given'}).\ntimes_nuts is a fit's seconds over those."
    )


def peer_fit(name: str, table: pd.DataFrame, folder: Path, *, warmup: int, draws: int, seed: int) -> PeerFit:
    """One chain of a peer on a plain cohort. The diagnostics are worked out here, off the peer's clock."""
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "readings.csv", index=False)
    usage = run_python(
        [
            *("-m", "experiments.benchmarks.peers", name, folder / "readings.csv", folder / "draws.npz"),
            *(f"--warmup={warmup}", f"--draws={draws}", f"--seed={seed}"),
        ],
        folder / "fit.log",
    )
    with np.load(folder / "draws.npz") as saved:
        chain, sampling_seconds = saved["draws"], float(saved["seconds"])  # [draw, parameter]
    summary = DUAL_OU.labels().assign(
        mean=chain.mean(0),
        sd=chain.std(0, ddof=1),
        mcse=[np.ravel(arviz.mcse(values[None]))[0] for values in chain.T],
    )
    return PeerFit(usage.seconds, usage.peak_gib, sampling_seconds, smallest_ess(chain[None]), summary)
