"""Parameters given the whitened paths.

A path pins its own diffusion down ever more tightly as the grid refines (Roberts and Stramer 2001), and
it holds the noise variances, the loadings and the subjects' levels back too. So these moves hold fixed the
noise that the surrogate turns into the path, and let the path move with the parameters. In those
coordinates the density of θ is its prior times the surrogate's weight. Were the surrogate exact, that
would be the marginal posterior, with the paths integrated out.
"""

import torch
from torch import Tensor

from torchlsdem.moves.base import Info, Tuning, choose
from torchlsdem.moves.compiler import Compiler
from torchlsdem.moves.hamiltonian import Point, ThetaBlock, gradients, hamiltonian
from torchlsdem.paths.lanes import Lanes
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.surrogate import Noise, Reference, Surrogate
from torchlsdem.paths.target import State, Target


class Whitening:
    """The change of coordinates and the density in them, compiled once for both moves."""

    def __init__(self, target: Target, lane_length: int, compiler: Compiler, packed: bool = False) -> None:
        self.target, self.lane_length = target, lane_length
        self.packed = Lanes.packed(target.grid, target.evaluator.tensor) if packed else None
        self._whiten, self._evaluate = compiler(self._noise_of), compiler(self._points)

    def hold(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[Reference, Lanes, Noise]:
        reference = Reference(tuning["mean"], tuning["spread"])
        lanes = self.packed or Lanes.build(
            self.target.grid.knots, self.lane_length, rng.integer(self.lane_length)
        )
        return reference, lanes, self._whiten(state, reference, lanes)

    def points(self, state: State, held: tuple[Reference, Lanes, Noise]) -> tuple[Point, Point]:
        """As a density of θ, by chain, and as one of the effects, by subject."""
        path, of_theta, of_effects = self._evaluate(state._replace(path=state.knots), *held)
        return Point(*of_theta, path), Point(*of_effects, path)

    def _noise_of(self, state: State, reference: Reference, lanes: Lanes) -> Noise:
        surrogate = Surrogate.build(self.target.given_parameters(state), reference, lanes, state.knots)
        return surrogate.whiten(state.path)

    @torch.enable_grad()  # type: ignore[no-untyped-call]
    def _points(
        self, state: State, reference: Reference, lanes: Lanes, noise: Noise
    ) -> tuple[Tensor, tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        target = self.target
        theta, effects = state.theta.detach().requires_grad_(), state.effects.detach().requires_grad_()
        law = target.given_parameters(state._replace(theta=theta, effects=effects))
        surrogate = Surrogate.build(law, reference, lanes, state.knots)
        path = surrogate.colour(noise)
        weights = surrogate.log_weight(path)
        if target.problem.effects:
            weights = weights - lanes.unfold(surrogate.chain.log_dets())
            parts = target.by_subject(weights) - 0.5 * effects.square().sum(2)
        else:
            parts = (weights.sum((1, 2), dtype=torch.float64) - surrogate.chain.log_det())[:, None]
        log_density = parts.sum(1) + target.log_prior(theta)
        theta_force, effects_force = gradients(log_density, theta, effects)
        return path.detach(), (log_density.detach(), theta_force), (parts.detach(), effects_force)


class WhitenedMove:
    def __init__(self, whitening: Whitening, coordinates: Tensor, compiler: Compiler) -> None:
        self.whitening, self.block = whitening, ThetaBlock(whitening.target, coordinates, compiler)

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        held = self.whitening.hold(state, tuning, rng)
        theta, accepted, path, info = self.block.update(
            state, lambda theta: self.whitening.points(state._replace(theta=theta), held)[0], tuning, rng
        )
        return state._replace(theta=theta, path=choose(accepted, path, state.path)), info


class WhitenedEffectsMove:
    """Every subject's random effects at once, each subject with its own trajectory and decision."""

    def __init__(self, whitening: Whitening) -> None:
        self.whitening = whitening

    def __call__(self, state: State, tuning: Tuning, rng: Randomness) -> tuple[State, Info]:
        held = self.whitening.hold(state, tuning, rng)
        effects, accepted, path, info = hamiltonian(
            state.effects,
            lambda effects: self.whitening.points(state._replace(effects=effects), held)[1],
            tuning,
            rng,
        )
        moved = accepted.index_select(1, self.whitening.target.step_sites.subject)[:, None]
        return state._replace(effects=effects, path=choose(moved, path, state.path)), info
