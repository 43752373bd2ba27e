"""From a problem and a folder to a scheduler that has finished: a new run, or a saved one continued."""

import platform
import time
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torchlsdem import __version__
from torchlsdem.data.panel import Panel
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.problem import Problem
from torchlsdem.sampling.board import TensorBoard
from torchlsdem.sampling.checkpoint import START_AGAIN, Checkpoints
from torchlsdem.sampling.folder import (
    CHECKPOINT,
    DATA,
    EVENTS,
    begin,
    holds_run,
    reporting_damage,
    write_netcdf,
)
from torchlsdem.sampling.monitors import Monitor
from torchlsdem.sampling.resume import check_equations, identity, reopen
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.scheduler import Scheduler
from torchlsdem.sampling.settings import Settings


def sample_in_memory(problem: Problem, keys: Mapping[str, Any], monitors: Sequence[Monitor]) -> Scheduler:
    scheduler = _start(problem, Settings.from_keys(keys))
    scheduler.run(monitors)
    return scheduler


def sample_into(
    folder: Path,
    problem: Problem,
    data: Panel,
    keys: Mapping[str, Any],
    monitors: Sequence[Monitor],
    *,
    resume: bool,
    overwrite: bool,
) -> Scheduler:
    """The caller holds the folder's lock. `data` is the panel as it was read, for data.nc."""
    settings, state = Settings.from_keys(keys), None
    if not holds_run(folder):
        if resume:
            warnings.warn(
                f"{folder} holds no run to resume, so a new one starts.", InputWarning, stacklevel=3
            )
    elif resume:
        settings, state = reopen(folder, problem, keys)
    elif not overwrite:
        raise InputError(
            f"{folder} already holds a run. Continue it with --resume, replace it with --overwrite "
            "(resume=True or overwrite=True in Python), or choose another folder."
        )
    if state is None:
        # Starting comes first: if it refuses the settings, the run that was to be overwritten survives.
        scheduler = _start(problem, settings)
        begin(folder, {"finished": False, **describe_origin(problem, settings)})
    else:
        scheduler = _restore(problem, settings, state, folder)
        del state  # the restored sampler has its own copy of what may be a large pool
    write_netcdf(folder / DATA, data.save)
    scheduler.run([TensorBoard(folder / EVENTS), *monitors], Checkpoints(folder, identity(problem, settings)))
    return scheduler


def describe_origin(problem: Problem, settings: Settings) -> dict[str, Any]:
    """The part of run.json that is known before sampling."""
    versions = {"torchlsdem": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "arviz")}
    return {"versions": versions, **identity(problem, settings)}


def _start(problem: Problem, settings: Settings) -> Scheduler:
    began = time.perf_counter()
    return Scheduler(problem, settings, Sampler.start(problem, settings), began=began)


def _restore(problem: Problem, settings: Settings, state: dict[str, Any], folder: Path) -> Scheduler:
    began = time.perf_counter()
    with reporting_damage(folder / CHECKPOINT, START_AGAIN):
        sampler = Sampler.restore(problem, settings, state["sampler"])
        scheduler = Scheduler(problem, settings, sampler, state, began)
    check_equations(sampler, state, folder)
    return scheduler
