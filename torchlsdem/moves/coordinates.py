"""What the Hamiltonian moves of θ share: a set of its coordinates, their constraints, and their tuning."""

from collections.abc import Callable, Set
from functools import partial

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
from torchlsdem.moves.metric import Aims, HamiltonianMove, HamiltonianTuning
from torchlsdem.paths.target import State, Target


class ThetaMove(HamiltonianMove):
    """Among several ranks only rank 0's trajectory and tuning count. The others evaluate their shares of the
    density where it tells them to, and take its decision."""

    def __init__(self, target: Target, positions: Set[int], aims: Aims) -> None:
        self.target, self.aims, self.is_whole = target, aims, len(positions) == target.space.size
        self.positions = frozenset(positions)
        self.coordinates = target.space.index(positions)
        self.constraints = target.space.constraints_of(positions)

    def widths(self, state: State) -> Tensor:
        return self.target.space.guess()[1][self.coordinates].expand(len(state.theta), -1)

    def move_theta(
        self,
        state: State,
        log_likelihood: Callable[[Tensor, bool], tuple[Tensor, ...]],
        tuning: HamiltonianTuning,
        rng: Randomness,
    ) -> tuple[Tensor, tuple[Tensor, ...], Trajectory]:
        """As `hamiltonian`. The function gives this rank's share of the likelihood, and what is carried."""
        index, theta, shard = self.coordinates, state.theta, self.target.shard

        def whole(position: Tensor) -> Tensor:
            return position if self.is_whole else theta.index_copy(1, index, position)

        @differentiated
        def share(position: Tensor, is_end: bool) -> tuple[Tensor, ...]:
            log_density, *carried = log_likelihood(moved := whole(position), is_end)
            return log_density + self.target.log_prior(moved), *carried

        def density(position: Tensor, is_end: bool) -> Point:
            point = share(shard.decide(position)[0], is_end)
            log_density, force = shard.total(point.log_density, point.force)
            return Point(log_density, force, point.carried)

        update: PositionUpdate = straight
        if len(self.constraints.offset):
            offsets = self.constraints.clearance(theta.index_fill(1, index, 0))
            update = partial(reflecting, self.constraints.normal[:, index], offsets)
        integrator = tuning.integrator._replace(leapfrog_steps=shard.agree(tuning.integrator.leapfrog_steps))
        position, carried, report = hamiltonian(
            theta.index_select(1, index), density, integrator, rng, update
        )
        position, *decided = shard.decide(position, *report)
        return whole(position), carried, Trajectory(*decided)
