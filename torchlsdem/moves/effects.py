"""Random effects given the paths, and their population given the subjects' own parameters.

The state holds effects in units of their SD, the non-centred form, in which the other moves update the
population well when subjects have few readings. `PopulationMove` is the centred form, which does well when
they have many. Running both interweaves them (Yu and Meng 2011).
"""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.moves.base import Info, Tuning, choose
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.hamiltonian import Point, ThetaBlock, gradients, hamiltonian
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
        return Point(log_density.detach(), gradients(log_density, effects)[0], effects.new_empty(0))


class PopulationMove:
    """The effects' SDs and correlations, and the coefficients of terms that are constant within subjects.

    Each subject's own value of a parameter, its share of the formula plus its effect, stays as it is. The
    data then drop out, and this is a normal regression of those values on the subjects' covariates.
    """

    def __init__(self, target: Target, compiler: Compiler) -> None:
        self.target, space, problem = target, target.space, target.problem
        subjects = np.unique(target.grid.subject)
        design = np.zeros((space.size, len(subjects), len(problem.effects)))
        chosen = []
        for position, (block, coefficient) in enumerate(space.cells):
            if block.declaration.part == "population":
                chosen.append(position)
            for column, effect in enumerate(problem.effects):
                if (effect.parameter, effect.entry) == (block.name, coefficient.entry):
                    term = problem.subject_terms(block.name)[:, coefficient.term]
                    if not np.isnan(term).any():
                        design[position, :, column] = term[subjects]
                        chosen.append(position)
        self.coordinates = space.tensor(np.array(chosen, dtype=int))
        self.design = space.tensor(design[chosen])  # [coordinate, subject, effect]
        self.block = ThetaBlock(target, self.coordinates, compiler)
        self.density = compiler(self._density)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        mean, root = self._population(state.theta)
        own = mean + algebra.matvec(root, state.effects)
        theta, accepted, effects, info = self.block.update(state, lambda t: self.density(t, own), tuning, rng)
        return state._replace(theta=theta, effects=choose(accepted, effects, state.effects)), info

    def _population(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        space = self.target.space
        natural = space.natural(theta)
        mean = torch.tensordot(natural.index_select(1, self.coordinates), self.design, 1)
        return mean, space.effects_root(space.tables(natural))[:, None]

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _density(self, theta: Tensor, own: Tensor) -> Point:
        theta = theta.detach().requires_grad_()
        mean, root = self._population(theta)
        effects = algebra.matvec(algebra.invert_root(root), own - mean)
        log_density = (-0.5 * effects.square().sum(2) - algebra.log_det(root)).sum(1)
        log_density = log_density + self.target.log_prior(theta)
        return Point(log_density.detach(), gradients(log_density, theta)[0], effects.detach())
