"""Hamiltonian Monte Carlo for a batch of independent problems, with reflection at linear walls.

Positions are [..., d] in float64, and each leading entry has its own metric, step and decision. The
momentum is standard normal and the velocity is `root` times it, so root rootᵀ plays the covariance.
The force may be any function of the position: only the values at the two ends decide acceptance.

A leapfrog step of ε kicks by tan(ε / 2) and flies for sin ε, in place of ε / 2 and ε. It is as reversible as
the usual one, and for a Gaussian that matches the metric it is an exact rotation by ε. Most conditionals here
are nearly that, so one or two long steps do.
"""

from collections.abc import Callable, Set
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.moves.base import Info, Tuning, choose, metropolis
from torchlsdem.moves.compiler import Compiler
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target

REFLECTIONS = 3  # in one leapfrog step; a flight that needs more is rejected, as its reverse would be
SHORT_STEPS = 0.08  # the share of trajectories whose step is 2 to 20 times shorter, to leave tight corners


class Point(NamedTuple):
    log_density: Tensor
    force: Tensor
    carried: tuple[Tensor, ...] = ()  # whatever else of the state moves with the position


Density = Callable[[Tensor], Point]
Flight = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def fly(position: Tensor, momentum: Tensor, root: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    return position + time * (root @ momentum[..., None])[..., 0], momentum


def fly_between(
    normals: Tensor, offsets: Tensor, position: Tensor, momentum: Tensor, root: Tensor, time: Tensor
) -> tuple[Tensor, Tensor]:
    """A straight flight that bounces off the walls normals · position + offsets = 0."""
    for _ in range(REFLECTIONS):
        velocity = (root @ momentum[..., None])[..., 0]
        speed, clearance = velocity @ normals.T, (position @ normals.T + offsets).clamp(min=0)
        until, wall = torch.where(speed < 0, clearance / -speed, torch.inf).min(-1, keepdim=True)
        hits, flown = until < time, torch.minimum(until, time)
        position, time = position + flown * velocity, time - flown
        normal = (normals[wall] @ root)[..., 0, :]
        along = (momentum * normal).sum(-1, keepdim=True) / normal.square().sum(-1, keepdim=True)
        momentum = torch.where(hits, momentum - 2 * along * normal, momentum)
    # Past a further wall the position would not be reversible, so it is made invalid.
    position, momentum = fly(position, momentum, root, time)
    outside = ((position @ normals.T + offsets) <= 0).any(-1, keepdim=True)
    return torch.where(outside, torch.nan, position), momentum


def hamiltonian(
    position: Tensor, density: Density, tuning: Tuning, rng: Randomness, flight: Flight = fly
) -> tuple[Tensor, Tensor, tuple[Tensor, ...], Info]:
    """The new position, which proposals were accepted, what the proposals carry, and the report."""
    root, batch = tuning["root"], position.shape[:-1]
    jitter, short, uniform = rng.uniform(3, *batch)
    step = (
        tuning["step"]
        * (0.8 + 0.4 * jitter)
        * torch.where(short < SHORT_STEPS, 0.5 * 0.1 ** (short / SHORT_STEPS), 1.0)
    )[..., None]
    kick, time = (step / 2).tan(), step.sin()
    momentum, point = rng.normal(position), density(position)
    start = point.log_density - 0.5 * momentum.square().sum(-1)
    positions, forces = [position], [point.force]
    for leap in range(tuning["leaps"]):
        momentum = momentum + (2 * kick if leap else kick) * (point.force[..., None, :] @ root)[..., 0, :]
        moved, momentum = flight(positions[-1], momentum, root, time)
        point = density(moved)
        positions.append(moved)
        forces.append(point.force)
    momentum = momentum + kick * (point.force[..., None, :] @ root)[..., 0, :]
    accepted, probability = metropolis(point.log_density - 0.5 * momentum.square().sum(-1) - start, uniform)
    details = {
        "probability": probability,
        "positions": torch.stack(positions, -2),
        "forces": torch.stack(forces, -2),
    }
    info = Info(probability.mean(), details)
    return choose(accepted, positions[-1], position), accepted, point.carried, info


class ThetaBlock:
    """Hamiltonian updates of some coordinates of θ, between whichever walls they can reach.

    Among several ranks only rank 0's trajectory and tuning count. The others evaluate their shares of the
    density where it tells them to, and take its decision.
    """

    def __init__(self, target: Target, positions: Set[int], compiler: Compiler) -> None:
        self.coordinates, self.walls = target.space.index(positions), target.space.walls_of(positions)
        self.shard = target.shard
        self._has_walls = bool(len(self.walls.offset))
        self._fly_between = compiler(fly_between)

    def update(
        self, state: State, density: Density, tuning: Tuning, rng: Randomness
    ) -> tuple[Tensor, Tensor, tuple[Tensor, ...], Info]:
        """As `hamiltonian`, with this rank's share of a `density` of the whole of θ."""
        index, theta, shard = self.coordinates, state.theta, self.shard
        tuning = {**tuning, "leaps": shard.agree(tuning["leaps"])}

        def restricted(position: Tensor) -> Point:
            point = density(theta.index_copy(1, index, *shard.decide(position)))
            log_density, force = shard.total(point.log_density, point.force.index_select(1, index))
            return Point(log_density, force, point.carried)

        flight: Flight = fly
        if self._has_walls:
            normals, offsets = (
                self.walls.normal[:, index],
                self.walls.clearance(theta.index_fill(1, index, 0)),
            )

            def flight(
                position: Tensor, momentum: Tensor, root: Tensor, time: Tensor
            ) -> tuple[Tensor, Tensor]:
                return self._fly_between(normals, offsets, position, momentum, root, time)

        position, accepted, carried, info = hamiltonian(
            theta.index_select(1, index), restricted, tuning, rng, flight
        )
        position, accepted, acceptance, *details = shard.decide(
            position, accepted, info.acceptance, *info.details.values()
        )
        info = Info(acceptance, dict(zip(info.details, details, strict=True)))
        return theta.index_copy(1, index, position), accepted, carried, info


def gradients(log_density: Tensor, *leaves: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(log_density.sum(), leaves, allow_unused=True, materialize_grads=True)
