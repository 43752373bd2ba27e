"""Whether float32 can hold a problem: its 24 bits give seven digits, which a large offset uses up."""

from collections.abc import Iterator

import numpy as np
import torch

from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.probes import CPU, Probe
from torchlsdem.model.problem import Problem

MOST_RATIO = 2.0**12  # of a number to the changes in it that matter: half of the bits
MOST_BLURRED = 0.25  # the share of a column's changes that may be smaller, as some are by chance
SIZES = (1e-8, 1e8)  # of an SD whose fourth power, as in a product of precisions, is still in range
MOST_ERROR = 2e-3  # the mean rounding error of a drift or diffusion, over its mean size
METHODS = {"drift": "dynamics", "diffusion": "dynamics", "mean": "measurement"}


def beyond_float32(problem: Problem) -> str:
    """What it cannot resolve, for a message. Empty if there is nothing."""
    return next((what for check in (_readings, _formulas, _equation) for what in check(problem)), "")


def _readings(problem: Problem) -> Iterator[str]:
    panel = problem.panel
    for k in np.flatnonzero(
        problem.families.where(lambda each: each.continuous or each.link == "log")
    ).tolist():
        seen = ~np.isnan(problem.y[:, k])
        y, goes_on = problem.scores[seen, k], np.diff(panel.subject[seen]) == 0
        changes, sizes = np.abs(np.diff(y))[goes_on], np.abs(y[1:])[goes_on]
        # A change in the last digits of float64 is no change.
        is_blurred = (sizes > MOST_RATIO * changes)[changes > 1e-14 * sizes]
        if is_blurred.sum() > MOST_BLURRED * len(is_blurred):
            yield f"the changes in {panel.indicators[k]}, which are tiny beside its size"
        if len(y) and y.std() and not SIZES[0] < y.std() < SIZES[1]:
            yield f"the variance of {panel.indicators[k]}, whose SD is {y.std():.1g}"


def _formulas(problem: Problem) -> Iterator[str]:
    for name, parameter in problem.parameters.items():
        is_slope = np.isin(
            np.arange(len(parameter.terms)), [k for k in problem.slopes(name) if k is not None]
        )
        far = np.abs(parameter.means - parameter.offset * ~is_slope) > MOST_RATIO * parameter.spreads
        for term in np.flatnonzero(far).tolist():
            yield f"the term {parameter.terms[term]} of {name}, which varies little beside its size"


@torch.no_grad()
def _equation(problem: Problem) -> Iterator[str]:
    """A large `t` or column may do no harm, or erase a term. So the equation is tried in both precisions."""
    evaluators = [Evaluator(problem, CPU, dtype) for dtype in (torch.float32, torch.float64)]
    probes = {part: [Probe.of(evaluator, part=part) for evaluator in evaluators] for part in problem.parts}
    for method, part in [pair for pair in METHODS.items() if pair[1] in probes]:
        try:
            found, right = (probe.equation.call(method, probe.x)[0] for probe in probes[part])
        except Exception:  # A fault in a user's code is explained when it is examined.
            return
        error, size = (part.where(right.isfinite(), 0).abs() for part in (found - right, right))
        if right.ndim > 3 and not (error.sum((0, 1, 2)) <= MOST_ERROR * size.sum((0, 1, 2))).all():
            yield f"{type(problem.parts[part]).__name__}.{method} at these times, columns and states"
