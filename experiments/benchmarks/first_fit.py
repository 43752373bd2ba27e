"""A first fit: the whole `torchlsdem fit --no-report` process, on default settings and with empty caches."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchlsdem as lsdem
from experiments.shared.common import smallest_ess
from experiments.shared.isolation import Usage, run_python


@dataclass(frozen=True)
class FirstFit:
    seconds: float  # of the whole process
    peak_gib: float
    converged: bool  # the fit's own verdict
    summary: pd.DataFrame  # at the last resolution
    draws: np.ndarray  # [chain, draw, label], at the last resolution
    ess: tuple[float, ...]  # the smallest bulk ESS at each resolution, coarsest first
    sampling_seconds: tuple[float, ...]  # at each resolution
    levels: pd.DataFrame  # the estimates at each resolution

    @property
    def resolution(self) -> int:
        return len(self.ess)

    @property
    def r_hat(self) -> float:
        return self.summary["r_hat"].max(skipna=False)

    def ess_per_second(self, resolution: int) -> float:
        """Per second of sampling, so without start-up, compiling and warm-up."""
        return self.ess[resolution - 1] / self.sampling_seconds[resolution - 1]

    def estimates(self, resolution: int) -> pd.DataFrame:
        return self.levels[self.levels["resolution"].astype(str) == str(resolution)]


def run_first_fit(
    table: pd.DataFrame | Path,
    study: str,
    folder: Path,
    *,
    seed: int = 0,
    overrides: Mapping[str, object] | None = None,
    cores: int = 1,
    empty_path: bool = False,
    checkout: Path | None = None,
) -> Usage:
    """Fit `table` by the text of a study file, and leave study.toml, fit.log and the run in `folder`.

    `table` takes the place of the study's `file`: a DataFrame is written to readings.csv, and a file is read
    where it is. `overrides` has keys of `[sampler]`, with values as on the command line. A `checkout`
    is the folder of another torchlsdem to fit with.
    """
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "study.toml").write_text(study)
    if isinstance(table, pd.DataFrame):
        table.to_csv(folder / "readings.csv", index=False)
        table = folder / "readings.csv"
    settings = {"seed": seed, **(overrides or {})}
    return run_python(
        [
            *("-m", "torchlsdem", "fit", folder / "study.toml", "--data", table),
            *("--out", folder / "run", "--overwrite", "--no-report"),
            *(f"--{key.replace('_', '-')}={value}" for key, value in settings.items()),
        ],
        folder / "fit.log",
        cores=cores,
        empty_path=empty_path,
        checkout=checkout,
    )


def first_fit(table: pd.DataFrame | Path, study: str, folder: Path, **options: Any) -> FirstFit:
    """Call `run_first_fit`, and return its times with the run's estimates and diagnostics."""
    usage = run_first_fit(table, study, folder, **options)
    fit = lsdem.load(folder / "run")
    summary = fit.summary()
    # A network's weights have draws, but are not identified and so not in the summary.
    keys = ["parameter", "index", "term"]
    judged = pd.MultiIndex.from_frame(fit.labels[keys]).isin(pd.MultiIndex.from_frame(summary[keys]))
    return FirstFit(
        seconds=usage.seconds,
        peak_gib=usage.peak_gib,
        converged=bool(fit.converged),
        summary=summary,
        draws=fit.draws,
        ess=tuple(smallest_ess(fit.draws_at(k + 1)[..., judged]) for k in range(fit.resolution)),
        sampling_seconds=tuple(level["sampling_seconds"] for level in fit.run["levels"]),
        levels=fit.levels(),
    )
