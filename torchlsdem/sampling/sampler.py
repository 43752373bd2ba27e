"""All chains at one resolution: their state, their moves and the moves' tuning."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.devices import available_threads, choose_device
from torchlsdem.engine.kernels import TORCH, VECTOR, Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.engine.replay import Replayed
from torchlsdem.engine.trees import mapped, plain, rebuilt
from torchlsdem.errors import InputError
from torchlsdem.model.record import Record
from torchlsdem.model.sites import Evaluator
from torchlsdem.model.traits import examine
from torchlsdem.moves.alpha import AlphaTuning
from torchlsdem.moves.base import Approximation, Move, Progress, Reports
from torchlsdem.moves.cross_resolution import CrossResolutionMove
from torchlsdem.moves.metric import HamiltonianTuning
from torchlsdem.moves.path import PathMove
from torchlsdem.paths.law import Law
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.paths.schemes import Scheme
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling import start
from torchlsdem.sampling.approximation import PROBES, follow_effects, follow_paths, probe
from torchlsdem.sampling.memory import check_memory
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.review import WATCHED, Review
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.stiffness import step_advice, stiffness
from torchlsdem.sampling.sweep import Needs, Situation, build_sweep, in_order

MOST_REPLAYED = 400_000  # numbers in a matrix for each node of each chain
KEPT_EXPERIENCE = 100  # how many runs a tuning counts for at the next resolution


def own_subjects(scheme: Scheme, shard: Shard) -> range:
    """A run of subjects with this rank's share of the nodes."""
    if len(nodes := scheme.gaps().nodes_by_subject()) < shard.ranks:
        raise InputError(
            f"There are {shard.ranks} processes for {len(nodes)} subject(s), and a subject cannot be "
            f"split between processes. Start at most {len(nodes)}."
        )
    return shard.share(nodes)


def law_for(scheme: Scheme, settings: Settings, shard: Shard = ALONE) -> Law:
    """For this rank's subjects."""
    if shard.ranks > 1:
        scheme = replace(scheme, problem=scheme.problem.of_subjects(own_subjects(scheme, shard)))
    device = choose_device(settings.device, shard)
    engine = Engine(device, settings.compile is not False, settings.threads or available_threads())
    return Law(Evaluator(scheme.problem, device, getattr(torch, settings.dtype)), scheme, engine)


class Sampler:
    state: State
    approximation: Approximation
    situation: Situation
    moves: dict[str, Move]

    def __init__(
        self, law: Law, settings: Settings, resolution: int, in_drift: frozenset[str], shard: Shard
    ) -> None:
        self.settings, self.resolution, self.in_drift, self.shard = settings, resolution, in_drift, shard
        self.scheme = law.scheme
        self.evaluator = law.evaluator
        self.engine = law.engine
        self.problem = law.scheme.problem
        check_memory(gaps := self.scheme.gaps(), resolution, self.problem, settings)
        self.target = Target(law, gaps.grid(resolution), shard)
        self.record = Record(self.evaluator)
        self.device = law.evaluator.device
        self.rng = Randomness.seeded(shard.seed(settings.seed, resolution), self.device)
        self.tunings: dict[str, Any] = {}
        self.counts: Counter[str] = Counter()  # how often each tuning has been adapted
        self.warmup, self.review, self.source, self.pool = 0, Review(), Pool(), Pool()
        self.warm_start_losses: list[float] = []

    @classmethod
    @torch.no_grad()
    def start(cls, scheme: Scheme, settings: Settings, shard: Shard = ALONE) -> "Sampler":
        problem = scheme.problem
        problem.panel.check_indicators()
        if not problem.labels.size:
            raise InputError("Every parameter is fixed, so there is nothing to estimate.")
        with shard.together():
            in_drift, law = examine(problem), law_for(scheme, settings, shard)
            if settings.resolutions != "auto":  # Refuses now what would not fit in memory hours later.
                check_memory(law.scheme.gaps(), settings.resolutions, law.scheme.problem, settings)
            scheme.check_noise()
            sampler = cls(law, settings, 1, in_drift, shard)
        target = sampler.target
        state, reference = start.dispersed_start(target, settings.chains, sampler.rng)
        start.check_start(target, state)
        if problem.weights:
            coordinates = target.space.index(target.space.positions(in_drift.__contains__))
            state, sampler.warm_start_losses = start.warm_start(target, state, coordinates)
        sampler.begin(state, Approximation(reference, EffectsLikelihood.flat(state), state.theta), Needs())
        return sampler

    def begin(self, state: State, approximation: Approximation, needs: Needs) -> None:
        """Takes this state, builds the sweep, and starts the tunings that are missing."""
        self.state, self.approximation = state, approximation
        self.situation = Situation(self.target, self.settings, self.in_drift, needs)
        self.moves = build_sweep(self.situation)
        # What ranks say to each other cannot be replayed, and on large data it would only take memory.
        is_small = state.path.numel() * state.path.shape[3] < MOST_REPLAYED and self.shard.ranks == 1
        replays = is_small and self.engine.name == VECTOR
        self._calls = {name: Replayed(move) if replays else move for name, move in self.moves.items()}
        self.tunings = {name: move.start(state) for name, move in self.moves.items()} | self.tunings

    @cached_property
    def cross(self) -> CrossResolutionMove:
        return CrossResolutionMove(self.target, self.settings.cross_alpha)

    @torch.no_grad()
    def refined(self, needs: Needs | None = None) -> "Sampler":
        """The next resolution's sampler. This one can go on, but without the cross-resolution move."""
        finer = Sampler(self.target.law, self.settings, self.resolution + 1, self.in_drift, self.shard)
        finer.source, self.source, self.pool = self.pool, Pool(), Pool()
        # A path move's blocks change with the resolution, so it is tuned afresh.
        kept = [name for name, move in self.moves.items() if not isinstance(move, PathMove)]
        finer.tunings = {name: self.tunings[name] for name in kept}
        finer.counts = Counter({name: min(self.counts[name], KEPT_EXPERIENCE) for name in (*kept, "probe")})
        if scales := self.tunings.get("scales"):  # Twice the steps tell twice as much of the diffusion.
            integrator = scales.integrator._replace(root=scales.integrator.root / 2**0.5)
            finer.tunings["scales"] = scales._replace(integrator=integrator)
        coarse = self.state._replace(path=self.target.to_nodes(self.state.path))
        state = finer.cross.refine(coarse, finer.rng)
        state = state._replace(
            path=start.inside(
                finer.target, state.path, finer.target.from_nodes(finer.cross.interpolate(coarse.path))
            )
        )
        reference = mapped(
            lambda part: finer.cross.interpolate(self.target.to_nodes(part)), self.approximation.reference
        ).from_nodes(finer.target)
        finer.counts["reference"] = min(self.counts["reference"], KEPT_EXPERIENCE)
        finer.begin(state, self.approximation._replace(reference=reference), needs or self.situation.needs)
        if not finer.source.states:
            del finer.cross  # It holds three copies of the data.
        return finer

    def plan(self, warmup: int, draws: int) -> None:
        settings, self.warmup = self.settings, warmup
        if (
            settings.method == "paper"
            and settings.cross_probability
            and self.resolution < settings.last_resolution
        ):
            # Two pools are alive at once: the one being read and the one being filled.
            self.pool = Pool.sized(self.target, self.state, draws, settings.pool_memory / 2)

    @torch.no_grad()
    def warm(self, iteration: int) -> dict[str, Tensor]:
        share = (iteration + 1) / self.warmup
        acceptance = self._cross(iteration) or self._run(share)
        if self.settings.method == "auto":
            self._learn(iteration, share)
        return acceptance

    def tune_again(self, iterations: int) -> None:
        """A warm-up of its own, outside the run's count of iterations."""
        warmup, source = self.warmup, self.source
        self.warmup, self.source = iterations, Pool()
        for iteration in range(iterations):
            self.warm(iteration)
        self.warmup, self.source = warmup, source

    @torch.no_grad()
    def sweep(self, iteration: int) -> dict[str, Tensor]:
        acceptance = self._cross(self.warmup + iteration) or self._run(None)
        self.review = self.review.after(self.state.theta, restart=iteration == 0)
        self.pool.offer(self.target, self.state, iteration)
        return acceptance

    @torch.no_grad()
    def apply(self, name: str) -> Reports:
        """Runs one move."""
        self.state, report = self._calls[name](self.state, self.tunings[name], self.approximation, self.rng)
        return report

    def _run(self, share: float | None) -> dict[str, Tensor]:
        """Runs the moves, and adapts them if the `share` of warm-up that is done is given."""
        acceptance = {}
        for name in in_order(self.moves, self.situation):
            move, report = self.moves[name], self.apply(name)
            acceptance[name] = report.acceptance
            if share is not None:
                self.tunings[name] = move.adapt(self.tunings[name], report, self._progress(name, share))
        return acceptance

    def _learn(self, iteration: int, share: float) -> None:
        target, state, (reference, effects, _) = self.target, self.state, self.approximation
        if self.problem.effects and iteration % max(2, self.warmup // PROBES) == 0:
            seen = probe(target, self.situation.population, state, self.approximation)
            effects = follow_effects(effects, seen, self._progress("probe", share))
        reference = follow_paths(target, reference, state.path, self._progress("reference", share))
        self.approximation = Approximation(reference, effects, state.theta)
        self.review = self.review.after(state.theta, restart=iteration < WATCHED[0] * self.warmup)
        if iteration == int(WATCHED[1] * self.warmup) and (needs := self.needs()) != self.situation.needs:
            self.begin(state, self.approximation, needs)

    def needs(self) -> Needs:
        if self.settings.method == "paper":
            return Needs()
        return self.shard.agree(self.review.needs(self.situation, self.tunings["whole_path"]))

    def _progress(self, name: str, share: float) -> Progress:
        self.counts[name] += 1
        return Progress(self.counts[name], share)

    def _cross(self, iteration: int) -> dict[str, Tensor] | None:
        """With the set probability, a cross-resolution move in place of the local ones."""
        if not self.source.states:
            return None
        coin = np.random.default_rng([self.settings.seed, self.resolution, iteration])
        if coin.random() >= self.settings.cross_probability:
            return None
        slot = int(coin.integers(len(self.source.states)))
        self.state, report = self.cross(self.state, State(*self.source.states[slot]), self.rng)
        self.source.taken[slot] = self.source.taken[slot] + report.accepted
        return {"cross_resolution": report.acceptance}

    @property
    def steps(self) -> int:
        """Of this rank's subjects."""
        return self.target.grid.steps

    @property
    def confounded(self) -> list[str]:
        """The parameters for which a network can stand in."""
        return sorted(self.in_drift & set(self.problem.blocks)) if self.situation.network else []

    def draw(self) -> Tensor:
        """[chain, label]."""
        return self.record(self.state.theta)

    def effects(self) -> Tensor:
        """[chain, subject, effect]: how far each subject is from the formulas, on their scales."""
        deviations = self.evaluator(self.state.theta, self.state.effects[:, None]).deviations
        return self.state.effects if deviations is None else deviations[:, 0]

    @torch.no_grad()
    def log_density(self) -> Tensor:
        return self.shard.total(self.target.log_joint(self.state))[0]

    def stiffness(self) -> float:
        """The mean of |J| h, or 0 if the drift is linear."""
        if self.scheme.traits.linear_drift:
            return 0.0
        return float(np.mean(self.shard.poll(stiffness(self.target, self.state).mean())))

    def advice(self) -> list[str]:
        return max(self.shard.poll(step_advice(self.target, self.state)), key=len)

    def notes(self) -> dict[str, Any]:
        tunings = self.tunings.items()
        return {
            "scheme": self.scheme.name,
            "engine": self.engine.name,
            "compiled": self.engine.name != TORCH,
            "alpha": {name: round(float(t.alpha), 6) for name, t in tunings if isinstance(t, AlphaTuning)},
            "leapfrog_steps": {
                name: t.integrator.leapfrog_steps for name, t in tunings if isinstance(t, HamiltonianTuning)
            },
            "ranks": self.shard.ranks,
            **(self.source.notes() if self.source.states else {}),
        }

    def state_dict(self) -> dict[str, Any]:
        """Paths are saved without their padding."""
        to_nodes, (reference, *rest) = self.target.to_nodes, self.approximation
        learned = mapped(to_nodes, reference), *rest, self.situation.needs, self.review, self.tunings
        return {
            "resolution": self.resolution,
            "in_drift": sorted(self.in_drift),
            "warmup": self.warmup,
            "state": plain(self.state._replace(path=to_nodes(self.state.path))),
            "learned": plain(learned),
            "counts": dict(self.counts),
            "pools": [vars(self.source), vars(self.pool)],
            "generator": (self.device.type, self.rng.generator.get_state()),
        }

    @classmethod
    def restore(cls, law: Law, settings: Settings, saved: dict[str, Any], shard: Shard = ALONE) -> "Sampler":
        """Without what warm-up had `learned`, the sampler starts untuned from the saved state."""
        sampler = cls(law, settings, saved["resolution"], frozenset(saved["in_drift"]), shard)
        moved, from_nodes = mapped(lambda tensor: tensor.to(sampler.device), saved), sampler.target.from_nodes
        state = State(*moved["state"])
        state = state._replace(path=from_nodes(state.path))
        if moved["learned"] is None:
            approximation = Approximation(
                start.reference_at(sampler.target, state.path), EffectsLikelihood.flat(state), state.theta
            )
            sampler.begin(state, approximation, Needs())
        else:
            reference, effects, theta, needs, review, tunings = moved["learned"]
            approximation = Approximation(
                Reference(*reference).from_nodes(sampler.target), EffectsLikelihood(*effects), theta
            )
            sampler.begin(state, approximation, Needs(*needs))
            sampler.review, sampler.tunings = Review(*review), rebuilt(sampler.tunings, tunings)
        sampler.warmup, sampler.counts = saved["warmup"], Counter(saved["counts"])
        sampler.source, sampler.pool = (Pool(**pool) for pool in moved["pools"])
        sampler.rng.resume(*saved["generator"])
        return sampler
