"""Parameters given the whitened paths.

A path pins its own diffusion down ever more tightly as the grid refines (Roberts and Stramer 2001), and
it holds the noise variances, the loadings and the subjects' levels back too. So these moves hold fixed the
noise that the surrogate turns into the path, and let the path move with the parameters. Random effects are
whitened likewise. In those coordinates the density of θ is its prior times the surrogate's weight. Were
the surrogate exact, that would be the marginal posterior, with the paths and effects integrated out.
"""

from collections.abc import Set
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.moves.base import Info, Tuning, choose
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.hamiltonian import Point, ThetaBlock, gradients, hamiltonian
from torchlsdem.paths.lanes import Lanes
from torchlsdem.paths.population import Evidence, Population
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.surrogate import Noise, Reference, Surrogate
from torchlsdem.paths.target import State, Target


class Held(NamedTuple):
    """What stays as it is along a trajectory."""

    reference: Reference
    evidence: Evidence
    lanes: Lanes
    noise: Noise


class Whitening:
    """The change of coordinates and the density in them, compiled once for all the moves."""

    def __init__(self, target: Target, lane_length: int, compiler: Compiler, packed: bool = False) -> None:
        self.target, self.lane_length, self.population = target, lane_length, Population(target)
        self.packed = Lanes.packed(target.grid, target.evaluator.tensor) if packed else None
        self._whiten, self._evaluate = compiler(self._noise_of), compiler(self._points)

    def hold(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Held]:
        """The state with its effects whitened, and the rest of the new coordinates."""
        reference, evidence = Reference.of(tuning), Evidence.of(tuning)
        lanes = self.packed or Lanes.build(
            self.target.grid.knots, self.lane_length, rng.integer(self.lane_length)
        )
        effects, noise = self._whiten(state, reference, evidence, lanes)
        return state._replace(effects=effects, path=state.knots), Held(reference, evidence, lanes, noise)

    def points(self, white: State, held: Held) -> tuple[Point, Point]:
        """As a density of θ, by chain, and as one of the whitened effects, by subject.

        Both carry the effects and the path.
        """
        carried, of_theta, of_effects = self._evaluate(white, held)
        return Point(*of_theta, carried), Point(*of_effects, carried)

    def _noise_of(
        self, state: State, reference: Reference, evidence: Evidence, lanes: Lanes
    ) -> tuple[Tensor, Noise]:
        surrogate = Surrogate.build(self.target.given_parameters(state), reference, lanes, state.knots)
        effects = state.effects
        if self.target.problem.effects:
            effects = self.population.posterior(state.theta, evidence).whiten(effects)
        return effects, surrogate.whiten(state.path)

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _points(self, white: State, held: Held) -> tuple[tuple[Tensor, Tensor], ...]:
        target, has_effects = self.target, bool(self.target.problem.effects)
        theta, noise = white.theta.detach().requires_grad_(), white.effects.detach().requires_grad_()
        effects = noise
        if has_effects:
            normal = self.population.posterior(theta, held.evidence)
            effects = normal.colour(noise)
        law = target.given_parameters(white._replace(theta=theta, effects=effects))
        surrogate = Surrogate.build(law, held.reference, held.lanes, white.knots)
        path = surrogate.colour(held.noise)
        weights = surrogate.log_weight(path)
        if has_effects:
            parts = target.by_subject(weights - held.lanes.unfold(surrogate.chain.log_dets()))
            parts = parts - 0.5 * effects.square().sum(2) + normal.log_jacobian()
        else:
            parts = (weights.sum((1, 2), dtype=torch.float64) - surrogate.chain.log_det())[:, None]
        log_density = parts.sum(1) + target.log_prior(theta)
        theta_force, effects_force = gradients(log_density, theta, noise)
        carried = effects.detach(), path.detach()
        return carried, (log_density.detach(), theta_force), (parts.detach(), effects_force)


class WhitenedMove:
    def __init__(self, whitening: Whitening, positions: Set[int], compiler: Compiler) -> None:
        self.whitening, self.block = whitening, ThetaBlock(whitening.target, positions, compiler)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        white, held = self.whitening.hold(state, tuning, rng)
        theta, accepted, (effects, path), info = self.block.update(
            state, lambda theta: self.whitening.points(white._replace(theta=theta), held)[0], tuning, rng
        )
        effects, path = choose(accepted, effects, state.effects), choose(accepted, path, state.path)
        return state._replace(theta=theta, effects=effects, path=path), info


class WhitenedEffectsMove:
    """Every subject's random effects at once, each subject with its own trajectory and decision."""

    def __init__(self, whitening: Whitening) -> None:
        self.whitening = whitening

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        white, held = self.whitening.hold(state, tuning, rng)
        _, accepted, (effects, path), info = hamiltonian(
            white.effects,
            lambda noise: self.whitening.points(white._replace(effects=noise), held)[1],
            tuning,
            rng,
        )
        moved = accepted.index_select(1, self.whitening.target.step_sites.subject)[:, None]
        effects, path = choose(accepted, effects, state.effects), choose(moved, path, state.path)
        return state._replace(effects=effects, path=path), info
