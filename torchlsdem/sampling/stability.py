"""Whether the Euler step is short enough for the drift."""

import numpy as np

from torchlsdem.paths.surrogate import Reference, linearize
from torchlsdem.paths.target import State, Target

UNSTABLE = 0.75  # step × the drift's slope; at 1 a step overshoots, and at 2 it diverges


def step_advice(target: Target, state: State, reference: Reference) -> list[str]:
    """Says so if the Euler step is too long for the drift where the paths go."""
    cells, panel = target.cells, target.problem.panel
    if not target.grid.steps:
        return []
    equation = target.given_parameters(state).equation.at(slice(1))
    slope = linearize(equation, state.knots, reference.spread)[1].nan_to_num(0, 0, 0)
    live = target.grid.count > 0
    rates = np.abs(np.linalg.eigvals(slope.expand(-1, -1, len(live), -1, -1).cpu().numpy())).max(-1)[
        :, 0, live
    ]
    steps = cells.step.cpu().numpy()[live, 0]
    worst = float(np.median(np.quantile(rates * steps, 0.99, axis=1)))
    if worst < UNSTABLE:
        return []
    enough = 0.25 * float(steps.max()) / worst
    amount = float(f"{enough * (panel.time_unit or 1):.2g}")
    setting = f"{amount:g}" if panel.time_unit is None else f'"{amount:g}s"'
    return [
        f"The Euler step, {panel.duration_text(float(steps.max()))} at resolution {target.grid.resolution}, "
        f"is too long to be stable: where the drift is steep, one step covers {worst:.0%} of the way to "
        f"equilibrium. The estimates are biased. Set step = {setting}, or less."
    ]
