"""Quick pictures of a run under way, for TensorBoard. Paths are [chain, node, q], on the model's scale."""

import io
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.paths.target import Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 80
CURVE, ARROWS, DOTS = 101, 15, 1500
MOST_STATES = 4


class Image(NamedTuple):
    png: bytes
    height: int
    width: int


@torch.no_grad()
def drift_picture(target: Target, theta: Tensor, paths: Tensor) -> Image:
    """Each chain's curve for one state, and else the first chain's field over the first two."""
    problem, evaluator = target.problem, target.evaluator
    nodes = paths[0, np.unique(np.linspace(0, paths.shape[1] - 1, DOTS).astype(int))].cpu().numpy()
    (low, middle, high), q = np.quantile(nodes, [0.005, 0.5, 0.995], axis=0), nodes.shape[1]
    ticks = np.linspace(low, high, CURVE if q == 1 else ARROWS).T[:2]
    states = np.tile(middle, (len(ticks[0]) ** len(ticks), 1))
    states[:, :2] = np.stack(np.meshgrid(*ticks), -1).reshape(len(states), -1)
    equation = evaluator(theta).equation(evaluator.design_points(["dynamics"], problem.rows[:1]))
    x = evaluator.tensor(states).expand(len(theta), 1, -1, -1)
    drift = np.nan_to_num(equation.at_each("drift", x)[:, 0].cpu().numpy(), posinf=0, neginf=0)
    axis = (figure := _figure(6, 4.5)).subplots()
    if q == 1:
        axis.axhline(0, color="grey", linewidth=0.6)
        axis.plot(states[:, 0], drift[..., 0].T)
    else:
        axis.plot(*nodes.T[:2], ".", color="lightgrey", markersize=2, zorder=0)
        axis.quiver(*states.T[:2], *(drift[0].T[:2] + 1e-30), angles="xy", color="C0")
    names = [*problem.factors, "drift"]
    axis.set_xlabel(names[0], parse_math=False)
    axis.set_ylabel(names[1], parse_math=False)
    return _image(figure)


def paths_picture(target: Target, paths: Tensor, subjects: np.ndarray) -> Image:
    """The first chain's paths, over what each row's readings roughly say of the states."""
    problem, grid = target.problem, target.grid
    axes = (figure := _figure(8, 0.6 + 1.7 * len(subjects))).subplots(len(subjects), squeeze=False)[:, 0]
    for axis, subject in zip(axes, subjects, strict=True):
        nodes, rows = (
            np.flatnonzero(grid.subject == subject),
            np.flatnonzero(problem.panel.subject == subject),
        )
        path, rough = paths[0, nodes].cpu().numpy(), problem.rough_states(rows)
        for k in range(min(len(problem.factors), MOST_STATES)):
            axis.plot(problem.panel.time[rows], rough[:, k], ".", color=f"C{k}", markersize=3, alpha=0.5)
            axis.plot(grid.time[nodes], path[:, k], color=f"C{k}", linewidth=1)
        axis.set_ylabel(str(problem.panel.ids[subject])[:16], parse_math=False)
    return _image(figure)


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # A fit with no report need not wait for matplotlib.

    return Figure((width, height), DPI)


def _image(figure: "Figure") -> Image:
    figure.savefig(png := io.BytesIO(), format="png", dpi=DPI)
    width, height = (figure.get_size_inches() * DPI).round().astype(int).tolist()
    return Image(png.getvalue(), height, width)
