"""The multiresolution scheduler: warm up, draw, refine the grid, and repeat.

Iterations run in batches. Within one, draws and acceptance rates stay on the device; between two, they are
copied to the host, monitors are told and a checkpoint may be written. The clock and signals can end a batch
early, but where a batch ends has no effect on any draw. Ranks have their own clocks, signals and
rounding, so they settle every such decision between them.
"""

import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.devices import torch_threads
from torchlsdem.errors import InputError
from torchlsdem.sampling.diagnostics import judge_effects
from torchlsdem.sampling.monitors import Batch, Monitor, Outset
from torchlsdem.sampling.recorders import EffectsRecorder, recorders_for
from torchlsdem.sampling.resolution import ResolutionDraws
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.schedule import Schedule

BATCH_ITERATIONS = 25
BATCH_SECONDS = 1.0


class Keeper(Protocol):
    """Saves a run as it goes, and says when it has been asked to stop."""

    @property
    def signal(self) -> int:
        """The signal that this process has received, or 0."""

    def due(self) -> bool: ...

    def write(self, state: dict[str, Any]) -> None: ...


class Scheduler:
    """Drives a new `sampler`, or a restored one together with the `state` that was saved beside it.

    `coarser` is the sampler of the resolution before. `began` is the `time.perf_counter()` at which setting
    up began, since that counts as warm-up.
    """

    def __init__(
        self,
        sampler: Sampler,
        state: dict[str, Any] | None = None,
        coarser: Sampler | None = None,
        began: float | None = None,
    ) -> None:
        self.sampler = sampler
        self.coarser = coarser
        self.problem = sampler.problem
        self.shard = sampler.shard
        settings = sampler.settings
        self.schedule = Schedule(
            settings, settings.last_resolution, sampler.scheme.exact, coarser is not None
        )
        self.levels: list[ResolutionDraws] = []
        self.refusal: str | None = None  # why "auto" could not have the next resolution
        self._lap_began, self._compiling_charged = time.perf_counter() if began is None else began, 0.0
        self._resumed = state is not None
        self._keeper: Keeper | None = None
        if state is None:
            self._enter(sampler)
            return
        self.levels = [ResolutionDraws.restore(self.problem.labels, level) for level in state["levels"]]
        self.recorders = recorders_for(self.problem)
        for recorder in self.recorders:
            recorder.load_state_dict(state["recorders"][recorder.name])

    def run(self, monitors: Sequence[Monitor] = (), keeper: Keeper | None = None) -> int:
        """Returns the signal that stopped it early, or 0."""
        monitors, self._keeper, has_gone_back = monitors if self.shard.leads else (), keeper, False
        with ExitStack() as stack:
            for monitor in monitors:
                monitor.start(self._outset())
                stack.callback(monitor.close)
            if keeper:
                keeper.write(self.state_dict())
            self._charge(self.levels[-1], warming=True)
            while not (stop := self._signal()) and (sampler := self._next()):
                if sampler is self.coarser and not has_gone_back:
                    has_gone_back = True
                    for monitor in monitors:
                        monitor.note("Drawing more at the last two resolutions, to bound the step's bias.")
                batch = self._advance(sampler)
                for monitor in monitors:
                    monitor.update(batch)
                self._charge(self.levels[batch.resolution - 1], batch.warming)
                if keeper and (batch.last or keeper.due()):
                    keeper.write(self.state_dict())
            stop = stop or self._signal()
            if keeper and stop:
                keeper.write(self.state_dict())
        return stop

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
            "coarser": self.coarser.state_dict() if self.coarser else None,
            "log_density": self.sampler.log_density(),
            "levels": [level.state_dict() for level in self.levels],
            "recorders": {recorder.name: recorder.state_dict() for recorder in self.recorders},
        }

    def _signal(self, otherwise: int = 0) -> int:
        """The signal that any rank has received, or 0."""
        return max(self.shard.poll((self._keeper.signal if self._keeper else 0) or otherwise))

    def _outset(self) -> Outset:
        *earlier, level = self.levels
        losses = () if self._resumed else tuple(self.sampler.warm_start_losses)
        done = tuple(each.iteration for each in earlier)
        return Outset(
            self.schedule.settings, level.labels.copy(), level.resolution, level.iteration, losses, done
        )

    def _enter(self, sampler: Sampler) -> None:
        resolution, self.sampler = sampler.resolution, sampler
        warmup = self.schedule.warmup(resolution)
        sampler.plan(warmup, self.schedule.expected_draws(resolution))
        steps = sum(self.shard.poll(int(sampler.steps)))
        self.levels.append(
            ResolutionDraws(self.problem.labels, resolution, steps, warmup, confounded=sampler.confounded)
        )
        self.recorders = recorders_for(self.problem)

    def _planned(self, sampler: Sampler) -> int:
        """Its iterations up to the next decision."""
        wanted = self.schedule.draws_wanted if sampler is self.sampler else self.schedule.coarser_draws_wanted
        return self.levels[sampler.resolution - 1].warmup + self.shard.agree(wanted(self.levels))

    def _next(self) -> Sampler | None:
        """The sampler whose turn it is, after refining if that is due."""
        for sampler in filter(None, (self.sampler, self.coarser)):
            if self.levels[sampler.resolution - 1].iteration < self._planned(sampler):
                return sampler
        if not self.shard.agree(self.schedule.should_refine(self.levels)):
            return None
        self._refine()
        return self._next()

    def _refine(self) -> None:
        needs = self.sampler.needs()
        try:
            with self.shard.together():
                finer = self.sampler.refined(needs)
        except InputError as error:
            if self.schedule.settings.resolutions != "auto":
                raise
            # A grid too large to hold is no reason to lose the run: this resolution becomes the last.
            self.refusal = str(error)
            self.schedule = replace(self.schedule, last=self.levels[-1].resolution)
        else:
            self.coarser, self.schedule = self.sampler, replace(self.schedule, can_go_back=True)
            self._enter(finer)
            self._charge(self.levels[-1], warming=True)

    def _advance(self, sampler: Sampler) -> Batch:
        level, began = self.levels[sampler.resolution - 1], time.perf_counter()
        warming = level.warming
        goal = level.warmup if warming else self._planned(sampler)
        with torch_threads(sampler.engine, sampler.steps * self.schedule.settings.chains):
            count = min(goal - level.iteration, BATCH_ITERATIONS)
            draws, acceptance = self._iterate(sampler, count, deadline=began + BATCH_SECONDS)
            log_density = sampler.log_density().cpu().numpy()
        seconds = time.perf_counter() - began
        level.add(draws, acceptance)
        if level.iteration == goal and not warming:
            level.notes, level.stiffness = level.notes | sampler.notes(), sampler.stiffness()
            level.unsettled = self._unsettled() if sampler is self.sampler else level.unsettled
        shown = draws.view()
        shown.flags.writeable = False
        rates = {move: sum(values) / len(values) for move, values in acceptance.items()}
        planned = self._planned(sampler)
        return Batch(
            level.resolution, warming, level.iteration, planned, shown, rates, log_density, seconds, level
        )

    def _unsettled(self) -> list[tuple[str, int, float]]:
        """Each rank judges its own subjects' random effects."""
        record = next((each for each in self.recorders if isinstance(each, EffectsRecorder)), None)
        if record is None:
            return []
        values = record.arrays()["values"]
        r_hat, is_poor = judge_effects(values, sum(self.shard.poll(values[0, 0].size)))
        own = [(self.problem.panel.ids[i], k, float(r_hat[i, k])) for i, k in np.argwhere(is_poor).tolist()]
        return [effect for part in self.shard.poll(own) for effect in part]

    def _iterate(
        self, sampler: Sampler, count: int, deadline: float
    ) -> tuple[np.ndarray, dict[str, list[float]]]:
        """Up to `count` iterations: their draws, [chain, iteration, label], and acceptance by move."""
        level = self.levels[sampler.resolution - 1]
        draws: list[Tensor] = []
        rates: dict[str, list[Tensor]] = defaultdict(list)
        for iteration in range(level.iteration, level.iteration + count):
            if level.warming:
                accepted = sampler.warm(iteration)
            else:
                accepted = sampler.sweep(iteration - level.warmup)
                for recorder in self.recorders if sampler is self.sampler else ():
                    recorder.record(sampler, iteration - level.warmup)
            draws.append(sampler.draw())
            for move, rate in accepted.items():
                rates[move].append(rate)
            if self._signal(otherwise=time.perf_counter() > deadline):
                break
        totals = self.shard.total(*(torch.stack(values) for values in rates.values()))
        acceptance = {
            move: (total / self.shard.ranks).tolist() for move, total in zip(rates, totals, strict=True)
        }
        return torch.stack(draws, dim=1).detach().cpu().numpy(), acceptance

    def _charge(self, level: ResolutionDraws, warming: bool) -> None:
        """Every second goes to one phase or the other, those of monitors and checkpoints too. Compiling is
        warm-up, whenever it happens."""
        now, compiling = time.perf_counter(), self.sampler.engine.seconds
        lap = now - self._lap_began
        warmup = lap if warming else compiling - self._compiling_charged
        level.warmup_seconds += warmup
        level.sampling_seconds += lap - warmup
        self._lap_began, self._compiling_charged = now, compiling
