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
from torchlsdem.moves.hamiltonian import Trajectory, differentiated, hamiltonian
from torchlsdem.moves.move import Approximation, choose
from torchlsdem.moves.theta import ThetaMove
from torchlsdem.moves.tuning import HamiltonianMove, HamiltonianTuning, TuningGoals
from torchlsdem.paths.joint import JointSurrogate, effects_only_shift
from torchlsdem.paths.population import Population
from torchlsdem.paths.surrogate import Surrogate
from torchlsdem.paths.target import State, Target
from torchlsdem.transforms.means import Means
from torchlsdem.transforms.shear import Shear, SlowDirection


class Whitening:
    """The new coordinates about one state: its paths' noise, and its `effects` whitened.

    The first call must be at that state. It works that noise out, from the surrogate that it builds.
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
        self.learned = approximation.effects
        self.reference = approximation.reference.within(self.lanes, state.path)
        self.effects: Tensor | None = None
        self.noise: Tensor | None = None

    def joint(self, theta: Tensor) -> JointSurrogate | None:
        """Where the model has one."""
        if not effects_only_shift(self.lanes.target.node_model.scheme):
            return None
        return JointSurrogate(self.lanes, self.state._replace(theta=theta), self.reference)

    def white_effects(self, joint: JointSurrogate | None) -> Tensor:
        state = self.state
        if self.effects is None and state.effects.shape[2]:
            with torch.no_grad():
                likelihood = joint.likelihood if joint else self.learned
                self.effects = self.population.whiten(state.theta, state.effects, likelihood)
        return state.effects if self.effects is None else self.effects

    def __call__(
        self, theta: Tensor, effects: Tensor, joint: JointSurrogate | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log density but for θ's prior, in terms that are by subject if there are effects. Then the
        effects themselves, and the path."""
        lanes, state, log_prior = self.lanes, self.state, None
        if effects.shape[2]:
            effects, log_prior = self.population.unwhiten(
                theta, effects, joint.likelihood if joint else self.learned
            )
        moved = state._replace(theta=theta, effects=effects, path=self.reference.mean)
        if joint:
            surrogate = joint.paths(moved)
        else:
            moved = lanes.target.settled(moved)
            surrogate = self.kind(lanes, lanes.given(moved), self.reference._replace(mean=moved.path))
        self.noise = surrogate.whiten(state.path) if self.noise is None else self.noise
        path, log_weight = surrogate.unwhiten(self.noise)
        return (
            log_weight[:, 0] if log_prior is None else lanes.by_subject(log_weight) + log_prior,
            effects,
            path,
        )


class WhitenedPosterior:
    """The density of θ about one state. The first call must be at that state's θ.

    With `means`, their part of a position is their whitened value, plus the constant that makes the state's
    own position its θ. So no pass is spent on finding where to start.
    """

    def __init__(self, whitening: Whitening, means: Means | None, shear: Shear | None) -> None:
        self.whitening, self.means, self.shear = whitening, means, shear
        self.origin: Tensor | None = None

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """This rank's share of the log density, and the θ, effects and path there."""
        whitening, start = self.whitening, self.whitening.state.theta
        position = self.shear(position, start) if self.shear else position
        theta, log_jacobian = position, position.new_zeros(())
        joint = whitening.joint(position)
        if joint and self.means:
            law = self.means.law(position, joint.likelihood)
            if self.origin is None:
                self.origin = (self.means.whiten(start, *law) - start).detach()
            theta, log_jacobian = self.means.unwhiten(position + self.origin, *law)
        terms, effects, path = whitening(theta, whitening.white_effects(joint), joint)
        return terms.sum(1) + log_jacobian + whitening.lanes.target.log_prior(theta), theta, effects, path


class WhitenedMove(ThetaMove):
    def __init__(
        self,
        target: Target,
        population: Population,
        positions: Set[int],
        goals: TuningGoals,
        kind: type[Surrogate],
        slow: SlowDirection | None = None,
    ) -> None:
        super().__init__(target, positions, goals)
        self.shear = Shear(target.space, slow) if slow else None
        self.population, self.kind = population, kind
        means = population.means & self.positions
        is_followed = means and effects_only_shift(target.node_model.scheme)
        self.means = Means(target, population, means) if is_followed else None

    def posterior(self, state: State, approximation: Approximation) -> WhitenedPosterior:
        return WhitenedPosterior(
            Whitening(self.target, self.population, state, approximation, self.kind), self.means, self.shear
        )

    def __call__(
        self, state: State, tuning: HamiltonianTuning, approximation: Approximation, rng: Randomness
    ) -> tuple[State, Trajectory]:
        posterior = self.posterior(state, approximation)
        _, (theta, effects, path), report = self.trajectory(
            state, lambda x, _: posterior(x), tuning, approximation, rng
        )
        theta = choose(report.accepted, self.target.common(theta)[0], state.theta)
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
        joint = whitening.joint(state.theta)
        density = differentiated(lambda effects, _: whitening(state.theta, effects, joint))
        _, (effects, path), report = hamiltonian(
            whitening.white_effects(joint), density, tuning.integrator, rng
        )
        moved = report.accepted.index_select(1, self.target.lanes.subject)[:, None]
        effects = choose(report.accepted, effects, state.effects)
        path = self.target.choose(moved[..., None], path, state.path)
        return state._replace(effects=effects, path=path), report
