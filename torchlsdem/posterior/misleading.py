"""Where a normal band about a path would mislead, so that its ends must come from draws.

That takes a wide posterior, and something to bend it: a drift that pushes states apart, as between two wells,
a boundary that the band would cross, or a measurement that is not linear.
"""

import numpy as np
import torch

from torchlsdem.model.dynamics.sde import secants
from torchlsdem.posterior.asked import preceding
from torchlsdem.posterior.fitted import FittedModel, batches

WIDE = 0.5  # of a state's SD in the data
NEAR_BOUNDARY = 2.0  # posterior SDs
DRAWS = 8


@torch.no_grad()
def misleading(
    fitted: FittedModel, subject: np.ndarray, time: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """[point], from the states' moments there."""
    problem, evaluator, traits = fitted.problem, fitted.evaluator, fitted.fit.scheme.traits
    is_wide = (sd > WIDE * problem.scales.spread.numpy()).any(1)
    room = np.minimum(mean - problem.lower.numpy(), problem.upper.numpy() - mean)
    found = is_wide & ((room < NEAR_BOUNDARY * sd).any(1) | (problem.measurement is not None))
    points, panel = np.flatnonzero(is_wide & ~found & (not traits.linear_drift)), problem.panel
    if not len(points):
        return np.asarray(found)
    values = evaluator(fitted.theta(fitted.spaced(DRAWS)))
    for batch in batches(len(points), 64 * DRAWS * mean.shape[1]):
        at = points[batch]
        frame = panel.frame(preceding(panel.subject, panel.time, subject[at], time[at]), time[at])
        equation, domain = values.equation(evaluator.design_points(["dynamics"], frame)), evaluator.domain
        centre, spread = (evaluator.tensor(each[at])[None, None] for each in (mean, sd))
        x = centre + domain.within_reach(centre, torch.tensor([-1.0, 0.0, 1.0])[:, None, None] * spread)
        slopes = secants(equation.drift, x, domain.within_reach(x, 0.1 * domain.spread.expand_as(x)))[1]
        found[at] = (slopes.diagonal(0, -2, -1).median(0).values > 0).any(-1).any(0).numpy()
    return np.asarray(found)
