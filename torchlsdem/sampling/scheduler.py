"""The multiresolution scheduler: warm up, draw, refine the grid, and repeat.

Iterations run in batches. Within one, draws and acceptance rates stay on the device; between two, they are
copied to the host, monitors are told and a checkpoint may be written. The clock and signals can end a batch
early, but where a batch ends has no effect on any draw. Ranks have their own clocks, signals and
rounding, so they settle every such decision between them.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.errors import InputError
from torchlsdem.paths.shard import ALONE, Shard
from torchlsdem.sampling.checkpoint import Checkpoints
from torchlsdem.sampling.devices import threads_for
from torchlsdem.sampling.interrupts import Interrupts, leave
from torchlsdem.sampling.level import Level
from torchlsdem.sampling.monitors import Batch, Monitor, Outset
from torchlsdem.sampling.recorders import recorders_for
from torchlsdem.sampling.schedule import Schedule
from torchlsdem.sampling.settings import Settings

if TYPE_CHECKING:
    from torchlsdem.model.problem import Problem
    from torchlsdem.sampling.sampler import Sampler

BATCH_ITERATIONS = 25
BATCH_SECONDS = 1.0


class Scheduler:
    """Drives a new `sampler`, or a restored one together with the `state` that was saved beside it.

    `began` is the `time.perf_counter()` at which setting up began, since that counts as warm-up.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        sampler: Sampler,
        state: dict[str, Any] | None = None,
        began: float | None = None,
        shard: Shard = ALONE,
    ) -> None:
        self.problem, self.shard = problem, shard
        self.schedule = Schedule(settings, settings.last_resolution)
        self.levels: list[Level] = []
        self.refusal: str | None = None  # why "auto" could not have the next resolution
        self._interrupts = Interrupts()
        self._lap_began = time.perf_counter() if began is None else began
        self._resumed = state is not None
        self._monitors: Sequence[Monitor] = ()
        if state is None:
            self._enter(sampler)
            return
        self._adopt(sampler)
        self.levels = [Level.restore(problem.labels, level) for level in state["levels"]]
        self.recorders = recorders_for(problem)
        for recorder in self.recorders:
            recorder.load_state_dict(state["recorders"][recorder.name])

    def run(self, monitors: Sequence[Monitor] = (), checkpoints: Checkpoints | None = None) -> None:
        monitors = self._monitors = monitors if self.shard.leads else ()
        with ExitStack() as stack:
            if checkpoints:
                stack.enter_context(self._interrupts)
            for monitor in monitors:
                monitor.start(self._outset())
                stack.callback(monitor.close)
            if checkpoints:
                checkpoints.write(self.state_dict())
            self._charge(warming=True)
            while not (stop := self._signal()) and (remaining := self._remaining()):
                batch = self._advance(remaining)
                for monitor in monitors:
                    monitor.update(batch)
                self._charge(batch.warming)
                if checkpoints and (batch.last or checkpoints.due()):
                    checkpoints.write(self.state_dict())
            stop = stop or self._signal()
            if checkpoints and stop:
                checkpoints.write(self.state_dict())
        if checkpoints and stop:
            leave(stop, checkpoints.folder)

    def records(self) -> dict[str, dict[str, np.ndarray]]:
        """Each recorder's arrays for all subjects. Only rank 0 gets any."""
        return {
            recorder.name: parts[0] if len(parts) == 1 else recorder.merge(parts)
            for recorder in self.recorders
            if (parts := self.shard.collect(recorder.arrays()))
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": self.sampler.state_dict(),
            "log_density": self.sampler.log_density(),
            "levels": [level.state_dict() for level in self.levels],
            "recorders": {recorder.name: recorder.state_dict() for recorder in self.recorders},
        }

    def _signal(self) -> int:
        """The signal that any rank has received, or 0."""
        return max(self.shard.poll(self._interrupts.received or 0))

    def _outset(self) -> Outset:
        level = self.levels[-1]
        losses = () if self._resumed else tuple(self.sampler.warm_start_losses)
        return Outset(self.schedule.settings, level.labels.copy(), level.resolution, level.iteration, losses)

    def _enter(self, sampler: Sampler) -> None:
        resolution = sampler.resolution
        warmup = self.schedule.warmup(resolution)
        sampler.plan(warmup, self.schedule.expected_draws(resolution))
        self._adopt(sampler)
        steps = sum(self.shard.poll(int(sampler.steps)))
        self.levels.append(Level(self.problem.labels, resolution, steps, warmup))
        self.recorders = recorders_for(self.problem)

    def _adopt(self, sampler: Sampler) -> None:
        self.sampler, self._compiling_charged = sampler, 0.0
        sampler.compiler.announce = self._announce_compiling

    def _announce_compiling(self) -> None:
        for monitor in self._monitors:
            monitor.note(f"Compiling for resolution {self.sampler.resolution}, which can take a few minutes.")

    def _planned(self) -> int:
        return self.levels[-1].warmup + self.shard.agree(self.schedule.draws_wanted(self.levels))

    def _remaining(self) -> int:
        """Iterations up to the next decision, after refining if that is due. Zero ends the run."""
        is_done = self.levels[-1].iteration == self._planned()
        if is_done and self.shard.agree(self.schedule.should_refine(self.levels)):
            self._refine()
        if to_come := self.shard.agree(self.schedule.draws_to_come(self.levels)):
            self.sampler.expect(to_come)
        level = self.levels[-1]
        return (level.warmup if level.warming else self._planned()) - level.iteration

    def _refine(self) -> None:
        try:
            with self.shard.together():
                finer = self.sampler.refined()
        except InputError as error:
            if self.schedule.settings.resolutions != "auto":
                raise
            # A grid too large to hold is no reason to lose the run: this resolution becomes the last.
            self.refusal = str(error)
            self.schedule = replace(self.schedule, last=self.levels[-1].resolution)
        else:
            self._enter(finer)
            self._charge(warming=True)

    def _advance(self, most: int) -> Batch:
        level, began = self.levels[-1], time.perf_counter()
        warming = level.warming
        with threads_for(self.sampler.steps * self.schedule.settings.chains):
            draws, acceptance = self._iterate(min(most, BATCH_ITERATIONS), deadline=began + BATCH_SECONDS)
            log_density = self.sampler.log_density().detach().cpu().numpy()
        seconds = time.perf_counter() - began
        level.add(draws, acceptance)
        planned = self._planned()
        if level.iteration == planned:
            level.notes = {**self.sampler.notes(), "compiled": self.sampler.compiled}
        shown = draws.view()
        shown.flags.writeable = False
        rates = {move: sum(values) / len(values) for move, values in acceptance.items()}
        return Batch(
            level.resolution, warming, level.iteration, planned, shown, rates, log_density, seconds, level
        )

    def _iterate(self, count: int, deadline: float) -> tuple[np.ndarray, dict[str, list[float]]]:
        """Up to `count` iterations: their draws, [chain, iteration, label], and acceptance by move."""
        level, sampler = self.levels[-1], self.sampler
        draws: list[Tensor] = []
        rates: dict[str, list[Tensor]] = defaultdict(list)
        for iteration in range(level.iteration, level.iteration + count):
            if level.warming:
                accepted = sampler.warm(iteration)
            else:
                accepted = sampler.sweep(iteration - level.warmup)
                for recorder in self.recorders:
                    recorder.record(sampler, iteration - level.warmup)
            draws.append(sampler.draw())
            for move, rate in accepted.items():
                rates[move].append(rate)
            if any(self.shard.poll(self._interrupts.received or time.perf_counter() > deadline)):
                break
        totals = self.shard.total(*(torch.stack(values) for values in rates.values()))
        acceptance = {
            move: (total / self.shard.ranks).tolist() for move, total in zip(rates, totals, strict=True)
        }
        return torch.stack(draws, dim=1).detach().cpu().numpy(), acceptance

    def _charge(self, warming: bool) -> None:
        """Every second goes to one phase or the other, those of monitors and checkpoints too. Compiling is
        warm-up, whenever it happens."""
        now, level, compiling = time.perf_counter(), self.levels[-1], self.sampler.compiler.seconds
        lap = now - self._lap_began
        warmup = lap if warming else compiling - self._compiling_charged
        level.warmup_seconds += warmup
        level.sampling_seconds += lap - warmup
        self._lap_began, self._compiling_charged = now, compiling
