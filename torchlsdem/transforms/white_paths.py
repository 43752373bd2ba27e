"""The noise that the surrogate turns into the paths. `paths/surrogate.py` has the mathematics."""

from dataclasses import dataclass

from torch import Tensor

from torchlsdem.paths.joint import JointSurrogate, effects_only_shift
from torchlsdem.paths.population import EffectsLikelihood, Population
from torchlsdem.paths.surrogate import Reference, Surrogate
from torchlsdem.paths.target import Lanes, State, Target
from torchlsdem.transforms.subject_effects import WhiteEffects
from torchlsdem.transforms.transform import Coordinates, Transform


@dataclass(frozen=True)
class WhitePaths(Transform[Surrogate]):
    """Its log weight counts the readings too."""

    part, uses_joint = "path", True

    lanes: Lanes
    reference: Reference  # `within` those lanes
    kind: type[Surrogate]

    def law(self, state: State, joint: JointSurrogate | None) -> Surrogate:
        state = state._replace(path=self.reference.mean)
        if joint:
            return joint.paths(state)
        state = self.lanes.target.settled(state)
        return self.kind(self.lanes, self.lanes.given(state), self.reference._replace(mean=state.path))

    def whiten(self, law: Surrogate, state: State) -> Tensor:
        return law.whiten(state.path)

    def unwhiten(self, law: Surrogate, state: State) -> tuple[Tensor, Tensor]:
        path, log_weight = law.unwhiten(state.path)
        return path, self.lanes.by_subject(log_weight) if state.effects.shape[2] else log_weight[:, 0]


def white_subjects(
    target: Target,
    state: State,
    reference: Reference,
    learned: EffectsLikelihood,
    kind: type[Surrogate] = Surrogate,
) -> Coordinates:
    """White effects, if there are any, and then white paths."""
    lanes, population = target.lanes, target.node_model.kernels(Population)
    paths = WhitePaths(lanes, reference.within(lanes, state.path), kind)

    def joint(theta: Tensor) -> JointSurrogate:
        return JointSurrogate(lanes, state._replace(theta=theta), paths.reference)

    transforms: list[Transform] = (
        [WhiteEffects(population, learned), paths] if state.effects.shape[2] else [paths]
    )
    return Coordinates(state, transforms, joint if effects_only_shift(target.node_model.scheme) else None)
