"""Parameters given the paths, by Hamiltonian Monte Carlo.

Given the paths, the conditional law of the parameters is close to Gaussian, and a tuned trajectory draws
from it almost independently. One move therefore serves every prior, formula and wall.
"""

from collections.abc import Set

import torch

from torchlsdem.moves.base import Info, Tuning
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.hamiltonian import Point, ThetaBlock, gradients
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target


class CentredMove:
    """`drift_only` says that the coordinates enter only the drift, which spares the readings' terms."""

    def __init__(
        self, target: Target, positions: Set[int], compiler: Compiler, drift_only: bool = False
    ) -> None:
        self.target, self.block = target, ThetaBlock(target, positions, compiler)
        self.steps_only = drift_only and target.problem.model.initial != "stationary"
        self.density = compiler(self._density)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        theta, _, _, info = self.block.update(
            state, lambda t: self.density(state._replace(theta=t)), tuning, rng
        )
        return state._replace(theta=theta), info

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _density(self, state: State) -> Point:
        target, theta = self.target, state.theta.detach().requires_grad_()
        law = target.given_parameters(state._replace(theta=theta))
        if self.steps_only:
            root = law.equation.root(state.path[:, :-1]).detach()
            terms = target.cells.log_girsanov(law.equation, state.path, root)
        else:
            terms = law.log_density(state.path)
        log_density = terms.sum((1, 2), dtype=torch.float64) + target.log_prior(theta)
        return Point(log_density.detach(), gradients(log_density, theta)[0])
