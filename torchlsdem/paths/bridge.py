"""Bridges: invertible maps between noise and the states inside a cell, given where it starts and ends.

The regularized Brownian bridge (Lindström 2012), with n steps of length h left and Σ = S Sᵀ, is

    gain = 1 / (n + α (n − 1)²)
    mean = x + h f + gain (end − x − n h f)        covariance = h Σ (1 − gain)

α = 0 is the bridge of Durham and Gallant (2002), and α → ∞ is a blind Euler step. If the end is known only
up to a covariance R, the gain is the matrix h Σ (h Σ (n + α (n − 1)²) + R)⁻¹.

A bridge's log weight is the log of the cell's Euler density over the bridge's own density.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.equation import Equation
from torchlsdem.paths.cells import Cells

STEEPEST = 0.7  # the most of slope × step that a bent bridge allows for


def bridge_step(
    equation: Equation,
    x: Tensor,
    end: Tensor,
    left: Tensor | float,
    step: Tensor,
    alpha: Tensor | float,
    slack: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The mean and the root of the covariance of the next state. `left` is at least 2; `slack` is R."""
    ignores_drift = slack is None and isinstance(alpha, float) and alpha == 0
    blind = torch.zeros_like(step) if ignores_drift else equation.drift(x) * step
    miss, reach = end - x - left * blind, left + alpha * (left - 1) ** 2 + torch.zeros_like(step)
    if slack is None:
        return x + blind + miss / reach, equation.root(x) * (step * (1 - 1 / reach)).sqrt()[..., None]
    spread = algebra.square(equation.root(x)) * step[..., None]
    gain = algebra.matmul(spread, algebra.invert(spread * reach[..., None] + slack))
    return x + blind + algebra.matvec(gain, miss), algebra.cholesky(spread - algebra.matmul(gain, spread))


class Bridge(Protocol):
    """Its noise is Gaussian and free of the parameters, so that a move can mix it or hold it fixed."""

    def noise(self, normal: Tensor) -> Tensor:
        """From standard normals, [chain, position − 1, cell, q]."""

    def fill(self, start: Tensor, end: Tensor, noise: Tensor) -> Tensor: ...

    def whiten(self, path: Tensor) -> Tensor: ...

    def log_weight(self, path: Tensor) -> Tensor:
        """[chain, 1, cell]."""


@dataclass(frozen=True)
class RegularizedBridge:
    cells: Cells
    equation: Equation
    alpha: Tensor | float = 0.0
    aim: tuple[Tensor, Tensor] | None = None  # the mean and covariance of an end that is not yet drawn

    def _step(self, at: slice, x: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        aim, slack = self.aim or (end, None)
        left = self.cells.left[at].clamp(min=2)
        return bridge_step(self.equation.at(at), x, aim, left, self.cells.step, self.alpha, slack)

    def _inner_steps(self, path: Tensor) -> tuple[Tensor, Tensor]:
        """Given the path, every position's law can be had at once."""
        mean, root = self._step(slice(self.cells.positions - 1), path[:, :-2], path[:, -1:])
        return path[:, 1:-1] - mean, root

    def noise(self, normal: Tensor) -> Tensor:
        return normal

    def fill(self, start: Tensor, end: Tensor, noise: Tensor) -> Tensor:
        states = [start]
        for j in range(self.cells.positions - 1):
            mean, root = self._step(slice(j, j + 1), states[-1], end)
            drawn = mean + algebra.matvec(root, noise[:, j : j + 1])
            states.append(torch.where(self.cells.left[j] > 1, drawn, end))
        return torch.cat([*states, end], 1)

    def whiten(self, path: Tensor) -> Tensor:
        if self.cells.positions == 1:
            return path[:, :0]
        deviation, root = self._inner_steps(path)
        return torch.where(self.cells.left[:-2] > 1, algebra.matvec(algebra.invert_root(root), deviation), 0)

    def log_proposal(self, path: Tensor) -> Tensor:
        if self.cells.positions == 1:
            return torch.zeros_like(path[:, :1, :, 0])
        steps = algebra.normal_log_density(*self._inner_steps(path))
        return (steps * self.cells.real[1:-1, :, 0]).sum(1, keepdim=True)

    def log_weight(self, path: Tensor) -> Tensor:
        return self.cells.log_density(self.equation, path) - self.log_proposal(path)


@dataclass(frozen=True)
class BrownianBridge:
    """The case α = 0 with one S for the whole cell, in closed form: a straight line plus S times noise.

    Its weight is the density of the cell's increment without drift, times Girsanov's factor.
    """

    cells: Cells
    equation: Equation
    root: Tensor

    def noise(self, normal: Tensor) -> Tensor:
        """A standard bridge is (steps left) times a sum of independent terms, which is a matrix product."""
        left = self.cells.left
        terms = normal * (left[:-2] * left[1:-1]).clamp(min=1).rsqrt()
        running = torch.ones(len(left), len(left) - 2, dtype=left.dtype, device=left.device).tril(-1)
        return (running @ terms.flatten(2)).unflatten(2, normal.shape[2:]) * (left * self.cells.step.sqrt())

    def fill(self, start: Tensor, end: Tensor, noise: Tensor) -> Tensor:
        return self.cells.line(start, end) + algebra.matvec(self.root, noise)

    def whiten(self, path: Tensor) -> Tensor:
        return algebra.matvec(
            algebra.invert_root(self.root), path - self.cells.line(path[:, :1], path[:, -1:])
        )

    def log_weight(self, path: Tensor) -> Tensor:
        cells, domain = self.cells, self.equation.domain
        girsanov = cells.log_girsanov(self.equation, path, self.root)
        if domain.bounded:
            girsanov = domain.confine(girsanov, path).amin(1, keepdim=True)
        across = (path[:, -1:] - path[:, :1]) * cells.duration.rsqrt()
        free = (
            algebra.normal_log_density(across, self.root) - 0.5 * path.shape[-1] * cells.duration.log()[:, 0]
        )
        return girsanov + free * cells.live[:, 0]


@dataclass(frozen=True)
class BentBridge:
    """A Brownian bridge with the two first-order effects of a linear drift, f(x) = f̄ + J x, in each state.

    Its mean sags as a parabola whose second derivative is J f, and its variance is 1 − J h times Brownian
    motion's. Without them the states inside a cell would know the rate, and hold it back.
    """

    plain: BrownianBridge
    offset: Tensor  # f̄, [chain, 1, cell, q]
    slope: Tensor  # J, [chain, 1, cell, q, q]

    @cached_property
    def _own_slope(self) -> Tensor:
        limit = STEEPEST / self.plain.cells.step
        return self.slope.diagonal(dim1=-2, dim2=-1).clamp(-limit, limit)

    @cached_property
    def _log_stretch(self) -> Tensor:
        return -0.5 * self._own_slope * self.plain.cells.step

    def _sag(self, start: Tensor, end: Tensor) -> Tensor:
        """The denominator stops a steep drift's parabola from going far past the equilibrium."""
        drift, slope = self.offset + algebra.matvec(self.slope, 0.5 * (start + end)), self._own_slope
        return -slope * drift / (1 + 5 / 48 * (slope * self.plain.cells.duration).square())

    def noise(self, normal: Tensor) -> Tensor:
        return self.plain.noise(normal)

    def fill(self, start: Tensor, end: Tensor, noise: Tensor) -> Tensor:
        cells, root = self.plain.cells, self._log_stretch.exp()[..., None] * self.plain.root
        return cells.line(start, end) + cells.parabola * self._sag(start, end) + algebra.matvec(root, noise)

    def whiten(self, path: Tensor) -> Tensor:
        cells, start, end = self.plain.cells, path[:, :1], path[:, -1:]
        inverse = algebra.invert_root(self.plain.root) * (-self._log_stretch).exp()[..., None, :]
        return algebra.matvec(inverse, path - cells.line(start, end) - cells.parabola * self._sag(start, end))

    def log_weight(self, path: Tensor) -> Tensor:
        """The plain weight, times the plain bridge's density over this one's."""
        cells, start, end = self.plain.cells, path[:, :1], path[:, -1:]
        inverse = algebra.invert_root(self.plain.root) * cells.step.rsqrt()[..., None]
        plain = path.diff(dim=1) - cells.real[:-1] * ((end - start) * (cells.step / cells.duration))
        bent = (plain - cells.parabola.diff(dim=0) * self._sag(start, end)) * (-self._log_stretch).exp()
        energy = algebra.matvec(inverse, bent).square() - algebra.matvec(inverse, plain).square()
        gain = 0.5 * energy.sum(1, keepdim=True) + (cells.left[0] - 1).clamp(min=0) * self._log_stretch
        return self.plain.log_weight(path) + algebra.total(gain)


def plain_bridge(cells: Cells, equation: Equation, like: Tensor) -> Bridge:
    """The bridge with α = 0. S is the same along a cell if it ignores an axis of positions."""
    root = equation.root(like[:, :1].expand(-1, max(cells.positions, 2), -1, -1))
    return BrownianBridge(cells, equation, root) if root.shape[1] == 1 else RegularizedBridge(cells, equation)
