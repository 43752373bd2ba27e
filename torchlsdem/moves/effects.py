"""Random effects given the paths, and their population given the subjects' own parameters.

The state holds effects in units of their SD, the non-centred form, in which the other moves update the
population well when subjects have few readings. `PopulationMove` is the centred form, which does well when
they have many. Running both interweaves them (Yu and Meng 2011).
"""

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.moves.base import Info, Tuning, choose
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.hamiltonian import Point, ThetaBlock, gradients, hamiltonian
from torchlsdem.paths.population import Population
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target


class CentredEffectsMove:
    """Every subject's effects given its path, each with its own trajectory and decision."""

    def __init__(self, target: Target, compiler: Compiler) -> None:
        self.target, self.density = target, compiler(self._density)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        effects, _, _, info = hamiltonian(
            state.effects, lambda e: self.density(state._replace(effects=e)), tuning, rng
        )
        return state._replace(effects=effects), info

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _density(self, state: State) -> Point:
        effects = state.effects.detach().requires_grad_()
        terms = self.target.given_parameters(state._replace(effects=effects)).log_density(state.path)
        log_density = self.target.by_subject(terms) - 0.5 * effects.square().sum(2)
        return Point(log_density.detach(), gradients(log_density, effects)[0])


class PopulationMove:
    """The population's coordinates, while each subject's own values stay as they are.

    The data then drop out, and this is a normal regression of those values on the subjects' covariates.
    """

    def __init__(self, target: Target, population: Population, compiler: Compiler) -> None:
        self.target, self.population = target, population
        self.block = ThetaBlock(target, population.positions, compiler)
        self.own, self.density = compiler(self._own), compiler(self._density)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        own = self.own(state.theta, state.effects)
        theta, accepted, (effects,), info = self.block.update(
            state, lambda theta: self.density(theta, own), tuning, rng
        )
        return state._replace(theta=theta, effects=choose(accepted, effects, state.effects)), info

    def _own(self, theta: Tensor, effects: Tensor) -> Tensor:
        mean, root = self.population.prior(theta)
        return mean + algebra.matvec(root, effects)

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _density(self, theta: Tensor, own: Tensor) -> Point:
        theta = theta.detach().requires_grad_()
        mean, root = self.population.prior(theta)
        effects = algebra.matvec(algebra.invert_root(root), own - mean)
        log_density = (-0.5 * effects.square().sum(2) - algebra.log_det(root)).sum(1)
        log_density = log_density + self.target.log_prior(theta)
        return Point(log_density.detach(), gradients(log_density, theta)[0], (effects.detach(),))
