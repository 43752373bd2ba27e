"""The first state's law, given the subjects' first states.

With few subjects and many states the data say little of that law, and its mean and covariance make a funnel.
Given the paths it concerns one node of each subject, so many trajectories cost less than one pass.
"""

from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.recurrence import take_rows
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.move import Approximation
from torchlsdem.moves.theta import ThetaMove
from torchlsdem.moves.tuning import HamiltonianTuning
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.transform import Coordinates


def of_first_states(target: Target) -> frozenset[int]:
    names = {name for name, each in target.problem.parameters.items() if each.declaration.part == "initial"}
    return target.space.positions(names.__contains__)


class FirstStatesMove(ThetaMove):
    runs = 3

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        target = self.target
        kernel = target.engine.map(target.node_model.log_first_states)
        given = take_rows(target.lanes.given(state), slice(1))

        def log_likelihood(theta: Tensor, is_end: bool) -> Tensor:
            found: Tensor = kernel(given._replace(theta=theta[:, None, None]), state.path[:, 1:2])
            return found.sum((1, 2))

        return self.trajectory(state, Coordinates(state), tuning, rng, log_likelihood)
