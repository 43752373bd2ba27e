"""Which term of the density is not finite at a state, in words for a message."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.trees import mapped
from torchlsdem.model.defaults import label
from torchlsdem.paths.target import State, Target


@torch.no_grad()
def non_finite_term(target: Target, state: State) -> str:
    """The first that is found in the first chain, with what to check. Empty if there is none."""
    state = mapped(lambda tensor: tensor[:1], state)
    found = (text for terms in (_priors, _arrivals, _readings) for text in terms(target, state))
    return next(found, "")


def _priors(target: Target, state: State) -> Iterator[str]:
    space, constraints = target.space, target.space.constraints
    for broken in (~(constraints.clearance(state.theta)[0] > 0)).nonzero()[:, 0].tolist():
        parameter = space.constrained[broken]
        yield (
            f"The prior of {parameter.name} is 0 unless it stays within {parameter.lower:g} to "
            f"{parameter.upper:g} at every row, which its formula, fixed values and priors do not allow."
        )
    for (parameter, cell), value in zip(space.cells, space.natural(state.theta)[0].cpu(), strict=False):
        is_relative = parameter.relative and cell.term  # Its prior is normal, and on another scale.
        if not is_relative and not cell.prior.log_prob(value).isfinite().all():
            yield f"The prior of {label(parameter, cell)} has no finite density at {value:.3g}."
    log_prior = target.problem.input.log_prior(target.tables(state.theta), state.latent)
    if not (space.log_prior(state.theta) + log_prior).isfinite().all():
        yield "The prior of the weights or the nights has no finite density."


def _arrivals(target: Target, state: State) -> Iterator[str]:
    lanes, problem = target.lanes, target.problem
    node, name = target.node_model.at(lanes.given(state)), type(problem.dynamics).__name__
    step = node.arrival(state.path[:, :-1])
    is_bad = lanes.data.real & ~node.log_arrival(step, state.path[:, 1:]).isfinite()
    has_spread = algebra.diagonal(step.root).gt(0).all(-1) & step.root.isfinite().all((-2, -1))

    def rows(flags: Tensor) -> np.ndarray:
        """The first whose columns hold in one of these steps."""
        nodes = lanes.placement.node[flags[0].cpu().numpy()]
        return np.sort(target.grid.row[nodes - ~target.grid.first[nodes]])[:1]

    for row in rows(is_bad & lanes.data.first):
        where = f"The first state has no finite density at {problem.panel.describe_row(row)}."
        if problem.model.initial == "stationary":
            yield (
                f"{where} A stationary law needs every state to return to its level, and the fixed values "
                'and priors leave no such drift. Change them, or use initial = "estimated".'
            )
        yield f"{where} Check the fixed values and priors of initial_mean and initial_var."
    for row in rows(is_bad & ~step.mean.isfinite().all(-1)):
        yield (
            f"The drift of {name} is not finite, or overflows, in a step after "
            f"{problem.panel.describe_row(row)}. Check it at that row's states and columns, and `step`."
        )
    for row in rows(is_bad & ~has_spread):
        yield (
            f"The covariance of a step after {problem.panel.describe_row(row)} is not finite and positive. "
            f"Check the diffusion of {name} there, and that its drift does not explode over that gap."
        )
    for row in rows(is_bad):
        yield (
            f"The step after {problem.panel.describe_row(row)} has no finite density. Check that the state "
            f"there is within the domain of {name}, and the units of its parameters."
        )


def _readings(target: Target, state: State) -> Iterator[str]:
    panel, readings, (measurement, x) = (
        target.problem.panel,
        target.rows.readings,
        target.rows.measured(state),
    )
    rows, mean = target.grid.readings[target.grid.readings >= 0], measurement.mean(x)
    for term in measurement.terms(readings):
        is_bad = ~term.log_density(mean[..., term.indicators]).isfinite()
        for place, indicator in is_bad[0, 0, :, 0].nonzero()[:1].tolist():
            yield (
                f"The {term.family.name} density of {panel.indicators[term.indicators][indicator]} is not "
                f"finite at {panel.describe_row(rows[place])}. Check that reading, and the fixed values "
                "and priors of its intercept, loading and noise."
            )
