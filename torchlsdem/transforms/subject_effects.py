"""Two coordinates for the random effects, of which `paths/population.py` has the mathematics."""

from dataclasses import dataclass

from torch import Tensor

from torchlsdem.paths.joint import JointSurrogate
from torchlsdem.paths.population import EffectsLikelihood, Population
from torchlsdem.paths.target import State
from torchlsdem.transforms.transform import Transform


@dataclass(frozen=True)
class WhiteEffects(Transform[EffectsLikelihood]):
    """The noise of a normal stand-in for each subject's posterior."""

    part, uses_joint = "effects", True

    population: Population
    learned: EffectsLikelihood  # for a model that has no joint surrogate

    def law(self, state: State, joint: JointSurrogate | None) -> EffectsLikelihood:
        return joint.likelihood if joint else self.learned

    def whiten(self, law: EffectsLikelihood, state: State) -> Tensor:
        return self.population.whiten(state.theta, state.effects, law)

    def unwhiten(self, law: EffectsLikelihood, state: State) -> tuple[Tensor, Tensor]:
        effects, log_weight = self.population.unwhiten(state.theta, state.effects, law)
        return effects, log_weight


@dataclass(frozen=True)
class OwnValues(Transform[None]):
    """Each subject's own values of the random parameters, which is the centred form."""

    part = "effects"

    population: Population

    def law(self, state: State, joint: JointSurrogate | None) -> None:
        return None

    def whiten(self, law: None, state: State) -> Tensor:
        return self.population.own(state.theta, state.effects)

    def unwhiten(self, law: None, state: State) -> tuple[Tensor, Tensor]:
        effects, log_weight = self.population.standardize(state.theta, state.effects)
        return effects, log_weight
