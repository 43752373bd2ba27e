"""How warm-up learns what the data say of each subject's own values.

It nudges one random parameter of every subject up and down, with the paths' noise held fixed. The change
in a subject's force is a column of its precision B. The second difference of the force on θ is −Σ δ² ∂B/∂θ,
summed over the subjects, which gives the growth of B with θ from the same evaluations.
"""

from typing import Any

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.algebra import matmul, matvec
from torchlsdem.moves.base import Tuning
from torchlsdem.moves.whitened import Whitening
from torchlsdem.paths.population import Evidence
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State
from torchlsdem.sampling.adaptation import memory

PROBES = 40  # about how many a warm-up makes
NUDGE = 1.3  # in posterior SDs


def probe(whitening: Whitening, state: State, tuning: Tuning, rng: Randomness) -> Evidence:
    """The evidence as it looks from this state."""
    population, size = whitening.population, state.effects.shape[2]
    mean, root = population.prior(state.theta)
    inverse = algebra.invert_root(root)
    spread = matmul(root, population.posterior(state.theta, Evidence.of(tuning)).inverse.mT)
    nudges = NUDGE * spread.norm(dim=-1)
    plain, held = whitening.hold(state, {**tuning, **Evidence.none(state)._asdict()}, rng)

    def forces(change: Tensor) -> tuple[Tensor, Tensor]:
        """On θ, and of the likelihood alone on the own values."""
        effects = state.effects + matvec(inverse, change)
        of_theta, of_effects = whitening.points(plain._replace(effects=effects), held)
        return of_theta.force, matvec(inverse.mT, of_effects.force + effects)

    middle, score = forces(torch.zeros_like(nudges))
    columns, growths = [], []
    for effect, unit in enumerate(torch.eye(size, dtype=nudges.dtype, device=nudges.device)):
        (above, score_above), (below, score_below) = forces(nudges * unit), forces(-nudges * unit)
        columns.append((score_below - score_above) / (2 * nudges[..., effect, None]))
        total = (columns[-1][..., effect] * nudges[..., effect].square()).sum(1, keepdim=True)
        growths.append((2 * middle - above - below) / total.clamp(min=1))
    precision = torch.stack(columns, -1)
    growth = torch.stack(growths, 1).index_fill(2, population.coordinates, 0)
    point = mean + matvec(root, state.effects)
    return Evidence(point, score, (precision + precision.mT) / 2, state.theta, growth)


def adapt_evidence(old: Evidence, new: Evidence, count: int) -> dict[str, Any]:
    """A running mean. Each score is moved to the mean point first."""
    weight = 1 / memory(count) if count > 1 else 1.0
    new = Evidence(*(torch.where(part.isfinite(), part, kept) for part, kept in zip(new, old, strict=True)))
    point, _, precision, theta, growth = (torch.lerp(*pair, weight) for pair in zip(old, new, strict=True))
    before, now = (part.score + matvec(part.precision, part.point - point) for part in (old, new))
    values, vectors = torch.linalg.eigh(precision)
    precision = vectors * values.clamp(min=0)[..., None, :] @ vectors.mT
    return Evidence(point, torch.lerp(before, now, weight), precision, theta, growth)._asdict()
