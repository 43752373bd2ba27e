"""All chains at one resolution. Only a `Sampler` holds a value that changes, and only it changes that.

`start.py` makes the first sampler and `refinement.py` each next one. `snapshots.py` saves one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.adaptation.chains import Chains, Findings, History, Interrupted, Moment
from torchlsdem.adaptation.optional_moves import needed_moves
from torchlsdem.adaptation.warmup import STAGES, warmed
from torchlsdem.diagnostics.stiffness import step_advice, stiffness
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.ranks import Shard
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.model.labels import PREDICTIONS
from torchlsdem.moves.paper.alpha import AlphaTuning
from torchlsdem.moves.paper.cross_resolution import CrossReport, CrossResolutionMove
from torchlsdem.moves.sweep import Sweep
from torchlsdem.moves.tuning import HamiltonianTuning
from torchlsdem.paths.filtered import FilteredTarget
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.memory import check_memory
from torchlsdem.sampling.plan import Request, planned_sweep
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.predictions import Predictions
from torchlsdem.sampling.settings import Settings


class Sampler:
    """`in_drift` and `holds_theta` are as in a `Request`. One that `filters` integrates the paths out.

    Nothing runs until `begin`.
    """

    chains: Chains

    def __init__(
        self,
        node_model: NodeModel,
        settings: Settings,
        resolution: int,
        in_drift: frozenset[str],
        shard: Shard,
        holds_theta: bool = False,
        filters: bool = False,
    ) -> None:
        self.settings, self.resolution, self.in_drift, self.shard = settings, resolution, in_drift, shard
        self.scheme, self.evaluator, self.engine = node_model.scheme, node_model.evaluator, node_model.engine
        self.problem, self.device, self.holds_theta = self.scheme.problem, self.evaluator.device, holds_theta
        check_memory(gaps := self.scheme.gaps(), resolution, self.problem, settings, filters, self.device)
        self.filters = filters
        self.target = (FilteredTarget if filters else Target)(node_model, gaps.grid(resolution), shard)
        self.layout = DrawLayout(self.evaluator)
        self.rng = Randomness.seeded(shard.seed(settings.seed, resolution), self.device)
        self.warmup = 0
        self.source, self.pool = Pool(), Pool()  # the resolution before's draws, and this one's for the next
        self.warm_start_losses: list[float] = []
        self._planned: tuple[Findings, Sweep] | None = None
        self._drawn: tuple[Chains, State] | None = None

    def begin(self, chains: Chains, source: Pool | None = None, losses: list[float] | None = None) -> None:
        """Takes these chains, and starts the tunings that they lack. `losses` are a warm start's."""
        self.chains = chains  # The sweep is planned for so many.
        self.chains = chains.ready_for(self.current_sweep)
        self.source, self.warm_start_losses = source or self.source, losses or self.warm_start_losses
        if not self.source.states:
            vars(self).pop("cross", None)  # It holds three copies of the data.

    def plan(self, warmup: int, draws: int) -> None:
        settings, self.warmup = self.settings, warmup
        if (
            settings.method == "paper"
            and settings.cross_probability
            and self.resolution < settings.last_resolution
        ):
            # Two pools are alive at once: the one being read and the one being filled.
            self.pool = Pool.sized(self.target, self.state, draws, settings.pool_memory / 2)

    def resume(self, warmup: int, pool: Pool, generator: tuple[str, Tensor]) -> None:
        """In place of `plan`, for a sampler that was saved."""
        self.warmup, self.pool = warmup, pool
        self.rng.resume(*generator)

    def hand_over_pool(self) -> Pool:
        """For the next resolution. This one can go on, but without the cross-resolution move."""
        pool, self.source, self.pool = self.pool, Pool(), Pool()
        return pool

    @property
    def state(self) -> State:
        return self.chains.state

    @property
    @torch.no_grad()
    def with_paths(self) -> State:
        """The state after a draw. Paths that no move keeps up are drawn now, by another generator."""
        if not isinstance(self.target, FilteredTarget):
            return self.state
        if self._drawn is None or self._drawn[0] is not self.chains:  # A sweep may have no moves.
            seed = self.shard.seed(self.settings.seed, self.resolution, 0, 1 + self.chains.history.seen)
            self._drawn = (
                self.chains,
                self.target.with_paths(self.state, Randomness.seeded(seed, self.device)),
            )
        return self._drawn[1]

    @property
    def current_sweep(self) -> Sweep:
        return self._sweep_for(self.chains.findings)

    def _sweep_for(self, findings: Findings) -> Sweep:
        if self._planned is None or self._planned[0] != findings:
            self._planned = findings, planned_sweep(self._request(findings), len(self.state.theta))
        return self._planned[1]

    def _request(self, findings: Findings) -> Request:
        return Request(
            self.target.with_table(findings.table), self.settings, self.in_drift, findings, self.holds_theta
        )

    @torch.no_grad()
    def warm(self, iteration: int, is_stopped: Callable[[], bool] = lambda: False) -> dict[str, Tensor]:
        """One iteration of warm-up, as `sweep`. If it raises `Interrupted`, all is as it was before."""
        moment = Moment(iteration + 1, self.warmup, self._sweep_for, self.rng, is_stopped)
        return self._cross_resolution(iteration) or self._warm(moment)

    @torch.no_grad()
    def tune(self, iterations: int) -> None:
        """A warm-up of its own, outside the run's count of iterations."""
        for iteration in range(iterations):
            self._warm(Moment(iteration + 1, iterations, self._sweep_for, self.rng))

    def _warm(self, moment: Moment) -> dict[str, Tensor]:
        before = self.rng.generator.get_state()

        def stop_compiling() -> None:
            if moment.is_stopped() and self.shard.ranks == 1:  # Ranks can stop only together.
                raise Interrupted

        try:
            with self.engine.watched(stop_compiling):
                self.chains, acceptance = warmed(
                    self.chains, moment, STAGES * (self.settings.method == "auto")
                )
        except Interrupted:
            self.rng.generator.set_state(before)
            raise
        return acceptance

    @torch.no_grad()
    def sweep(self, draw: int) -> dict[str, Tensor]:
        """One iteration after warm-up. Gives the acceptance of each move that ran."""
        if not (acceptance := self._cross_resolution(self.warmup + draw)):
            self.chains = self.chains.swept(self.current_sweep, self.rng)
            acceptance = {name: report.acceptance for name, report in self.chains.reports.items()}
        history = self.chains.history if draw else History()
        self.chains = self.chains._replace(history=history.after(self.state.theta))
        self.pool.offer(self.target, self.state, draw)
        return acceptance

    @cached_property
    def cross(self) -> CrossResolutionMove:
        return CrossResolutionMove(self.target, self.settings.cross_alpha)

    @cached_property
    def _crossing(self) -> Callable[..., tuple[State, CrossReport]]:
        return self.target.as_one(self.cross)

    def _cross_resolution(self, iteration: int) -> dict[str, Tensor]:
        """With the set probability, the paper's global sampler in place of the local ones."""
        if not self.source.states:
            return {}
        coin = np.random.default_rng([self.settings.seed, self.resolution, iteration])
        if coin.random() >= self.settings.cross_probability:
            return {}
        slot = int(coin.integers(len(self.source.states)))
        state, report = self._crossing(self.state, self.source.states[slot], self.rng)
        self.source.taken[slot] = self.source.taken[slot] + report.accepted
        self.chains = self.chains._replace(state=state, reports={})
        return {"cross_resolution": report.acceptance}

    def findings_so_far(self) -> Findings:
        """With the moves that its draws have shown it to need. All ranks must ask together."""
        return needed_moves(self.chains, self.current_sweep)

    def outweighed(self) -> list[tuple[np.ndarray, float]]:
        """For each solution that warm-up left, its centre by label and the log odds against it."""
        return [
            (self.layout(self.state.theta.new_tensor([centre]))[0].cpu().numpy(), log_odds)
            for centre, log_odds in self.chains.outweighed
        ]

    @property
    def steps(self) -> int:
        """Of this rank's subjects."""
        return self.target.grid.steps

    @property
    def coefficients(self) -> int:
        """The coordinates of θ, but for any network's weights."""
        return len(self.target.space.cells)

    @property
    def is_searching(self) -> bool:
        return self.chains.findings.searching

    @property
    def confounded(self) -> list[str]:
        """The parameters for which a network can stand in."""
        has_network = self._request(Findings()).has_network
        return sorted(self.in_drift & set(self.problem.parameters)) if has_network else []

    def draw(self) -> Tensor:
        """[chain, label]."""
        return self.layout(self.state.theta, self._predictions(self.state) if self._predictions else None)

    @cached_property
    def _predictions(self) -> Predictions | None:
        return Predictions(self.target) if set(PREDICTIONS) <= set(self.problem.functions) else None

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
        tunings = self.chains.tunings.items()
        return {
            "scheme": self.scheme.name,
            **max(self.shard.poll(self.engine.describe()), key=lambda each: len(each["fallbacks"])),
            "alpha": {name: round(float(t.alpha), 6) for name, t in tunings if isinstance(t, AlphaTuning)},
            "leapfrog_steps": {
                name: t.integrator.leapfrog_steps for name, t in tunings if isinstance(t, HamiltonianTuning)
            },
            "ranks": self.shard.ranks,
            **(self.source.notes() if self.source.states else {}),
        }
