"""Starting states at which the density is finite.

A prior can have walls that no bound on one coefficient describes: a stationary first state needs a stable
matrix of rates, for every subject. So an *anchor* with a finite density is looked for first, and a chain
whose random start has none is drawn toward it. Finding it takes nothing from the run's seed, which therefore
never decides whether a fit runs.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.errors import InputError
from torchlsdem.model.probes import rough_states
from torchlsdem.moves.move import choose
from torchlsdem.paths.filtered import FilteredTarget
from torchlsdem.paths.non_finite import non_finite_term
from torchlsdem.paths.surrogate import Reference, Surrogate
from torchlsdem.paths.target import State, Target

FIRST_SPREAD = 0.1  # of a state's SD in the data
REACHES = (0.25, 1, 4, 16, 64, 256)  # how far candidates lie from the guess, in its widths
LOG_REACH = 4  # the most for a positive parameter: an absurd one can make a density finite by rounding
CANDIDATES, MOST_NODES = 64, 2_000_000  # in one batch
# What a chain keeps of its distance from the anchor: in the dynamics and the effects, and in all else.
RETREAT = [(0.5**k, min(0.5 ** (k - 4), 1.0)) for k in range(1, 10)]


def reference_at(target: Target, path: Tensor) -> Reference:
    return Reference(path, torch.zeros_like(path) + (FIRST_SPREAD * target.domain.spread).square())


def inside(target: Target, path: Tensor, otherwise: Tensor) -> Tensor:
    """The path, with other states in place of any that are outside the domain or not finite."""
    return torch.where(target.domain.contains(path)[..., None], path, otherwise)


def _on_rough_paths(target: Target, state: State) -> State:
    grid = target.grid
    nodes = np.where(
        np.isnan(target.known), rough_states(target.problem, grid.subject, grid.time), target.known
    )
    rough = target.from_nodes(target.evaluator.tensor(nodes).expand(len(state.theta), -1, -1))
    return target.settled(state._replace(path=rough))


def with_paths(target: Target, state: State, noise: Tensor) -> tuple[State, Reference]:
    """Draws the paths from the surrogate about the readings, since straight lines would have no quadratic
    variation, and drag the diffusion to zero."""
    lanes, reference = target.lanes, reference_at(target, _on_rough_paths(target, state).path)
    if isinstance(target, FilteredTarget):
        return state._replace(path=reference.mean), reference
    surrogate = Surrogate(lanes, lanes.given(state), reference)
    path, _ = surrogate.unwhiten(torch.where(lanes.pinned[:, 1:], 0, noise))
    return state._replace(path=inside(target, path, reference.mean)), reference


def central(target: Target, theta: Tensor) -> State:
    """With every subject at the population's mean, and on straight lines between the readings."""
    return _on_rough_paths(target, target.new_subjects(theta, Randomness.seeded(0, theta.device), shrink=0.0))


def log_density(target: Target, state: State) -> Tensor:
    """[chain], of all ranks' subjects. It is −∞ wherever it is not finite."""
    (total,) = target.total(target.log_joint(state))
    return total.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def refusal(target: Target, state: State) -> InputError:
    term = max(target.shard.poll(non_finite_term(target, state)), key=len)
    return InputError(f"The model has no finite density at its starting values, or at any near them. {term}")


def anchor(target: Target) -> State:
    """The most probable of the first batch of candidates in which any has a finite density."""
    for theta in _candidates(target):
        found = log_density(target, state := central(target, theta))
        if found.isfinite().any():
            best = target.shard.agree(int(found.argmax())) % len(theta)  # One θ may meet many replicates.
            return State(*(part[best, None] for part in state))
    raise refusal(target, central(target, target.space.guess()[0][None]))


def _candidates(target: Target) -> Iterator[Tensor]:
    """Batches of θ that go ever further from the guess: in all parameters, and then in each alone."""
    space, rng = target.space, np.random.default_rng(0)
    (guess, widths), owners = space.guess(), np.array(space.owners)
    count = target.shard.agree(int(np.clip(MOST_NODES // target.grid.nodes, 4, CANDIDATES)))
    is_logged = [parameter.is_log(cell.entry) or parameter.bounded for parameter, cell in space.cells]
    furthest = space.tensor(np.where(is_logged + [False] * sum(space.weight_sizes), LOG_REACH, np.inf))
    if target.problem.start is not None:
        yield target.problem.start.to(space.device)[None]
    yield guess[None]
    for reach in REACHES:
        for is_moved in (owners == owners, *(owners == name for name in dict.fromkeys(space.owners))):
            offsets = (
                space.tensor(rng.normal(size=(count, space.size)) * is_moved)
                * furthest.clamp(max=reach)
                * widths
            )
            # Some only grow what is not 0, as a matrix needs whose fixed couplings outweigh its diagonal.
            offsets[::4] = offsets[::4].abs() * guess.sign()
            yield target.common(guess + offsets)[0]


def made_finite(target: Target, state: State, noise: Tensor, anchors: State) -> tuple[State, Reference]:
    """The chains with paths from this noise, each drawn toward its anchor as far as it needs.

    One stops a step after its density has become finite, and so not against the wall.
    """
    of_dynamics = target.space.positions(target.evaluator.names("dynamics").__contains__)
    drawn, reference = with_paths(target, state, noise)
    is_done = was_finite = log_density(target, drawn).isfinite()
    for near, far in RETREAT:
        if is_done.all():
            return drawn, reference
        shares = torch.full_like(state.theta, far).index_fill(1, target.space.index(of_dynamics), near)
        (theta,) = target.common(torch.lerp(anchors.theta, state.theta, shares))
        nearer = State(theta, near * state.effects, state.path, torch.lerp(anchors.latent, state.latent, far))
        nearer, _ = with_paths(target, nearer, far * noise)
        is_finite = log_density(target, nearer).isfinite()
        drawn = State(*(choose(is_done, *parts) for parts in zip(drawn, nearer, strict=True)))
        is_done, was_finite = is_done | (is_finite & was_finite), is_finite
    return State(*(choose(is_done, *parts) for parts in zip(drawn, anchors, strict=True))), reference
