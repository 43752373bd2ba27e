"""Sampling, saving and opening a run. `torchlsdem.results` adds the findings, figures and report to it."""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchlsdem.data.panel import Panel
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.model import Model
from torchlsdem.model.problem import Problem
from torchlsdem.paths.shard import Shard
from torchlsdem.posterior import storage
from torchlsdem.posterior.spreadsheet import write_csv
from torchlsdem.posterior.tables import levels_table, summary_table
from torchlsdem.posterior.verdict import verdict
from torchlsdem.sampling import diagnostics
from torchlsdem.sampling.folder import (
    DATA,
    FORMAT,
    MANIFEST,
    RESULTS,
    locked,
    read_manifest,
    reporting_damage,
    write_manifest,
)
from torchlsdem.sampling.launch import describe_origin, sample_in_memory, sample_into
from torchlsdem.sampling.monitors import Monitor
from torchlsdem.sampling.progress import ProgressBar
from torchlsdem.sampling.scheduler import Scheduler
from torchlsdem.sampling.settings import Settings

_COARSER = "coarser"  # the record that holds the draws of all resolutions but the finest


class Fit:
    """A finished run. Made by `fit` and `load`, not directly.

    draws: the finest resolution's, [chain, draw, label].
    labels: a row for each label, with its `parameter`, `index`, `term` and `role`.
    panel: the data as they were read.
    records: each recorder's arrays, such as `records["effects"]["values"]`.
    run: the contents of run.json.
    warnings: what the user was told of the data, the convergence and the step.
    folder: where the run is saved, or None.
    """

    def __init__(
        self,
        run: dict[str, Any],
        panel: Panel,
        draws: np.ndarray,
        records: storage.Records,
        folder: Path | None,
        source: Any,
    ) -> None:
        self.run, self.panel, self.draws, self.records, self.folder = run, panel, draws, records, folder
        self.labels = _labels(run)
        self.settings = Settings.from_keys(run["settings"])
        self.warnings: list[str] = list(run["warnings"])
        self.converged: bool = run["converged"]
        self.resolution = len(run["levels"])
        self._source = source  # the problem itself, or the dynamics (if any) that was given to `load`

    def __repr__(self) -> str:
        chains, count, _ = self.draws.shape
        state = "converged" if self.converged else "NOT converged"
        return f"<Fit: {chains} chains of {count} draws at resolution {self.resolution}, {state}>"

    @cached_property
    def problem(self) -> Problem:
        """The model bound to the data. For a user's own dynamics, `load` must have been given the class."""
        if isinstance(self._source, Problem):
            return self._source
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # they are in self.warnings already
            problem = Problem(Model.from_description(self.run["model"], self._source), self.panel)
        if diagnostics.scalar_names(problem.labels) != diagnostics.scalar_names(self.labels):
            raise InputError(
                f"These dynamics do not have the parameters of the run in {self.folder}. "
                "Give the class as it was when the run was fitted."
            )
        return problem

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The draws with a variable for each parameter, as in posterior.nc."""
        return storage.to_dataset(self.labels, self.draws)

    def draws_at(self, resolution: int) -> np.ndarray:
        """The draws of any resolution of the run, [chain, draw, label]."""
        if resolution not in range(1, self.resolution + 1):
            raise InputError(f"This run has resolutions 1 to {self.resolution}, not {resolution!r}.")
        return self.draws if resolution == self.resolution else self.records[_COARSER][str(resolution)]

    def summary(self) -> pd.DataFrame:
        """A row for each free scalar at the finest resolution, as in summary.csv."""
        return summary_table(self._statistics[-1], self.draws[..., diagnostics.is_judged(self.labels)])

    def levels(self) -> pd.DataFrame:
        """The estimates at each resolution and extrapolated to a step of zero, as in levels.csv."""
        return levels_table(self._statistics)

    def step_bias(self) -> pd.DataFrame:
        """How far the Euler step still biases each mean, judged from the two finest resolutions."""
        if self.resolution == 1:
            raise InputError(
                "Step bias is judged from two resolutions, and this run has one. Raise `resolutions`."
            )
        return diagnostics.step_bias(*self._statistics[-2:])

    @cached_property
    def _statistics(self) -> list[pd.DataFrame]:
        return [diagnostics.statistics(self.labels, self.draws_at(k + 1)) for k in range(self.resolution)]


# The tables that need only the draws.
TABLES: dict[str, Callable[[Fit], pd.DataFrame]] = {
    "summary.csv": Fit.summary,
    "levels.csv": Fit.levels,
}


def fit(
    model: Model,
    data: Panel,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    monitors: Iterable[Monitor] = (),
    progress: bool = True,
    **sampler_keys: Any,
) -> Fit:
    """The part of `torchlsdem.fit` that samples, and saves the draws with their summary."""
    watchers: list[Monitor] = [monitors] if isinstance(monitors, Monitor) else list(monitors)
    _check_arguments(model, data, watchers, out is not None, resume, overwrite)
    Settings.from_keys(sampler_keys)
    if progress:
        watchers.append(ProgressBar())
    problem, cautions = _bind(model, data)
    shard = Shard.join()
    if out is None:
        result = _conclude(sample_in_memory(problem, sampler_keys, watchers, shard), data, cautions, None)
    else:
        folder = Path(out).expanduser().absolute()
        with locked(folder, shard.rank):
            scheduler = sample_into(
                folder, problem, data, sampler_keys, watchers, shard, resume=resume, overwrite=overwrite
            )
            result = _conclude(scheduler, data, cautions, folder)
            with shard.together():
                if shard.leads:
                    _save(result, folder)
    for message in result.warnings[len(cautions) :] if shard.leads else ():
        warnings.warn(message, InputWarning, stacklevel=3)
    return result


def load(folder: str | os.PathLike[str], dynamics: Any = None) -> Fit:
    """Nothing in the folder is imported or executed."""
    folder = Path(folder).expanduser().absolute()
    run = read_manifest(folder)
    with reporting_damage(folder / MANIFEST):
        if not run["finished"]:
            raise InputError(
                f"The run in {folder} has not finished. If it has stopped, continue it with --resume "
                "(resume=True in Python)."
            )
        shape = run["settings"]["chains"], run["levels"][-1]["draws"]
        draws = storage.read_posterior(folder, _labels(run), *shape)
        with reporting_damage(folder / DATA):
            panel = Panel.load(folder / DATA)
        return Fit(run, panel, draws, storage.read_records(folder), folder, dynamics)


def write_tables(result: Fit, folder: Path) -> None:
    for name, build in TABLES.items():
        write_csv(build(result), folder / name)


def _labels(run: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(run["labels"], columns=[*diagnostics.KEYS, "role"])


def _check_arguments(
    model: Any, data: Any, monitors: list[Monitor], saved: bool, resume: bool, overwrite: bool
) -> None:
    if not isinstance(model, Model):
        raise InputError(f"`model` must be a Model, not a {type(model).__name__}. Use Model(dynamics, ...).")
    if not isinstance(data, Panel):
        raise InputError(
            f"`data` is a {type(data).__name__}. Pass it through read(data, time=..., ...) first."
        )
    if not all(isinstance(monitor, Monitor) for monitor in monitors):
        raise InputError("Each of `monitors` must be an instance of a subclass of Monitor.")
    if resume and overwrite:
        raise InputError("`resume` continues a run and `overwrite` replaces it. Choose one.")
    if resume and not saved:
        raise InputError("`resume` needs `out`, the folder of the run to continue.")


def _bind(model: Model, data: Panel) -> tuple[Problem, list[str]]:
    """The problem, and the warnings it raised: they are shown now and also kept with the run."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        problem = Problem(model, data)
    storage.check_names(problem.labels)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=4)
    return problem, [str(warning.message) for warning in caught if issubclass(warning.category, InputWarning)]


def _conclude(scheduler: Scheduler, data: Panel, cautions: list[str], folder: Path | None) -> Fit:
    problem, levels = scheduler.problem, scheduler.levels
    run = {
        "format": FORMAT,
        "finished": True,
        **describe_origin(problem, scheduler.schedule.settings),
        "seconds": sum(level.warmup_seconds + level.sampling_seconds for level in levels),
        "levels": [level.describe() for level in levels],
        **verdict(scheduler),
        "labels": problem.labels[[*diagnostics.KEYS, "role"]].to_dict("list"),
    }
    run["warnings"] = [*cautions, *run["warnings"]]
    records = scheduler.records()
    if len(levels) > 1:
        records[_COARSER] = {str(level.resolution): level.draws for level in levels[:-1]}
    result = Fit(run, data, levels[-1].draws, records, folder, problem)
    result._statistics = [level.statistics() for level in levels]
    return result


def _save(result: Fit, folder: Path) -> None:
    # While an extended run's files are a mix of old and new, the folder must not pass for finished.
    write_manifest(folder, {**result.run, "finished": False})
    storage.write_posterior(folder, result.posterior)
    storage.write_records(folder, result.records)
    write_tables(result, folder)
    for name in set(RESULTS) - {storage.POSTERIOR, storage.RECORDS, *TABLES}:
        (folder / name).unlink(missing_ok=True)  # it would describe the run as it was before it was extended
    write_manifest(folder, result.run)
