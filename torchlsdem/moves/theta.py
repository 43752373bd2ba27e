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
from torchlsdem.moves.move import Approximation, choose
from torchlsdem.moves.tuning import HamiltonianMove, HamiltonianTuning, TuningGoals
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.last_layer import LastLayer


class ThetaMove(HamiltonianMove):
    """θ concerns all subjects, so its density is their `total`, and its trajectory is `common`."""

    def __init__(
        self, target: Target, positions: Set[int], goals: TuningGoals, layer: LastLayer | None = None
    ) -> None:
        self.target, self.goals, self.is_whole = target, goals, len(positions) == target.space.size
        self.layer = layer
        self.positions = frozenset(positions)
        self.coordinates = target.space.index(positions)
        self.constraints = target.space.constraints_of(positions)
        self.normals = self.constraints.normal[:, self.coordinates]

    def places_of(self, positions: Set[int]) -> Tensor:
        """Where these coordinates of θ are among the move's own."""
        return self.target.space.index({sorted(self.positions).index(k) for k in positions})

    def widths(self, state: State) -> Tensor:
        return self.target.space.guess()[1][self.coordinates].expand(len(state.theta), -1)

    def move_theta(
        self,
        state: State,
        log_likelihood: Callable[[Tensor, bool], tuple[Tensor, ...]],
        tuning: HamiltonianTuning,
        approximation: Approximation,
        rng: Randomness,
    ) -> tuple[Tensor, tuple[Tensor, ...], Trajectory]:
        """One trajectory on prior × likelihood: the new θ, what the proposal carries, and the report.

        The function gives the log likelihood of the target's subjects, and then what it carries: the parts of
        the state that move with θ, for the caller to take where the proposal is accepted.
        """

        def log_posterior(theta: Tensor, is_end: bool) -> tuple[Tensor, ...]:
            log_density, *carried = log_likelihood(theta, is_end)
            return log_density + self.target.log_prior(theta), *carried

        return self.trajectory(state, log_posterior, tuning, approximation, rng)

    def trajectory(
        self,
        state: State,
        log_posterior: Callable[[Tensor, bool], tuple[Tensor, ...]],
        tuning: HamiltonianTuning,
        approximation: Approximation,
        rng: Randomness,
    ) -> tuple[Tensor, tuple[Tensor, ...], Trajectory]:
        """The same, for a function that has counted the prior."""
        index, theta, target = self.coordinates, state.theta, self.target

        def whole(position: Tensor) -> Tensor:
            return position if self.is_whole else theta.index_copy(1, index, position)

        of_own_subjects = differentiated(lambda position, is_end: log_posterior(whole(position), is_end))

        def density(position: Tensor, is_end: bool) -> Point:
            point = of_own_subjects(target.common(position)[0], is_end)
            log_density, force = target.total(point.log_density, point.force)
            return Point(log_density, force, point.carried)

        update: PositionUpdate = straight
        if len(self.constraints.offset):
            offsets = self.constraints.clearance(theta.index_fill(1, index, 0))
            update = partial(reflecting, self.normals, offsets)
        integrator = tuning.integrator._replace(
            leapfrog_steps=target.common_count(tuning.integrator.leapfrog_steps)
        )
        if self.layer is None:
            start = theta.index_select(1, index)
            position, carried, report = hamiltonian(start, density, integrator, rng, update)
        else:
            chart = self.layer.chart(approximation.reference, approximation.theta)

            @differentiated
            def charted(position: Tensor, is_end: bool) -> tuple[Tensor, ...]:
                moved, log_jacobian = chart.unwhiten(whole(position))
                moved = moved.index_select(1, index)
                point = density(moved.detach(), is_end)
                along = (point.force * (moved - moved.detach())).sum(1)  # 0, with the force as its gradient
                return point.log_density + log_jacobian + along, moved, *point.carried

            # The trajectory is in ξ, so the θ at its end is carried. A rejection keeps the old θ to the bit.
            start = chart.whiten(theta).index_select(1, index)
            _, found, report = hamiltonian(start, charted, integrator, rng, update)
            position, carried = choose(report.accepted, found[0], theta.index_select(1, index)), found[1:]
        position, *decided = target.common(position, *report)
        return whole(position), carried, Trajectory(*decided)
