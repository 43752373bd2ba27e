"""Parameters given the whitened paths, by Hamiltonian Monte Carlo on p(θ) w(θ, u).

A path pins its own diffusion down ever more tightly as the grid refines (Roberts and Stramer 2001), and
it holds the noise variances, the loadings and the subjects' levels back too. So these moves hold fixed the
noise u that the surrogate turns into the path, and let the path move with the parameters. Random effects are
whitened likewise. In those coordinates the density of θ is its prior times the surrogate's weight w. Were
the surrogate exact, that would be the marginal posterior, with the paths and effects integrated out.
"""

from collections.abc import Set

import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.coordinates import ThetaMove
from torchlsdem.moves.hamiltonian import Trajectory, differentiated, hamiltonian
from torchlsdem.moves.metric import HamiltonianMove, HamiltonianTuning, TuningGoals
from torchlsdem.moves.move import Approximation, choose
from torchlsdem.paths.population import Population
from torchlsdem.paths.surrogate import Surrogate
from torchlsdem.paths.target import State, Target


class Whitening:
    """The new coordinates about one state. `effects` is that state's whitened effects.

    The first call must be at that state. It works out the paths' noise, from the surrogate that it builds.
    """

    def __init__(
        self,
        target: Target,
        population: Population,
        state: State,
        approximation: Approximation,
        kind: type[Surrogate] = Surrogate,
    ) -> None:
        self.lanes, self.kind = target.lanes, kind
        self.population = population
        self.state = state
        self.approximation = approximation
        self.effects, self.reference = state.effects, approximation.reference.within(self.lanes, state.path)
        self.noise: Tensor | None = None
        if target.problem.effects:
            self.effects = population.whiten(state.theta, state.effects, approximation.effects)

    def __call__(self, theta: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log density but for θ's prior, in terms that are by subject if there are effects. Then the
        effects themselves, and the path."""
        lanes, state, log_prior = self.lanes, self.state, None
        if effects.shape[2]:
            effects, log_prior = self.population.unwhiten(theta, effects, self.approximation.effects)
        moved = lanes.target.settled(state._replace(theta=theta, effects=effects, path=self.reference.mean))
        surrogate = self.kind(lanes, lanes.given(moved), self.reference._replace(mean=moved.path))
        self.noise = surrogate.whiten(state.path) if self.noise is None else self.noise
        path, log_weight = surrogate.unwhiten(self.noise)
        return (
            log_weight[:, 0] if log_prior is None else lanes.by_subject(log_weight) + log_prior,
            effects,
            path,
        )


class WhitenedMove(ThetaMove):
    def __init__(
        self,
        target: Target,
        population: Population,
        positions: Set[int],
        goals: TuningGoals,
        kind: type[Surrogate],
    ) -> None:
        super().__init__(target, positions, goals)
        self.population, self.kind = population, kind

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        whitening = Whitening(self.target, self.population, state, approximation, self.kind)

        def log_likelihood(theta: Tensor, _: bool) -> tuple[Tensor, ...]:
            terms, *carried = whitening(theta, whitening.effects)
            return terms.sum(1), *carried

        theta, (effects, path), report = self.move_theta(state, log_likelihood, tuning, approximation, rng)
        effects = choose(report.accepted, effects, state.effects)
        path = self.target.choose(report.accepted[:, None, None, None], path, state.path)
        return state._replace(theta=theta, effects=effects, path=path), report


class WhitenedEffectsMove(HamiltonianMove):
    """Every subject's random effects at once, each subject with its own trajectory and decision."""

    def __init__(
        self, target: Target, population: Population, goals: TuningGoals, kind: type[Surrogate]
    ) -> None:
        self.target, self.population, self.goals, self.kind = target, population, goals, kind

    def widths(self, state: State) -> Tensor:
        return torch.ones_like(state.effects)

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        whitening = Whitening(self.target, self.population, state, approximation, self.kind)
        density = differentiated(lambda effects, _: whitening(state.theta, effects))
        _, (effects, path), report = hamiltonian(whitening.effects, density, tuning.integrator, rng)
        moved = report.accepted.index_select(1, self.target.lanes.subject)[:, None]
        effects = choose(report.accepted, effects, state.effects)
        path = self.target.choose(moved[..., None], path, state.path)
        return state._replace(effects=effects, path=path), report
