"""All chains at one resolution: their state, their moves and the moves' tuning."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchlsdem.errors import InputError
from torchlsdem.model.problem import Problem
from torchlsdem.model.record import Record
from torchlsdem.model.sites import Evaluator
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.cross_resolution import CrossResolutionMove
from torchlsdem.moves.whitened import WhitenedEffectsMove
from torchlsdem.paths.population import Evidence
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.shard import ALONE, Shard
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling import start
from torchlsdem.sampling.adaptation import running_moments
from torchlsdem.sampling.costs import repays_compiling
from torchlsdem.sampling.devices import choose_device
from torchlsdem.sampling.evidence import PROBES, adapt_evidence, probe
from torchlsdem.sampling.layout import REVIEWS, Layout
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.stability import step_advice
from torchlsdem.sampling.stages import Stage
from torchlsdem.sampling.sweep import build_sweep, lightened, whitening_pays

SETTLING_SWEEPS = 4  # of the paths alone, before any parameter is asked to explain them
RARE_IN_WARMUP = 12  # in the first warm-up, rare moves run this often so that they get tuned
FEWEST_TO_JUDGE = 30  # runs of a move before its metric is trusted to say whether it pays
KEPT_EXPERIENCE = 100  # how many runs a tuning counts for at the next resolution


@dataclass
class Plan:
    warmup: int = 0
    compile: bool = False
    light: bool = False  # whether the sweep does without whitening the drift's parameters
    counts: dict[str, int] = field(default_factory=dict)  # how often each tuning has been adapted


class Sampler:
    state: State

    def __init__(
        self, problem: Problem, settings: Settings, resolution: int, layout: Layout, shard: Shard = ALONE
    ) -> None:
        self.problem, self.settings, self.resolution = problem, settings, resolution
        self.shard, self.device = shard, choose_device(settings.device, shard)
        self.evaluator = Evaluator(problem, self.device, getattr(torch, settings.dtype))
        self.rng = Randomness.seeded(shard.seed(settings.seed), self.device)
        self.compiler, self.in_drift, self.record = Compiler(), start.examine(problem), Record(self.evaluator)
        self.least_spread = self.evaluator.tensor(1e-3 * problem.scales.spread.numpy())
        self.tunings: dict[str, dict[str, Any]] = {}
        self.schedule, self.source, self.pool = Plan(), Pool(), Pool()
        self.warm_start_losses: list[float] = []
        self._lay_out(layout)

    def _lay_out(self, layout: Layout) -> None:
        settings, self.layout = self.settings, layout
        self.target = self._target(self.resolution)
        packed = layout.packs(self.problem, settings, self.target.grid)
        self.stages = build_sweep(self.target, settings, layout.lane, self.in_drift, self.compiler, packed)
        if self.resolution > 1:
            self.cross = CrossResolutionMove(self.target, settings.cross_alpha)
        if self.resolution > 1 and settings.method == "paper":
            self.coarse = self._target(self.resolution - 1)

    def _target(self, resolution: int) -> Target:
        grid = self.layout.grid(self.problem, self.settings, resolution, self.shard)
        return Target(self.evaluator, grid, self.shard, self.layout.bent)

    @classmethod
    def start(cls, problem: Problem, settings: Settings, shard: Shard = ALONE) -> "Sampler":
        problem.panel.check_indicators()
        if not problem.labels.size:
            raise InputError("Every parameter is fixed, so there is nothing to estimate.")
        with shard.together():
            if settings.resolutions != "auto":  # Refuses now what would not fit in memory hours later.
                Layout().grid(problem, settings, settings.resolutions, shard)
            sampler = cls(problem, settings, 1, Layout(), shard)
        sampler.begin(start.dispersed_start(sampler.target, settings.chains, sampler.rng))
        start.check_start(sampler.target, sampler.state)
        for _ in range(SETTLING_SWEEPS):
            sampler._run([stage for stage in sampler.stages if stage.paths_only and stage.every == 1], None)
        if problem.weights:
            space = sampler.target.space
            coordinates = space.index(space.positions(sampler.in_drift.__contains__))
            sampler.state, sampler.warm_start_losses = start.warm_start(
                sampler.target, sampler.state, coordinates
            )
        return sampler

    def begin(self, state: State) -> None:
        """Takes this state, and starts the tunings that are missing."""
        self.state = state
        for stage in self.stages:
            self.tunings.setdefault(stage.name, stage.tuner.start(state))
        spread = 100 * self.least_spread.expand(state.knots.shape)
        self.tunings.setdefault("reference", {"mean": state.knots.clone(), "spread": spread})
        self.tunings.setdefault("theta", {"mean": state.theta, "spread": torch.zeros_like(state.theta)})
        self.tunings.setdefault("evidence", Evidence.none(state)._asdict())

    def refined(self) -> "Sampler":
        finer = Sampler(self.problem, self.settings, self.resolution + 1, self.layout, self.shard)
        finer.rng, finer.source, finer.tunings = self.rng, self.pool, dict(self.tunings)
        finer.compiler.failed = self.compiler.failed
        if scales := self.tunings.get("scales"):  # Twice the steps tell twice as much of the diffusion.
            finer.tunings["scales"] = scales | {"root": scales["root"] / 2**0.5}
        finer._set_light(self.schedule.light)
        finer.schedule.counts = {
            name: min(count, KEPT_EXPERIENCE) for name, count in self.schedule.counts.items()
        }
        state = finer.cross.refine(self.state, self.rng)
        finer.state = state._replace(path=start.inside(finer.target, state.path))
        return finer

    def plan(self, warmup: int, draws: int) -> None:
        settings, plan = self.settings, self.schedule
        plan.warmup = warmup
        self.expect(warmup + draws)
        if (
            settings.method == "paper"
            and settings.cross_probability
            and self.resolution < settings.last_resolution
        ):
            # Two pools are alive at once: the one being read and the one being filled.
            self.pool = Pool.sized(self.target, self.state, draws, settings.pool_memory / 2)

    def expect(self, iterations: int) -> None:
        """Compiles from now on, if that many more iterations would repay it."""
        wanted = self.settings.compile
        if wanted == "auto":
            wanted = repays_compiling(
                self.target, self.settings.chains, self.stages, self.tunings, iterations
            )
        self.schedule.compile = self.shard.agree(self.schedule.compile or bool(wanted))

    def warm(self, iteration: int) -> dict[str, Tensor]:
        is_first, half = self.resolution == 1, self.schedule.warmup // 2
        reviews = REVIEWS if is_first and self.settings.method == "auto" else ()
        if iteration in reviews and iteration <= half:
            self._review_layout()
        if reviews and iteration == half >= 2 * FEWEST_TO_JUDGE:
            self._set_light(self.shard.agree(not whitening_pays(self.stages, self.tunings)))
        # A new layout has new shapes, which would be compiled again.
        self.compiler.enabled = self.schedule.compile and iteration >= min(max(reviews, default=0), half)
        if (crossed := self._cross(iteration)) is not None:
            return crossed
        due = [
            s
            for s in self.stages
            if iteration % (min(s.every, RARE_IN_WARMUP) if is_first else s.every) == s.phase
        ]
        acceptance = self._run(due, (iteration + 1) / self.schedule.warmup)
        for name, value, least in (
            ("reference", self.state.knots, self.least_spread),
            ("theta", self.state.theta, 0.0),
        ):
            self.tunings[name] = running_moments(self.tunings[name], value, least, self._count(name))
        if iteration % max(2, self.schedule.warmup // PROBES) == 0:
            self._learn_evidence()
        return acceptance

    def sweep(self, iteration: int) -> dict[str, Tensor]:
        self.compiler.enabled = self.schedule.compile
        acceptance = self._cross(self.schedule.warmup + iteration)
        acceptance = acceptance or self._run(
            [stage for stage in self.stages if iteration % stage.every == stage.phase], None
        )
        self.pool.offer(self.target, self.state, iteration)
        return acceptance

    @torch.no_grad()
    def _run(self, stages: list[Stage], progress: float | None) -> dict[str, Tensor]:
        """Runs the moves, and adapts them if warm-up's `progress` is given."""
        acceptance = {}
        for stage in stages:
            tuning = self.tunings[stage.name]
            self.state, info = stage.move(self.state, tuning | self.shared, self.rng)
            acceptance[stage.name] = info.acceptance
            if progress is not None:
                # A rare move's last run in warm-up must know that it is the last.
                ahead = min(1.0, progress + (stage.every - 1) / self.schedule.warmup)
                self.tunings[stage.name] = tuning | stage.tuner.adapt(
                    tuning, info, self._count(stage.name), ahead
                )
        return acceptance

    @property
    def shared(self) -> dict[str, Any]:
        """What warm-up has learned of the posterior. Every move reads it beside its own tuning."""
        return self.tunings["reference"] | self.tunings["evidence"]

    @torch.no_grad()
    def _learn_evidence(self) -> None:
        for move in [stage.move for stage in self.stages if isinstance(stage.move, WhitenedEffectsMove)]:
            seen = probe(move.whitening, self.state, self.shared, self.rng)
            self.tunings["evidence"] = adapt_evidence(Evidence.of(self.shared), seen, self._count("evidence"))

    def _count(self, name: str) -> int:
        self.schedule.counts[name] = self.schedule.counts.get(name, 0) + 1
        return self.schedule.counts[name]

    def _cross(self, iteration: int) -> dict[str, Tensor] | None:
        """With the set probability, a cross-resolution move in place of the local ones."""
        if not self.source.states:
            return None
        coin = np.random.default_rng([self.settings.seed, self.resolution, iteration])
        if coin.random() >= self.settings.cross_probability:
            return None
        slot = int(coin.integers(len(self.source.states)))
        self.state, info = self.cross(self.state, self.source.state(slot, self.coarse), self.rng)
        self.source.taken[slot] = self.source.taken[slot] + info.details["accepted"]
        return {"cross_resolution": info.acceptance}

    def _set_light(self, light: bool) -> None:
        self.schedule.light = light
        self.stages = lightened(self.stages) if light else self.stages

    def _review_layout(self) -> None:
        layout = self.layout.reviewed(
            self.target, self.state, Reference.of(self.tunings["reference"]), self.rng
        )
        if layout != self.layout:
            nodes = self.target.to_nodes(self.state.path)
            self._lay_out(layout)
            for by_knot in {"reference", "whole_path", "short_path"} & set(self.tunings):
                del self.tunings[by_knot], self.schedule.counts[by_knot]
            self.begin(self.state._replace(path=self.target.from_nodes(nodes)))

    @property
    def steps(self) -> int:
        """Of this rank's subjects."""
        return self.target.grid.steps

    @property
    def compiled(self) -> bool:
        return self.schedule.compile and not self.compiler.failed

    def draw(self) -> Tensor:
        """[chain, label]."""
        return self.record(self.state.theta)

    def effects(self) -> Tensor:
        """[chain, subject, effect]: how far each subject is from the formulas, on their scales."""
        return self.evaluator(self.state.theta, self.state.effects).deviations

    def log_density(self) -> Tensor:
        return self.shard.total(self.target.log_joint(self.state))[0]

    def notes(self) -> dict[str, Any]:
        tunings = self.tunings.items()
        return {
            "alpha": {
                name: round(float(tuning["alpha"]), 6) for name, tuning in tunings if "alpha" in tuning
            },
            "leapfrog_steps": {name: tuning["leaps"] for name, tuning in tunings if "leaps" in tuning},
            "steps_per_cell": self.target.grid.positions,
            "knots_per_lane": self.layout.lane,
            "ranks": self.shard.ranks,
            **(self.source.notes() if self.source.states else {}),
        }

    def advice(self) -> list[str]:
        own = step_advice(self.target, self.state, Reference.of(self.tunings["reference"]))
        return max(self.shard.poll(own), key=len)

    def state_dict(self) -> dict[str, Any]:
        return {
            "resolution": self.resolution,
            "layout": asdict(self.layout),
            "state": tuple(self.state),
            "tunings": self.tunings,
            "schedule": asdict(self.schedule),
            "pools": [vars(self.source), vars(self.pool)],
            "generator": (self.device.type, self.rng.generator.get_state()),
        }

    @classmethod
    def restore(
        cls, problem: Problem, settings: Settings, saved: dict[str, Any], shard: Shard = ALONE
    ) -> "Sampler":
        sampler = cls(problem, settings, saved["resolution"], Layout(**saved["layout"]), shard)
        moved = tree_map_only(Tensor, lambda tensor: tensor.to(sampler.device), saved)
        sampler.tunings = moved["tunings"]
        sampler.begin(State(*moved["state"]))
        sampler.schedule = Plan(**moved["schedule"])
        sampler._set_light(sampler.schedule.light)
        sampler.source, sampler.pool = (Pool(**pool) for pool in moved["pools"])
        kind, generator = saved["generator"]
        if kind == sampler.device.type:
            sampler.rng.generator.set_state(generator.cpu())
        else:  # Another kind of device has another kind of generator: it gets a seed from this one's state.
            sampler.rng.generator.manual_seed(
                int(np.random.SeedSequence(generator.tolist()).generate_state(1)[0])
            )
        return sampler
