"""Parameters given the paths, by Hamiltonian Monte Carlo on p(θ) p(x | θ) p(y | x, θ).

Given the paths, the law of the parameters is close to Gaussian, and a tuned trajectory draws from it almost
independently. One move therefore serves every prior, formula and constraint.
"""

from collections.abc import Set

from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.move import Approximation
from torchlsdem.moves.theta import ThetaMove
from torchlsdem.moves.tuning import HamiltonianTuning, TuningGoals
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.last_layer import LastLayer
from torchlsdem.transforms.transform import Coordinates


class CentredMove(ThetaMove):
    def __init__(
        self, target: Target, positions: Set[int], goals: TuningGoals, layer: LastLayer | None = None
    ) -> None:
        super().__init__(target, positions, goals)
        self.layer = layer
        # The readings drop out unless they have a parameter here, or a random effect that follows one.
        parts = {name: parameter.declaration.part for name, parameter in target.problem.parameters.items()}
        self.reads = positions & target.space.positions(
            lambda name: parts.get(name) in ("measurement", "population")
        )

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        log_density = self.target.given_paths(state, self.positions, bool(self.reads))

        def log_likelihood(theta: Tensor, is_end: bool) -> Tensor:
            return log_density(theta, state.effects, is_end).sum((1, 2))

        transforms = (
            [self.layer.transform(approximation.reference, approximation.theta)] if self.layer else []
        )
        state, report = self.trajectory(state, Coordinates(state, transforms), tuning, rng, log_likelihood)
        return self.target.settled(state), report
