"""From a problem and a folder to a scheduler that has finished: a new run, or a saved one continued."""

import platform
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from torchlsdem import __version__
from torchlsdem.data.panel import Panel
from torchlsdem.errors import InputError, InputWarning
from torchlsdem.model.problem import Problem
from torchlsdem.paths.shard import Shard
from torchlsdem.sampling.board import TensorBoard
from torchlsdem.sampling.checkpoint import START_AGAIN, Checkpoints, read_checkpoint
from torchlsdem.sampling.devices import choose_device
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


def sample_in_memory(
    problem: Problem, keys: Mapping[str, Any], monitors: Sequence[Monitor], shard: Shard
) -> Scheduler:
    settings = Settings.from_keys(keys)
    _check_ranks_match(problem, settings, shard)
    scheduler = _start(problem, settings, shard)
    scheduler.run(monitors)
    return scheduler


def sample_into(
    folder: Path,
    problem: Problem,
    data: Panel,
    keys: Mapping[str, Any],
    monitors: Sequence[Monitor],
    shard: Shard,
    *,
    resume: bool,
    overwrite: bool,
) -> Scheduler:
    """The caller holds the folder's lock. `data` is the panel as it was read, for data.nc."""
    settings = Settings.from_keys(keys)
    saved: dict[str, Any] = {}
    with shard.together():
        if shard.leads and _continues(folder, resume, overwrite):
            settings, saved = reopen(folder, problem, keys, shard.ranks)
    inherited, generation = shard.agree((settings, saved.get("generation")))
    settings = inherited if resume else settings
    _check_ranks_match(problem, settings, shard)
    with shard.together():
        if generation is not None and not shard.leads:
            saved = read_checkpoint(folder, shard.rank, generation)
    is_new = not saved
    # Starting comes first: if it refuses the settings, the run that was to be overwritten survives. The
    # state is popped because the restored sampler has its own copy of what may be a large pool.
    scheduler = (
        _start(problem, settings, shard)
        if is_new
        else _restore(problem, settings, saved.pop("state"), folder, shard)
    )
    with shard.together():
        if shard.leads:
            if is_new:
                begin(folder, {"finished": False, **describe_origin(problem, settings)})
            write_netcdf(folder / DATA, data.save)
    checkpoints = Checkpoints(folder, identity(problem, settings), shard)
    scheduler.run([TensorBoard(folder / EVENTS), *monitors], checkpoints)
    return scheduler


def describe_origin(problem: Problem, settings: Settings) -> dict[str, Any]:
    """The part of run.json that is known before sampling."""
    versions = {"torchlsdem": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "arviz")}
    return {"versions": versions, **identity(problem, settings)}


def _continues(folder: Path, resume: bool, overwrite: bool) -> bool:
    if not holds_run(folder):
        if resume:
            warnings.warn(
                f"{folder} holds no run to resume, so a new one starts.", InputWarning, stacklevel=4
            )
        return False
    if not resume and not overwrite:
        raise InputError(
            f"{folder} already holds a run. Continue it with --resume, replace it with --overwrite "
            "(resume=True or overwrite=True in Python), or choose another folder."
        )
    return resume


def _check_ranks_match(problem: Problem, settings: Settings, shard: Shard) -> None:
    """Each rank has read its own copy of the study, and sums over different studies would mean nothing."""
    if shard.ranks == 1:
        return
    with shard.together():
        device = choose_device(settings.device, shard)
    own = identity(problem, replace(settings, device=device.type)) | {"version": __version__}
    studies = shard.poll(own)
    for rank, study in enumerate(studies):
        if changed := [key for key in study if study[key] != studies[0][key]]:
            raise InputError(
                f"Ranks 0 and {rank} differ in their {' and '.join(changed)}. The processes of a job share "
                "one fit, so each needs the same study, data, kind of device and version of torchlsdem."
            )


def _start(problem: Problem, settings: Settings, shard: Shard) -> Scheduler:
    began = time.perf_counter()
    return Scheduler(problem, settings, Sampler.start(problem, settings, shard), None, began, shard)


def _restore(
    problem: Problem, settings: Settings, state: dict[str, Any], folder: Path, shard: Shard
) -> Scheduler:
    began = time.perf_counter()
    with shard.together(), reporting_damage(folder / CHECKPOINT, START_AGAIN):
        sampler = Sampler.restore(problem, settings, state["sampler"], shard)
        scheduler = Scheduler(problem, settings, sampler, state, began, shard)
    check_equations(sampler, state, folder)
    return scheduler
