"""All chains at one resolution: their state, their moves and the moves' tuning.

`start.py` makes the first sampler and `refinement.py` each next one. `warmup.py` tunes a sampler, and
`snapshots.py` saves one.
"""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.kernels import TORCH, VECTOR
from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.ranks import Shard
from torchlsdem.engine.replay import Replayed
from torchlsdem.model.draw_layout import DrawLayout
from torchlsdem.moves.alpha import AlphaTuning
from torchlsdem.moves.cross_resolution import CrossResolutionMove
from torchlsdem.moves.metric import HamiltonianTuning
from torchlsdem.moves.move import Approximation, Move, Reports
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.memory import check_memory
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.review import MixingReview
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.stiffness import step_advice, stiffness
from torchlsdem.sampling.sweep import OptionalMoves, SweepContext, build_sweep, in_order

MOST_REPLAYED = 400_000  # numbers in a matrix for each node of each chain


class Sampler:
    """`in_drift` names what enters the drift and not the diffusion. Nothing runs until `begin`."""

    state: State
    approximation: Approximation
    context: SweepContext
    moves: dict[str, Move]
    holds_theta = False

    def __init__(
        self,
        node_model: NodeModel,
        settings: Settings,
        resolution: int,
        in_drift: frozenset[str],
        shard: Shard,
    ) -> None:
        self.settings, self.resolution, self.in_drift, self.shard = settings, resolution, in_drift, shard
        self.scheme, self.evaluator, self.engine = node_model.scheme, node_model.evaluator, node_model.engine
        self.problem, self.device = self.scheme.problem, self.evaluator.device
        check_memory(gaps := self.scheme.gaps(), resolution, self.problem, settings)
        self.target = Target(node_model, gaps.grid(resolution), shard)
        self.layout = DrawLayout(self.evaluator)
        self.rng = Randomness.seeded(shard.seed(settings.seed, resolution), self.device)
        self.tunings: dict[str, Any] = {}
        self.reports: dict[str, Reports] = {}  # each move's last
        self.counts: Counter[str] = Counter()  # how often each tuning has been adapted
        self.warmup, self.review = 0, MixingReview()
        self.source, self.pool = Pool(), Pool()  # the resolution before's draws, and this one's for the next
        self.warm_start_losses: list[float] = []
        self.outweighed: list[dict[str, Any]] = []  # where the search took chains from, and at what log odds

    def begin(self, state: State, approximation: Approximation, optional: OptionalMoves) -> None:
        """Takes this state, builds the sweep, and starts the tunings that are missing."""
        self.state, self.approximation = state, approximation
        self.context = SweepContext(self.target, self.settings, self.in_drift, optional, self.holds_theta)
        self.moves = build_sweep(self.context)
        # What ranks say to each other cannot be replayed, and on large data it would only take memory.
        is_small = state.path.numel() * state.path.shape[3] < MOST_REPLAYED and self.shard.ranks == 1
        replays = is_small and self.engine.name == VECTOR
        self._calls = {name: Replayed(move) if replays else move for name, move in self.moves.items()}
        self.tunings = {name: move.start(state) for name, move in self.moves.items()} | self.tunings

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
    def sweep(self, draw: int) -> dict[str, Tensor]:
        """One iteration after warm-up. Gives the acceptance of each move that ran."""
        acceptance = self.cross_resolution(self.warmup + draw) or {
            name: self.apply(name).acceptance for name in in_order(self.moves, self.context)
        }
        self.review = self.review.after(self.state.theta, restart=draw == 0)
        self.pool.offer(self.target, self.state, draw)
        return acceptance

    @torch.no_grad()
    def apply(self, name: str) -> Reports:
        """Runs one move."""
        self.state, report = self._calls[name](self.state, self.tunings[name], self.approximation, self.rng)
        self.reports[name] = report
        return report

    @cached_property
    def cross(self) -> CrossResolutionMove:
        return CrossResolutionMove(self.target, self.settings.cross_alpha)

    def cross_resolution(self, iteration: int) -> dict[str, Tensor] | None:
        """With the set probability, the paper's global sampler in place of the local ones."""
        if not self.source.states:
            return None
        coin = np.random.default_rng([self.settings.seed, self.resolution, iteration])
        if coin.random() >= self.settings.cross_probability:
            return None
        slot = int(coin.integers(len(self.source.states)))
        self.state, report = self.cross(self.state, State(*self.source.states[slot]), self.rng)
        self.source.taken[slot] = self.source.taken[slot] + report.accepted
        self.reports = {}
        return {"cross_resolution": report.acceptance}

    @property
    def steps(self) -> int:
        """Of this rank's subjects."""
        return self.target.grid.steps

    @property
    def is_searching(self) -> bool:
        return bool(self.context.optional.search)

    @property
    def confounded(self) -> list[str]:
        """The parameters for which a network can stand in."""
        return sorted(self.in_drift & set(self.problem.parameters)) if self.context.network else []

    def draw(self) -> Tensor:
        """[chain, label]."""
        return self.layout(self.state.theta)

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
