"""The multiresolution scheduler: warm up, draw, refine the grid, and repeat (the paper's section 4.1).

Iterations run in batches. Within one, draws and acceptance rates stay on the device; between two, they are
copied to the host. The clock or the caller can end a batch early, but where a batch ends has no effect on any
draw. Ranks have their own clocks and rounding, so they settle every such decision between them.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.adaptation.chains import Interrupted
from torchlsdem.diagnostics.convergence import judge_effects
from torchlsdem.diagnostics.resolution_draws import ResolutionDraws
from torchlsdem.diagnostics.short_chains import nested, superchains_for
from torchlsdem.diagnostics.verdict import Outcome
from torchlsdem.engine.devices import torch_threads
from torchlsdem.errors import InputError
from torchlsdem.model.flat_subjects import flat_subjects
from torchlsdem.sampling.batches import Batch, Outset
from torchlsdem.sampling.recorder import Recorder
from torchlsdem.sampling.records import EffectsRecorder, PathRecorder, recorders_for
from torchlsdem.sampling.refinement import refined
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.snapshots import snapshot
from torchlsdem.sampling.stopping import StoppingRule

BATCH_ITERATIONS = 25
BATCH_SECONDS = 1.0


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
        # The many chains of an older run did not begin in superchains.
        self.superchains = (
            state["levels"][0].get("superchains", 0) if state else superchains_for(settings.chains)
        )
        self.stopping = StoppingRule(
            settings,
            settings.last_resolution,
            sampler.scheme.exact,
            coarser is not None,
            self.superchains > 0,
        )
        self.samples: list[ResolutionDraws] = []
        self.refusal: str | None = None  # why "auto" could not have the next resolution
        self._lap_began, self._compiling_charged = time.perf_counter() if began is None else began, 0.0
        self._resumed = state is not None
        self._is_stopped: Callable[[], bool] = lambda: False
        if state is None:
            self._enter(sampler)
            return
        self.samples = [ResolutionDraws.restore(self.problem.labels, sample) for sample in state["levels"]]
        self.recorders = recorders_for(self.problem)
        for recorder in self.recorders:
            if recorder.name in state["recorders"]:  # An older run may lack one.
                recorder.load_state_dict(state["recorders"][recorder.name])

    def batches(self, is_stopped: Callable[[], bool] = lambda: False) -> Iterator[Batch]:
        """Samples until the run is done, or `is_stopped` on any rank. Between two, it can be saved whole."""
        self._is_stopped = is_stopped
        self._charge(self.samples[-1], warming=True)
        while not any(self.shard.poll(is_stopped())) and (sampler := self._next()):
            try:
                batch = self._advance(sampler)
            except Interrupted:
                return
            self._charge(self.samples[batch.resolution - 1], batch.warming)
            yield batch

    def records(self) -> dict[str, dict[str, np.ndarray]]:
        """Each recorder's arrays for all subjects. Only rank 0 gets any."""
        for recorder in self.recorders:
            if isinstance(recorder, PathRecorder) and recorder.is_empty:  # The run gave up in a pilot.
                recorder.look(self.sampler)
        return {
            recorder.name: parts[0] if len(parts) == 1 else recorder.merge(parts)
            for recorder in self.recorders
            if (parts := self.shard.collect(recorder.arrays()))
        }

    def outcome(self) -> Outcome:
        """Of a run that is done. All ranks must ask together."""
        sampler, settings = self.sampler, self.stopping.settings
        return Outcome(
            self.problem,
            self.samples,
            sampler.scheme.order,
            sampler.scheme.exact,
            gave_up=self.stopping.gives_up(self.samples[-1]),
            is_paper=settings.method == "paper",
            limit="max_resolutions" if settings.resolutions == "auto" else "resolutions",
            refusal=self.refusal,
            flat=max(self.shard.poll(flat_subjects(self.problem)), key=len),
            outweighed=sampler.outweighed(),
            advice=sampler.advice(),
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "sampler": snapshot(self.sampler),
            "coarser": snapshot(self.coarser) if self.coarser else None,
            "log_density": self.sampler.log_density(),
            "levels": [sample.state_dict() for sample in self.samples],
            "recorders": {recorder.name: recorder.state_dict() for recorder in self.recorders},
        }

    def outset(self) -> Outset:
        *earlier, sample = self.samples
        losses = () if self._resumed else tuple(self.sampler.warm_start_losses)
        done = tuple(each.iteration for each in earlier)
        return Outset(
            self.stopping.settings, sample.labels.copy(), sample.resolution, sample.iteration, losses, done
        )

    def _enter(self, sampler: Sampler) -> None:
        resolution, self.sampler = sampler.resolution, sampler
        warmup = self.stopping.warmup(resolution, sampler.is_searching, sampler.coefficients)
        sampler.plan(warmup, self.stopping.expected_draws(resolution))
        steps = sum(self.shard.poll(int(sampler.steps)))
        self.samples.append(
            ResolutionDraws(
                self.problem.labels,
                resolution,
                steps,
                warmup,
                confounded=sampler.confounded,
                superchains=self.superchains,
            )
        )
        self.recorders = recorders_for(self.problem)

    def _planned(self, sampler: Sampler) -> int:
        """Its iterations up to the next decision."""
        wanted = self.stopping.draws_wanted if sampler is self.sampler else self.stopping.coarser_draws_wanted
        return self.samples[sampler.resolution - 1].warmup + self.shard.agree(wanted(self.samples))

    def _next(self) -> Sampler | None:
        """The sampler whose turn it is, after refining if that is due."""
        for sampler in filter(None, (self.sampler, self.coarser)):
            if self.samples[sampler.resolution - 1].iteration < self._planned(sampler):
                return sampler
        if not self.shard.agree(self.stopping.should_refine(self.samples)):
            return None
        self._refine()
        return self._next()

    def _refine(self) -> None:
        findings = self.sampler.findings_so_far()
        try:
            with self.shard.together():
                finer = refined(self.sampler, findings)
        except InputError as error:
            if self.stopping.settings.resolutions != "auto":
                raise
            # A grid too large to hold is no reason to lose the run: this resolution becomes the last.
            self.refusal = str(error)
            self.stopping = replace(self.stopping, last=self.samples[-1].resolution)
        else:
            self.coarser, self.stopping = self.sampler, replace(self.stopping, can_go_back=True)
            self._enter(finer)
            self._charge(self.samples[-1], warming=True)

    def _advance(self, sampler: Sampler) -> Batch:
        sample, began = self.samples[sampler.resolution - 1], time.perf_counter()
        warming = sample.warming
        goal = sample.warmup if warming else self._planned(sampler)
        with torch_threads(sampler.engine, sampler.steps * self.stopping.settings.chains):
            count = min(goal - sample.iteration, BATCH_ITERATIONS)
            draws, acceptance = self._iterate(sampler, count, deadline=began + BATCH_SECONDS)
            log_density = sampler.log_density().cpu().numpy()
        seconds = time.perf_counter() - began
        sample.add(draws, acceptance)
        if sample.iteration == goal and not warming:
            sample.notes, sample.stiffness = sample.notes | sampler.notes(), sampler.stiffness()
            sample.unsettled = self._unsettled() if sampler is self.sampler else sample.unsettled
        shown = draws.view()
        shown.flags.writeable = False
        rates = {move: sum(values) / len(values) for move, values in acceptance.items()}
        planned = self._planned(sampler)
        return Batch(
            sample.resolution, warming, sample.iteration, planned, shown, rates, log_density, seconds, sample
        )

    def _unsettled(self) -> list[tuple[str, int, float]]:
        """Each rank judges its own subjects' random effects."""
        record = next((each for each in self.recorders if isinstance(each, EffectsRecorder)), None)
        if record is None:
            return []
        values = record.arrays()["values"]
        values = nested(values, self.superchains) if self.superchains else values
        r_hat, is_poor = judge_effects(values, sum(self.shard.poll(values[0, 0].size)))
        own = [(self.problem.panel.ids[i], k, float(r_hat[i, k])) for i, k in np.argwhere(is_poor).tolist()]
        return [effect for part in self.shard.poll(own) for effect in part]

    def _recording(self, sampler: Sampler) -> list[Recorder]:
        """Only the last resolution's records are kept, and those of the paths are dear."""
        leads = self.stopping.only_leads(sampler.resolution)
        recorders = self.recorders if sampler is self.sampler else []
        return [each for each in recorders if not (leads and isinstance(each, PathRecorder))]

    def _iterate(
        self, sampler: Sampler, count: int, deadline: float
    ) -> tuple[np.ndarray, dict[str, list[float]]]:
        """Up to `count` iterations: their draws, [chain, iteration, label], and acceptance by move."""
        sample = self.samples[sampler.resolution - 1]
        draws: list[Tensor] = []
        rates: dict[str, list[Tensor]] = defaultdict(list)
        for iteration in range(sample.iteration, sample.iteration + count):
            if sample.warming:
                try:
                    accepted = sampler.warm(iteration, self._is_stopped)
                except Interrupted:  # That iteration is undone, and those before it stand.
                    if not draws:
                        raise
                    break
            else:
                accepted = sampler.sweep(iteration - sample.warmup)
                for recorder in self._recording(sampler):
                    recorder.record(sampler, iteration - sample.warmup)
            draws.append(sampler.draw())
            for move, rate in accepted.items():
                rates[move].append(rate)
            if any(self.shard.poll(self._is_stopped() or time.perf_counter() > deadline)):
                break
        totals = self.shard.total(*(torch.stack(values) for values in rates.values()))
        acceptance = {
            move: (total / self.shard.ranks).tolist() for move, total in zip(rates, totals, strict=True)
        }
        return torch.stack(draws, dim=1).detach().cpu().numpy(), acceptance

    def _charge(self, sample: ResolutionDraws, warming: bool) -> None:
        """Every second goes to one phase or the other, the caller's between batches too. Compiling is
        warm-up, whenever it happens."""
        now, compiling = time.perf_counter(), self.sampler.engine.seconds
        lap = now - self._lap_began
        warmup = lap if warming else compiling - self._compiling_charged
        sample.warmup_seconds += warmup
        sample.sampling_seconds += lap - warmup
        self._lap_began, self._compiling_charged = now, compiling
