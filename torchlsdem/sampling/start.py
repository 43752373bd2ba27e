"""Where chains begin: apart from each other, near the data, and with any network already roughly fitted."""

import numpy as np
import torch
from torch import Tensor

from torchlsdem.errors import InputError
from torchlsdem.model.checks import check_dynamics
from torchlsdem.model.problem import Problem
from torchlsdem.model.sites import Evaluator
from torchlsdem.paths.bridge import plain_bridge
from torchlsdem.paths.randomness import Randomness
from torchlsdem.paths.target import State, Target

WARM_START_STEPS = 200


def rough_states(problem: Problem, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """[point, q]: each state's first indicator, interpolated in time and kept inside the domain."""
    panel, centre = problem.panel, problem.scales.centre.numpy()
    states, span = np.tile(centre, (len(time), 1)), 1e3 * (panel.time.max() or 1.0)
    for factor, indicator in problem.structure.markers.items():
        seen = ~np.isnan(problem.y[:, indicator])
        at = (panel.subject * span + panel.time)[seen]
        states[:, factor] = np.interp(subject * span + time, at, problem.y[seen, indicator])
    lower, upper = (0.95 * end.numpy() + 0.05 * centre for end in (problem.lower, problem.upper))
    return np.asarray(np.clip(states, lower, upper))


def examine(problem: Problem) -> frozenset[str]:
    """Checks the dynamics on the CPU, and names the parameters and weights that enter only its drift."""
    evaluator = Evaluator(problem, torch.device("cpu"), torch.float64)
    # Sizes that differ from each other and from any likely q, so that a mix-up of axes cannot broadcast.
    rows = np.linspace(0, len(problem.y) - 1, 13).astype(int)
    held, moving = problem.frame(rows), problem.frame(np.tile(rows, 11))
    sites = evaluator.sites(["dynamics"], held, moving, np.zeros(len(rows), int))
    theta = evaluator.space.guess()[0].expand(7, -1)
    equation = evaluator(theta, theta.new_zeros(7, 1, len(problem.effects))).equation(sites)
    states = evaluator.tensor(rough_states(problem, problem.panel.subject[rows], problem.panel.time[rows]))
    in_diffusion = check_dynamics(equation, states.expand(7, 11, -1, -1))
    return frozenset({*equation.parameters, *equation.weights} - in_diffusion)


def dispersed_start(target: Target, chains: int, rng: Randomness) -> State:
    space, grid = target.space, target.grid
    guess, widths = space.guess()
    jitter = widths * (2 * rng.uniform(chains, space.size) - 1)
    for _ in range(20 * bool(len(space.walls.offset))):
        jitter = torch.where(
            (space.walls.clearance(guess + 1.5 * jitter) > 0).all(1, keepdim=True), jitter, jitter / 2
        )
    knots = target.evaluator.tensor(rough_states(target.problem, grid.subject, grid.time))
    knots = torch.where(target.known, target.given, knots).expand(chains, 1, -1, -1)
    (theta,) = target.shard.decide(guess + jitter)
    state = target.new_subjects(theta, rng, shrink=0.5)._replace(path=knots)

    # Straight lines would have no quadratic variation, and drag the diffusion to zero.
    bridge = plain_bridge(target.cells, target.given_parameters(state).equation, knots)
    noise = bridge.noise(rng.normal(knots.expand(-1, grid.positions - 1, -1, -1)))
    return state._replace(path=inside(target, bridge.fill(knots, target.cells.ends(knots), noise)))


def inside(target: Target, path: Tensor) -> Tensor:
    """The path, with a straight line between the knots in place of any state outside the domain."""
    cells, knots = target.cells, path[:, :1]
    line = cells.line(knots, cells.ends(knots))
    return torch.where(
        ((path > target.domain.lower) & (path < target.domain.upper)).all(-1, keepdim=True), path, line
    )


def check_start(target: Target, state: State) -> None:
    if not state.theta.is_meta and not target.shard.total(target.log_joint(state))[0].isfinite().all():
        raise InputError(
            "The model has no finite density at its starting values. Check that the fixed values and the "
            "priors leave every parameter in its range for every subject, and that the dynamics is finite "
            "over the range of the data."
        )


def warm_start(target: Target, state: State, coordinates: Tensor) -> tuple[State, list[float]]:
    """Fits the drift to the starting paths with Adam. Also gives the loss per Euler step as it went."""
    widths = target.space.guess()[1][coordinates]
    shift = torch.zeros_like(state.theta[:, coordinates], requires_grad=True)
    optimizer, losses, best = torch.optim.Adam([shift], lr=0.2), [], state.theta
    shard = target.shard
    steps = max(sum(shard.poll(target.grid.steps)), 1)
    for _ in range(WARM_START_STEPS):
        with torch.enable_grad():  # type: ignore[no-untyped-call]
            theta = state.theta.index_add(1, coordinates, shift * widths)
            loss = -target.log_joint(state._replace(theta=theta)) / steps
            loss, slope = shard.total(loss.detach(), *torch.autograd.grad(loss.sum(), shift))
        shift.grad = slope.nan_to_num(0, 0, 0)
        best = torch.where(loss.isfinite()[:, None], theta.detach(), best)
        losses.append(loss.mean())
        optimizer.step()
    (best,) = shard.decide(best)
    return state._replace(theta=best), [] if best.is_meta else torch.stack(losses).tolist()
