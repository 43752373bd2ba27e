"""How long the steps are against the drift: |J| h, where |J| is the spectral radius of its slope."""

import numpy as np

from torchlsdem.engine import algebra
from torchlsdem.paths.lanes import Placement
from torchlsdem.paths.schemes import NARROWEST_SECANT, Linearized
from torchlsdem.paths.target import Lanes, State, Target

SAMPLED = 4096  # steps, evenly spread
UNSTABLE = 0.75  # for Euler's scheme: at 1 a step overshoots, and at 2 it diverges


def stiffness(target: Target, state: State) -> np.ndarray:
    """[chain, step], for a sample of the steps."""
    steps = np.flatnonzero(~target.grid.first)
    steps = steps[np.linspace(0, len(steps) - 1, min(len(steps), SAMPLED)).astype(int)]
    if not len(steps):
        return np.zeros((len(state.theta), 1))
    lanes = Lanes(target, Placement.of_runs(steps, np.ones_like(steps), lanes=len(steps)))
    node = target.node_model.at(lanes.given(state))
    x = lanes.take(state.path)[:, :1]
    h = lanes.data.length[..., None]
    spread = node.equation.covariance(x) * h / 2 + algebra.diagonal_matrix(
        (NARROWEST_SECANT * target.domain.spread) ** 2
    )
    slope = node.scheme.drift_over(node.equation, x, spread)[1] * h
    return np.asarray(np.abs(np.linalg.eigvals(slope.nan_to_num(0, 0, 0)[:, 0].cpu().numpy())).max(-1))


def step_advice(target: Target, state: State) -> list[str]:
    """Says so if the step is too long to be stable where the paths go."""
    scheme, panel, longest = target.node_model.scheme, target.problem.panel, float(target.grid.length.max())
    limit = UNSTABLE
    if isinstance(scheme, Linearized):  # Only its series, which one state does not need, can be unstable.
        limit = 2.0**scheme.doublings if len(target.problem.factors) > 1 else np.inf
    worst = float(np.median(np.quantile(stiffness(target, state), 0.99, axis=1)))
    if worst < limit:
        return []
    amount = float(f"{limit / 3 * longest / worst * (panel.time_unit or 1):.2g}")
    setting = f"{amount:g}" if panel.time_unit is None else f'"{amount:g}s"'
    return [
        f"The step, {panel.duration_text(longest)} at resolution {target.grid.resolution}, is too long to be "
        f"stable: where the drift is steep, it is {worst:.2g} times the time that the state takes to relax. "
        f"The estimates are biased. Set step = {setting}, or less."
    ]
