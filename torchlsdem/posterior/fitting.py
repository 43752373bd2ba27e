"""From a model and data to a `Fit`: checking the arguments, sampling, and saving the result."""

import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from torchlsdem.data.panel import Panel
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.model import Model
from torchlsdem.model.problem import Problem
from torchlsdem.posterior import storage
from torchlsdem.posterior.fit import COARSER, TABLES, Fit, write_tables
from torchlsdem.posterior.verdict import verdict
from torchlsdem.runs.folder import DATA, FORMAT, RESULTS, locked, write_manifest
from torchlsdem.runs.launch import Job, describe_origin, start_in, start_in_memory
from torchlsdem.runs.progress import ProgressBar
from torchlsdem.sampling import diagnostics
from torchlsdem.sampling.monitors import Monitor
from torchlsdem.sampling.settings import Settings


class Reader(NamedTuple):
    """Stands for data that the caller does not hold on to."""

    read: Callable[[], Panel]


def sample(
    model: Model,
    data: Panel | Reader,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    monitors: Iterable[Monitor] = (),
    progress: bool = True,
    **sampler_keys: Any,
) -> Fit:
    """The part of `torchlsdem.fit` that samples, and saves the draws with their summary.

    Given a `Reader`, the ranks of a saved run let go of each other's subjects before they sample.
    """
    panel = data.read() if isinstance(data, Reader) else data
    watchers: list[Monitor] = [monitors] if isinstance(monitors, Monitor) else list(monitors)
    _check_arguments(model, panel, watchers, out is not None, resume, overwrite)
    Settings.from_keys(sampler_keys)  # refuses a wrong key before the folder is touched
    if progress:
        watchers.append(ProgressBar())
    problem, cautions = _bind(model, panel)
    shard = Shard.join()
    folder = None if out is None else Path(out).expanduser().absolute()
    with locked(folder, shard.rank) if folder else nullcontext():
        if folder:
            job = start_in(folder, problem, panel, sampler_keys, shard, resume=resume, overwrite=overwrite)
        else:
            job = start_in_memory(problem, sampler_keys, shard)
        lets_go = folder and panel is not data and shard.ranks > 1
        panel, problem = job.scheduler.problem.panel if lets_go else panel, job.scheduler.problem
        job.run(watchers)
        if folder and lets_go and shard.leads:
            panel = Panel.load(folder / DATA)
        result = _conclude(job, panel, cautions)
        with shard.together():
            if folder and shard.leads:
                _save(result, folder)
    for message in result.warnings[len(cautions) :] if shard.leads else ():
        warnings.warn(message, InputWarning, stacklevel=3)
    return result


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


def _conclude(job: Job, data: Panel, cautions: list[str]) -> Fit:
    scheduler, identity, folder = job
    problem, levels = scheduler.problem, scheduler.levels
    run = {
        "format": FORMAT,
        "finished": True,
        **describe_origin(identity),
        "seconds": sum(level.warmup_seconds + level.sampling_seconds for level in levels),
        "levels": [level.describe() for level in levels],
        **verdict(scheduler),
        "labels": problem.labels[[*diagnostics.KEYS, "role"]].to_dict("list"),
    }
    run["warnings"] = [*cautions, *run["warnings"]]
    records = scheduler.records()
    if len(levels) > 1:
        records[COARSER] = {str(level.resolution): level.draws for level in levels[:-1]}
    source = scheduler.sampler.scheme if scheduler.shard.ranks == 1 else problem.model
    result = Fit(run, data, levels[-1].draws, records, folder, source)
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
