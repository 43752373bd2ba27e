"""The size of a state that has no indicator.

What gives such a state its unit is a coupling in the drift that no free parameter scales, such as the 1 in
dx = v dt. A velocity is then as large as its position times a rate, whatever the unit of time. Default priors
must follow that, or the unit would change the answer.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torchlsdem.model.dynamics.sde import Scales, secants
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.problem import Problem
from torchlsdem.model.traits import examine


def hidden_scales(problem: Problem) -> Scales:
    """The problem's scales, with those of each hidden state that is so coupled to a state of known size."""
    examine(problem)
    scales, (drift, slope) = problem.scales, _fixed_couplings(problem)
    centre, spread = scales.centre.numpy().copy(), scales.spread.numpy().copy()
    # Faster than the usual rate, since a cycle shows in the data only if it is several times that.
    rate, sized = math.sqrt(scales.rate / problem.panel.median_gap), list(problem.structure.observed)
    for known in sized:  # The list grows, as from a position to its velocity and on to its acceleration.
        for hidden in [state for state in range(scales.q) if state not in sized]:
            if slope[known, hidden]:
                spread[hidden] = spread[known] * rate / abs(slope[known, hidden])
                centre[hidden] -= drift[known] / slope[known, hidden]  # where it holds the known state still
            elif slope[hidden, known]:
                ratio = abs(slope[hidden, known]) / max(rate, abs(slope[hidden, hidden]))
                centre[hidden], spread[hidden] = ratio * centre[known], ratio * spread[known]
            else:
                continue
            sized.append(hidden)
    lower, upper = problem.lower.numpy(), problem.upper.numpy()
    margin = np.minimum(spread, (upper - lower) / 2)
    centre = np.where(
        (centre > lower) & (centre < upper), centre, np.clip(centre, lower + margin, upper - margin)
    )
    return replace(scales, centre=torch.as_tensor(centre), spread=torch.as_tensor(spread))


@torch.no_grad()
def _fixed_couplings(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The drift at the starting values and the states' centre, and its slopes, with 0 for those that move
    with the parameters. A network counts for nothing."""
    evaluator = Evaluator(problem, torch.device("cpu"), torch.float64)
    guess, widths = evaluator.space.guess()
    theta = torch.stack([guess, guess + widths * torch.linspace(0.1, 0.2, len(guess))])
    theta[:, len(evaluator.space.cells) :] = 0
    equation = evaluator(theta).equation(
        evaluator.design_points(["dynamics"], problem.panel.frame(problem.first_rows[:1]))
    )
    x = problem.scales.centre.expand(2, 1, 1, -1)
    found = secants(
        equation.drift, x, equation.domain.within_reach(x, 1e-3 * problem.scales.spread.expand_as(x))
    )
    (drift, _), (slope, other) = (part[:, 0, 0].numpy() for part in found)
    return drift, np.where(np.isclose(slope, other, rtol=1e-6, atol=0), slope, 0)
