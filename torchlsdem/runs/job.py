"""One call of `fit`, step by step: bind, sample and save."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from torchlsdem.data import Panel
from torchlsdem.diagnostics import convergence
from torchlsdem.diagnostics.power_scaling import conflict_warning, power_scaling
from torchlsdem.diagnostics.verdict import verdict
from torchlsdem.engine.devices import gpu_fault
from torchlsdem.engine.ranks import Shard
from torchlsdem.errors import InputError, holding_warnings, warn
from torchlsdem.model.binding import bind
from torchlsdem.model.cautions import caution
from torchlsdem.model.model import Model
from torchlsdem.runs import arrays
from torchlsdem.runs.board import TensorBoard
from torchlsdem.runs.checkpoint import Checkpoints
from torchlsdem.runs.driving import drive
from torchlsdem.runs.equations import own_code
from torchlsdem.runs.finished import COARSER, Run
from torchlsdem.runs.folder import DATA, EVENTS, FORMAT, RESULTS, holds_run, locked, write_manifest
from torchlsdem.runs.held import remove
from torchlsdem.runs.launch import Launched, describe_origin, start_in, start_in_memory
from torchlsdem.runs.monitors import Monitor
from torchlsdem.runs.progress import ProgressBar
from torchlsdem.runs.spreadsheet import write_csv
from torchlsdem.runs.starting import Start
from torchlsdem.sampling.settings import Settings

Finished = TypeVar("Finished", bound=Run)


def checked_panel(model: Model, data: Panel | Callable[[], Panel]) -> Panel:
    if not isinstance(model, Model):
        raise InputError(f"`model` must be a Model, not a {type(model).__name__}. Use Model(dynamics, ...).")
    if not isinstance(panel := data() if callable(data) else data, Panel):
        raise InputError(
            f"`data` is a {type(panel).__name__}. Pass it through read(data, time=..., ...) first."
        )
    return panel


class Job:
    """`out` is the run's folder, or None. `keys` are the sampler's settings that were given."""

    def __init__(
        self,
        keys: Mapping[str, Any],
        out: str | os.PathLike[str] | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        monitors: Iterable[Monitor] = (),
        progress: bool = True,
    ) -> None:
        self.monitors: list[Monitor] = [monitors] if isinstance(monitors, Monitor) else list(monitors)
        if not all(isinstance(monitor, Monitor) for monitor in self.monitors):
            raise InputError("Each of `monitors` must be an instance of a subclass of Monitor.")
        if resume and overwrite:
            raise InputError("`resume` continues a run and `overwrite` replaces it. Choose one.")
        if resume and out is None:
            raise InputError("`resume` needs `out`, the folder of the run to continue.")
        Settings.from_keys(keys)  # refuses a wrong key before the folder is touched
        self.keys, self.resume, self.overwrite = keys, resume, overwrite
        self.folder = None if out is None else Path(out).expanduser().absolute()
        self.monitors += [ProgressBar()] if progress else []

    def bind(self, model: Model, data: Panel | Callable[[], Panel], start: Start | None = None) -> None:
        """Its warnings are shown now, and also kept with the run."""
        self.panel, self._owns_panel = checked_panel(model, data), callable(data)
        sampled = self.keys.get("sampled", "all")
        if (
            sampled != "all"
            and start is None
            and not (self.resume and self.folder and holds_run(self.folder))
        ):
            raise InputError(
                'sampled = "last_layer" needs `start`, the result of `train`, for the other layers.'
            )
        with holding_warnings() as self._cautions:
            if start is None:
                self.problem = bind(model, self.panel, is_limited=not self.resume)
            else:
                # Ranks may each have trained a network of their own.
                self.problem = Shard.join().agree(start).bound(model, self.panel, sampled)
            caution(self.problem)
        arrays.check_names(self.problem.labels)
        for message in self._cautions:
            warn(message)
        self._cautions[:0] = self.panel.cautions  # `read` has shown them.
        self.shard = Shard.join()

    def locked(self) -> AbstractContextManager[None]:
        return locked(self.folder, self.shard.rank) if self.folder else nullcontext()

    @property
    def writes(self) -> bool:
        """Whether this process writes the results."""
        return self.folder is not None and self.shard.leads

    def sample(self, kind: type[Finished]) -> Finished:
        """After some faults a GPU is of no more use to this process, and all that it held is lost."""
        try:
            return self._sample(kind)
        except (RuntimeError, InputError) as error:
            if not (fault := gpu_fault(error)) or self.shard.ranks > 1 or self.keys.get("device") == "cpu":
                raise
        whence = "from its last checkpoint" if self.resume else "from the start"
        self._cautions.append(f"The GPU failed ({fault}). So the fit went on with the CPU, {whence}.")
        warn(self._cautions[-1])
        self.keys = {**self.keys, "device": "cpu"}
        return self._sample(kind)

    def _sample(self, kind: type[Finished]) -> Finished:
        folder, shard = self.folder, self.shard
        if folder is None:
            launched = start_in_memory(self.problem, self.keys, shard)
            drive(launched.scheduler, self.monitors, None, launched.device.notice)
            return self._finished(kind, launched)
        options = {"resume": self.resume, "overwrite": self.overwrite}
        launched = start_in(folder, self.problem, self.panel, self.keys, shard, **options)
        self.resume, self.overwrite = True, False  # The folder is now this run's.
        # Each rank lets go of the others' subjects, unless the caller holds them anyway.
        self.problem, lets_go = launched.scheduler.problem, self._owns_panel and shard.ranks > 1
        self.panel = self.problem.panel if lets_go else self.panel
        checkpoints = Checkpoints(folder, launched.identity, shard)
        monitors = [TensorBoard(folder / EVENTS, launched.scheduler), *self.monitors]
        drive(launched.scheduler, monitors, checkpoints, launched.device.notice)
        self.panel = Panel.load(folder / DATA) if lets_go and shard.leads else self.panel
        return self._finished(kind, launched)

    def save(self, run: Finished, tables: Mapping[str, Callable[[Finished], pd.DataFrame]]) -> None:
        with self.shard.together():
            if self.folder is None or not self.writes:
                return
            # While an extended run's files are a mix of old and new, the folder must not pass for finished.
            write_manifest(self.folder, {**run.run, "finished": False})
            arrays.write_posterior(self.folder, run.posterior)
            arrays.write_records(self.folder, run.records)
            for name, build in tables.items():
                write_csv(build(run), self.folder / name)
            for name in set(RESULTS) - {arrays.POSTERIOR, arrays.RECORDS, *tables}:
                remove(self.folder / name)  # It would describe the run before it was extended.
            write_manifest(self.folder, run.run)

    def tell_verdict(self, run: Run) -> None:
        for message in run.warnings[len(self._cautions) :] if self.shard.leads else ():
            warn(message)

    def _finished(self, kind: type[Finished], launched: Launched) -> Finished:
        scheduler, identity, device = launched
        problem, samples = scheduler.problem, scheduler.samples
        manifest = {
            "format": FORMAT,
            "finished": True,
            **describe_origin(identity),
            "device": device.name,
            "device_reason": device.reason,
            "seconds": sum(sample.warmup_seconds + sample.sampling_seconds for sample in samples),
            "levels": [sample.describe() for sample in samples],
            **verdict(scheduler.outcome()),
            "labels": problem.labels[[*convergence.KEYS, "role"]].to_dict("list"),
        }
        manifest["warnings"] = [*self._cautions, *manifest["warnings"]]
        if manifest["converged"]:
            manifest["warnings"] += conflict_warning(
                power_scaling(scheduler.sampler.layout, samples[-1].draws)
            )
        records = scheduler.records()
        if len(samples) > 1:
            records[COARSER] = {str(sample.resolution): sample.draws for sample in samples[:-1]}
        entries, record = own_code(problem)
        manifest, records = manifest | entries, records | record
        source = scheduler.sampler.scheme if self.shard.ranks == 1 else problem.model
        statistics = [sample.statistics() for sample in samples]
        return kind(manifest, self.panel, samples[-1].draws, records, self.folder, source, statistics)
