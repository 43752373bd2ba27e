"""Hamiltonian Monte Carlo for a batch of independent problems, with reflection at linear constraints.

Positions are [..., d] in float64, and each leading entry has its own metric, step size and decision. The
momentum is standard normal and the velocity is the metric's root times it.
The force may be any function of the position: only the values at the two ends decide acceptance.

A leapfrog step of ε updates the momentum by tan(ε / 2) and the position by sin ε, in place of ε / 2 and ε. It
is as reversible as the usual one, and for a Gaussian that matches the metric it is an exact rotation by ε.
Most conditionals here are nearly that, so a few long steps do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.metric import Metric
from torchlsdem.moves.move import choose, metropolis, shortening

REFLECTIONS = 3  # in one leapfrog step; one that needs more is rejected, as its reverse would be


class Point(NamedTuple):
    log_density: Tensor
    force: Tensor
    carried: tuple[Tensor, ...] = ()  # whatever else of the state moves with the position
    held: Any = None  # what the density keeps fixed along the trajectory, as it found at the start


class Integrator(NamedTuple):
    metric: Metric
    step_size: Tensor
    leapfrog_steps: int


class Trajectory(NamedTuple):
    """A Hamiltonian move's report."""

    acceptance: Tensor
    accepted: Tensor
    probability: Tensor
    positions: Tensor  # [..., leapfrog step + 1, d]
    forces: Tensor


class Decisions(NamedTuple):
    """As much of that as is wanted after warm-up."""

    acceptance: Tensor
    probability: Tensor


# At a position, with whether more than the force is needed there, and what is held: None at the start.
Density = Callable[[Tensor, bool, Any], Point]
PositionUpdate = Callable[[Tensor, Tensor, Metric, Tensor], tuple[Tensor, Tensor]]


def _white(metric: Metric, force: Tensor) -> Tensor:
    return metric.white_forces(force[..., None, :])[..., 0, :]


def straight(position: Tensor, momentum: Tensor, metric: Metric, time: Tensor) -> tuple[Tensor, Tensor]:
    return position.addcmul(time, metric.velocity(momentum)), momentum


def reflecting(
    normals: Tensor, offsets: Tensor, position: Tensor, momentum: Tensor, metric: Metric, time: Tensor
) -> tuple[Tensor, Tensor]:
    """A position update that bounces off the constraints normals · position + offsets > 0."""
    for _ in range(REFLECTIONS):
        velocity = metric.velocity(momentum)
        speed, clearance = velocity @ normals.T, (position @ normals.T + offsets).clamp(min=0)
        until, nearest = torch.where(speed < 0, clearance / -speed, torch.inf).min(-1, keepdim=True)
        hits, spent = until < time, torch.minimum(until, time)
        position, time = position + spent * velocity, time - spent
        normal = _white(metric, normals.index_select(0, nearest.flatten()).view_as(position))
        along = (momentum * normal).sum(-1, keepdim=True) / normal.square().sum(-1, keepdim=True)
        momentum = torch.where(hits, momentum - 2 * along * normal, momentum)
    # Past a further constraint the position would not be reversible, so it is made invalid.
    position, momentum = straight(position, momentum, metric, time)
    outside = ((position @ normals.T + offsets) <= 0).any(-1, keepdim=True)
    return torch.where(outside, torch.nan, position), momentum


def _lengths(step_size: Tensor, jitter: Tensor, short: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the momentum's update at either end, of those between, and of the position's."""
    step = step_size * (0.8 + 0.4 * jitter) * shortening(short)
    return (step / 2).tan(), 2 * (step / 2).tan(), step.sin()


def _decision(old: Tensor, old_speed: Tensor, new: Tensor, new_speed: Tensor, uniform: Tensor) -> Any:
    return metropolis((new - 0.5 * new_speed.square()) - (old - 0.5 * old_speed.square()), uniform)


def _fused(engine: Engine, function: Callable[..., Any], *numbers: Tensor) -> list[Tensor]:
    """With a lane for each problem. On a GPU each of the function's operations would be a launch."""
    results = engine.map(function)(*(each.reshape(1, 1, -1) for each in numbers))
    return [each.view(numbers[0].shape) for each in results]


def hamiltonian(
    position: Tensor,
    density: Density,
    integrator: Integrator,
    rng: Randomness,
    engine: Engine,
    update: PositionUpdate = straight,
) -> tuple[Tensor, tuple[Tensor, ...], Trajectory]:
    """The new position, what the proposals carry, and the report."""
    metric = integrator.metric
    jitter, short, uniform = rng.uniform(3, *position.shape[:-1])
    half, whole, time = (x[..., None] for x in _fused(engine, _lengths, integrator.step_size, jitter, short))
    momentum, point = rng.normal(position), density(position, True, None)
    start = point.log_density, momentum.norm(dim=-1)
    positions, forces, held = [position], [point.force], point.held
    for index in range(integrator.leapfrog_steps):
        momentum = momentum.addcmul(whole if index else half, _white(metric, point.force))
        moved, momentum = update(positions[-1], momentum, metric, time)
        point = density(moved, index == integrator.leapfrog_steps - 1, held)
        positions.append(moved)
        forces.append(point.force)
    end = point.log_density, momentum.addcmul(half, _white(metric, point.force)).norm(dim=-1)
    accepted, probability = _fused(engine, _decision, *start, *end, uniform)
    report = Trajectory(
        probability.mean(), accepted, probability, torch.stack(positions, -2), torch.stack(forces, -2)
    )
    return choose(accepted, positions[-1], position), point.carried, report


def differentiated(
    function: Callable[[Tensor, bool, Any], tuple[Tensor, tuple[Tensor, ...], Any]],
) -> Density:
    """From a function that gives a `Point` but for its force."""

    one = None

    def density(position: Tensor, is_end: bool, held: Any) -> Point:
        nonlocal one
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            position = position.detach().requires_grad_()
            log_density, carried, held = function(position, is_end, held)
        one = log_density.new_ones(()) if one is None else one
        (force,) = torch.autograd.grad(log_density, position, one.expand_as(log_density))
        return Point(log_density.detach(), force, tuple(part.detach() for part in carried), held)

    return density
