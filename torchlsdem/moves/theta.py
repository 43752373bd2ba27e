"""The Hamiltonian move of θ: any set of its coordinates, under any list of transforms.

Its density is θ's prior, times the transforms' weights, times whatever likelihood they leave to the move.
"""

from collections.abc import Callable, Set
from functools import partial, reduce
from itertools import groupby

import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.hamiltonian import (
    Point,
    PositionUpdate,
    Trajectory,
    differentiated,
    hamiltonian,
    reflecting,
    straight,
)
from torchlsdem.moves.low_rank_metric import LowRankMetric
from torchlsdem.moves.move import choose
from torchlsdem.moves.tuning import HamiltonianMove, HamiltonianTuning, TuningGoals
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.transform import Coordinates, Held, Unwhitened

# Of this rank's subjects, [chain], at a θ. If the flag is false, only its gradient is needed.
LogLikelihood = Callable[[Tensor, bool], Tensor]


class ThetaMove(HamiltonianMove):
    """Moves the entries of θ whose places in it are `positions`. `index` has the same, as a tensor.

    θ concerns the subjects of all ranks, so its density is their `total`, and its trajectory is `common`.
    """

    def __init__(self, target: Target, positions: Set[int], goals: TuningGoals) -> None:
        self.target, self.goals, self.positions = target, goals, frozenset(positions)
        runs = groupby(range(target.space.size), positions.__contains__)
        self._runs = [(is_own, len(list(run))) for is_own, run in runs]
        self.index = target.space.index(positions)
        self.constraints = target.space.constraints_of(positions)
        self.normals = self.constraints.normal[:, self.index]

    def places_of(self, positions: Set[int]) -> Tensor:
        """Where these coordinates of θ are among the move's own."""
        return self.target.space.index({sorted(self.positions).index(k) for k in positions})

    def _within(self, theta: Tensor, position: Tensor) -> Tensor:
        """θ with the move's own entries replaced, in fewer launches than `index_copy` and its gradient."""
        if len(self._runs) == 1:  # It moves all of θ, or none.
            return position if self.positions else torch.cat([theta, position], 1)
        sizes = [size for is_own, size in self._runs if is_own]
        own = iter(position.split(sizes, 1) if len(sizes) > 1 else [position])
        parts = zip(self._runs, theta.split([size for _, size in self._runs], 1), strict=True)
        return torch.cat([next(own) if is_own else part for (is_own, _), part in parts], 1)

    def widths(self, state: State) -> Tensor:
        space = self.target.space
        widths = space.prior_widths() if self.goals.metric is LowRankMetric else space.guess()[1]
        return widths[self.index].expand(len(state.theta), -1)

    def log_posterior(self, found: Unwhitened, *likelihood: Tensor, values: bool = True) -> Tensor:
        """This rank's share, [chain]. Without `values`, only its gradient is right."""
        of_subjects = [reduce(Tensor.add, found.by_subject).sum(1)] if found.by_subject else []
        terms = *of_subjects, *likelihood, *found.shared, self.target.log_prior(found.state.theta, values)
        return reduce(Tensor.add, terms)

    def trajectory(
        self,
        state: State,
        coordinates: Coordinates,
        tuning: HamiltonianTuning,
        rng: Randomness,
        log_likelihood: LogLikelihood | None = None,
    ) -> tuple[State, Trajectory]:
        """Runs one trajectory, and accepts or rejects it. `coordinates.start` must be `state`."""
        index, target = self.index, self.target
        parts = list(dict.fromkeys(["theta", *(transform.part for transform in coordinates.transforms)]))

        @differentiated
        def own_share(
            white: Tensor, is_end: bool, held: Held | None
        ) -> tuple[Tensor, tuple[Tensor, ...], Held]:
            found = coordinates.at(self._within(state.theta, white), held, is_end)
            likelihood = [log_likelihood(found.state.theta, is_end)] if log_likelihood else []
            carried = tuple(getattr(found.state, part) for part in parts)
            return self.log_posterior(found, *likelihood, values=is_end), carried, found.held

        def density(white: Tensor, is_end: bool, held: Held | None) -> Point:
            point = own_share(target.common(white)[0], is_end, held)
            log_density, force = target.total(point.log_density, point.force)
            return point._replace(log_density=log_density, force=force)

        update: PositionUpdate = straight
        if len(self.constraints.offset):
            offsets = self.constraints.clearance(state.theta.index_fill(1, index, 0))
            update = partial(reflecting, self.normals, offsets)
        steps = target.common_count(tuning.integrator.leapfrog_steps)
        integrator, start = (
            tuning.integrator._replace(leapfrog_steps=steps),
            state.theta.index_select(1, index),
        )
        _, (theta, *rest), report = hamiltonian(start, density, integrator, rng, target.engine, update)
        theta, *decided = target.common(theta, *report)
        report = Trajectory(*decided)
        for part, proposed in zip(parts, (theta, *rest), strict=True):
            if part == "path":
                taken = target.choose(report.accepted[:, None, None, None], proposed, state.path)
            else:
                taken = choose(report.accepted, proposed, getattr(state, part))
            state = state._replace(**{part: taken})
        return state, report
