"""From a problem and a folder to a scheduler that is ready to sample: a new run, or a saved one continued."""

import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

from torchlsdem.data.panel import Panel
from torchlsdem.engine.devices import choose_device
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError, is_out_of_memory, warn
from torchlsdem.model.precision import beyond_float32
from torchlsdem.model.problem import Problem
from torchlsdem.paths.schemes import Scheme, choose_scheme
from torchlsdem.runs import format1
from torchlsdem.runs.checkpoint import read_checkpoint
from torchlsdem.runs.folder import (
    CHECKPOINT,
    DATA,
    begin,
    holds_run,
    write_netcdf,
)
from torchlsdem.runs.resume import check_equations, identity, reopen, saved_scheme, state_of
from torchlsdem.sampling.device_choice import DeviceChoice, device_choice
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.scheduler import Scheduler
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.snapshots import restored
from torchlsdem.sampling.start import first_sampler
from torchlsdem.version import __version__


class Launched(NamedTuple):
    """A run that is ready to sample. Of the table it holds only this rank's subjects."""

    scheduler: Scheduler
    identity: dict[str, Any]
    device: DeviceChoice


def start_in_memory(problem: Problem, keys: Mapping[str, Any], shard: Shard) -> Launched:
    settings = precise_enough(Settings.from_keys(keys), problem, "dtype" in keys)
    scheme = choose_scheme(problem, settings.scheme, settings.step)
    origin, settings, device = _placed(scheme, settings, shard)
    return Launched(_start(scheme, settings, shard), origin, device)


def start_in(
    folder: Path,
    problem: Problem,
    data: Panel,
    keys: Mapping[str, Any],
    shard: Shard,
    *,
    resume: bool,
    overwrite: bool,
) -> Launched:
    """The caller holds the folder's lock. `data` is the panel as it was read, for data.nc."""
    settings = Settings.from_keys(keys)
    saved: dict[str, Any] = {}
    with shard.together():
        if shard.leads and _continues(folder, resume, overwrite):
            settings, saved = reopen(folder, problem, keys, shard.ranks)
    inherited, origin = shard.agree((settings, {key: part for key, part in saved.items() if key != "state"}))
    settings = inherited if resume else settings
    with shard.together():
        if "generation" in origin and not shard.leads:
            saved = read_checkpoint(folder, shard.rank, origin["generation"])
        if origin:
            scheme = saved_scheme(origin, problem.model, data)
            if (
                "state" not in saved
                and problem.start is not None
                and problem.held.keys() == scheme.problem.held.keys()
            ):
                scheme = replace(scheme, problem=problem)  # It was killed before its first checkpoint.
        else:
            scheme = choose_scheme(problem, settings.scheme, settings.step)
    if is_new := "state" not in saved:
        settings = precise_enough(settings, scheme.problem, "dtype" in keys)
    elif settings.dtype == "float32" and (what := beyond_float32(scheme.problem)):
        warn(f'This run is in float32, which cannot resolve {what}. Start it again with dtype = "float64".')
    origin, settings, device = _placed(scheme, settings, shard)
    # Starting comes first: if it refuses the settings, the run that was to be overwritten survives.
    scheduler = (
        _start(scheme, settings, shard) if is_new else _restore(scheme, settings, saved, folder, shard)
    )
    with shard.together():
        if shard.leads:
            if is_new:
                begin(folder, {"finished": False, **describe_origin(origin)})
            write_netcdf(folder / DATA, data.save)
    return Launched(scheduler, origin, device)


def precise_enough(settings: Settings, problem: Problem, is_asked: bool) -> Settings:
    """In float64 if the problem needs it. That is worth a warning only where float32 `is_asked` for."""
    if settings.dtype == "float64" or not (what := beyond_float32(problem)):
        return settings
    if is_asked:
        warn(f'dtype = "float32" cannot resolve {what}, so this fit uses "float64".')
    return replace(settings, dtype="float64")


def describe_origin(origin: Mapping[str, Any]) -> dict[str, Any]:
    """The part of run.json that is known before sampling."""
    versions = {"torchlsdem": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "arviz")}
    with suppress(PackageNotFoundError):  # A fit runs without it, as plain torch.
        versions["llvmlite"] = version("llvmlite")
    return {"versions": versions, **origin}


def _continues(folder: Path, resume: bool, overwrite: bool) -> bool:
    if not holds_run(folder):
        if resume:
            warn(f"{folder} holds no run to resume, so a new one starts.")
        return False
    if not resume and not overwrite:
        raise InputError(
            f"{folder} already holds a run. Continue it with --resume, replace it with --overwrite "
            "(resume=True or overwrite=True in Python), or choose another folder."
        )
    return resume


def _placed(
    scheme: Scheme, settings: Settings, shard: Shard
) -> tuple[dict[str, Any], Settings, DeviceChoice]:
    """The run's identity, which keeps "auto", and the settings with the device that that comes to."""
    origin, device = identity(scheme, settings), device_choice(scheme, settings, shard)
    if settings.device == "auto":  # Ranks take their GPUs only if all would.
        device = next((each for each in shard.poll(device) if each.name == "cpu"), device)
    _check_ranks_match(origin, settings := replace(settings, device=device.name), shard)
    return origin, settings, device


def _check_ranks_match(origin: dict[str, Any], settings: Settings, shard: Shard) -> None:
    """Each rank has read its own copy of the study, and sums over different studies would mean nothing."""
    if shard.ranks == 1:
        return
    with shard.together():
        device = choose_device(settings.device, shard)
    shared = replace(settings, device=device.type, threads=None).describe()
    own = origin | {"settings": shared, "version": __version__}
    del own["scheme"], own["defaults"]  # They follow from the rest, but for each machine's rounding.
    studies = shard.poll(own)
    for rank, study in enumerate(studies):
        if changed := [key for key in study if study[key] != studies[0][key]]:
            raise InputError(
                f"Ranks 0 and {rank} differ in their {' and '.join(changed)}. The processes of a job share "
                "one fit, so each needs the same study, data, kind of device and version of torchlsdem."
            )


def _start(scheme: Scheme, settings: Settings, shard: Shard) -> Scheduler:
    began = time.perf_counter()
    return Scheduler(first_sampler(scheme, settings, shard), began=began)


def _restore(
    scheme: Scheme, settings: Settings, saved: dict[str, Any], folder: Path, shard: Shard
) -> Scheduler:
    began = time.perf_counter()
    with shard.together(), _restoring(folder / CHECKPOINT):
        node_model = node_model_for(scheme.with_tables(), settings, shard)
        state = state_of(saved, scheme, shard)
        del saved["state"]  # The restored sampler has its own copy of what may be a large pool.
        sampler = restored(node_model, settings, state["sampler"], shard)
        coarser = state["coarser"] and restored(node_model, settings, state["coarser"], shard)
        scheduler = Scheduler(sampler, state, coarser, began)
    check_equations(sampler, state, folder)
    if saved["format"] == 1:
        sampler.tune(format1.RETUNING)
    return scheduler


@contextmanager
def _restoring(checkpoint: Path) -> Iterator[None]:
    """The file has passed its checksums, so the fault lies elsewhere, and the run must not be given up."""
    try:
        yield
    except Exception as error:  # A device, or a user's own dynamics, may raise anything.
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(
            f"{checkpoint} is whole, but the run could not be set up from it ({type(error).__name__}: "
            f"{error}). Keep it, and resume with the dynamics, the device and the versions in its run.json."
        ) from error
