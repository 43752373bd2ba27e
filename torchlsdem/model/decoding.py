"""Where the states lie under a `Measurement`, which has no first indicator to tell their size."""

from dataclasses import replace

import numpy as np
import torch

from torchlsdem.errors import InputError
from torchlsdem.model.codebook import Codebook, scattered, spread_of
from torchlsdem.model.dynamics.sde import Scales
from torchlsdem.model.dynamics.trial import check_measurement
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.own_measurement import PREFIX
from torchlsdem.model.parameters.densities import quantiles
from torchlsdem.model.probes import CPU, typical
from torchlsdem.model.problem import Problem

SIZES = (1.0, 10.0, 0.1, 100.0, 0.01, 1000.0)  # SDs to try for the states, in order of preference
CLEARLY_BETTER = 0.5  # the share of the misfit that another size must leave at most
NO_MISFIT = 1e-3  # of a reading's variance
REFINEMENTS = 3
ROWS = 1000
SCALING = 10.0  # the factor by which a slope, so moved, raises the variance of some m at least


def is_learned(problem: Problem) -> bool:
    return any(name.startswith(PREFIX) for name in (*(w.name for w in problem.weights), *problem.held))


def codebook(problem: Problem) -> Codebook:
    centre, spread = problem.scales.centre.numpy(), problem.scales.spread.numpy()
    if is_learned(problem):
        return Codebook.of_components(problem.scores, centre, spread)
    return _of_mean(problem, centre, spread)


@torch.no_grad()
def start_slopes(problem: Problem) -> None:
    """A parameter that scales the state, and whose prior is centred on 0, starts one SD above that. At 0 the
    readings would say that the states are enormous."""
    assert problem.measurement is not None
    check_measurement(*typical(problem, "measurement"), problem.y.shape[1])

    def variation() -> torch.Tensor:
        equation, x = typical(problem, "measurement")
        return equation.call("mean", x)[0][0].flatten(0, 1).var(0)

    for name in problem.measurement.declared():
        parameter, before, cells = problem.parameters[name], variation(), []
        for cell in parameter.coefficients:
            low, middle, high = quantiles(cell.prior, cell.lower, cell.upper)
            is_centred = not cell.term and abs(middle) < (high - low) / 8
            cells.append(replace(cell, start=high) if is_centred else cell)
        problem.parameters[name] = replace(parameter, coefficients=cells)
        if not (variation() > SCALING * before).any():
            problem.parameters[name] = parameter


def observed_states(problem: Problem) -> list[int]:
    """Those on which the measurement depends."""
    equation, x = typical(problem, "measurement")
    if is_learned(problem):
        return list(range(min(len(problem.factors), problem.y.shape[1])))
    (mean,), nudges = equation.call("mean", x), 0.1 * problem.scales.spread.diag()
    found = [
        k for k, nudge in enumerate(nudges) if not torch.equal(equation.call("mean", x + nudge)[0], mean)
    ]
    if not found:
        raise InputError(f"{type(problem.measurement).__name__}.mean does not depend on the state.")
    return found


def decoded_scales(problem: Problem) -> Scales:
    """The problem's scales, with those of the observed states taken from the readings."""
    if is_learned(problem):
        return problem.scales
    scores = problem.scores[np.unique(np.linspace(0, len(problem.y) - 1, ROWS).astype(int))]
    centre, spread = problem.scales.centre.numpy().copy(), problem.scales.spread.numpy().copy()
    observed, best, least = list(problem.structure.observed), (centre, spread), np.inf
    for size in SIZES:
        moments, misfit = _moments(_of_mean(problem, centre, size * spread), scores)
        if misfit < CLEARLY_BETTER * least - NO_MISFIT:
            best, least = moments, misfit
    for _ in range(REFINEMENTS):
        centre[observed], spread[observed] = (part[observed] for part in best)
        best = _moments(_of_mean(problem, centre, spread), scores)[0]
    return replace(problem.scales, centre=torch.as_tensor(centre), spread=torch.as_tensor(spread))


def _moments(book: Codebook, scores: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], float]:
    """The states' mean and SD over these rows, with each row's own doubt counted, and the misfit."""
    powers, misfit = replace(book, states=np.c_[book.states, book.states**2]).decoded(scores)
    mean, square = np.split(np.nanmean(powers, 0), 2)
    return (mean, np.sqrt((square - mean**2).clip(1e-6 * book.states.var(0)))), misfit


@torch.no_grad()
def _of_mean(problem: Problem, centre: np.ndarray, spread: np.ndarray) -> Codebook:
    """At the parameters' starting values, and the middle row's inputs. Hidden states stay at their centre."""
    evaluator = Evaluator(problem, CPU, torch.float64)
    is_observed = np.isin(np.arange(len(centre)), problem.structure.observed)
    ends = problem.lower.numpy(), problem.upper.numpy()
    states = np.where(is_observed, scattered(centre, spread, *ends), centre)
    points = evaluator.design_points(["measurement"], problem.panel.frame(np.array([len(problem.y) // 2])))
    equation = evaluator(evaluator.space.guess()[0][None]).equation(points, "measurement")
    readings = equation.call("mean", torch.tensor(states)[None, None])[0][0, 0].numpy()
    return Codebook(states, readings, spread_of(problem.scores))
