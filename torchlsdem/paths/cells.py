"""The Euler–Maruyama density of the steps in each cell: x' ~ N(x + f h, S Sᵀ h)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.equation import Equation
from torchlsdem.paths.grid import Grid
from torchlsdem.paths.shift import following


@dataclass(frozen=True)
class Cells:
    count: Tensor  # [cell], integers
    step: Tensor  # [cell, 1]
    left: Tensor  # [position + 1, cell, 1]: the steps that remain in the cell, as floats, and 0 past its end

    @classmethod
    def build(cls, grid: Grid, tensor: Callable[[np.ndarray], Tensor]) -> "Cells":
        left = np.maximum(grid.count - np.arange(grid.positions + 1.0)[:, None], 0)
        return cls(tensor(grid.count), tensor(grid.step[:, None]), tensor(left[..., None]))

    def take(self, cells: Tensor) -> "Cells":
        return Cells(self.count[cells], self.step[cells], self.left[:, cells])

    @property
    def positions(self) -> int:
        return len(self.left) - 1

    @cached_property
    def live(self) -> Tensor:
        """[cell, 1]: whether the cell has steps."""
        return self.left[0] > 0

    @cached_property
    def duration(self) -> Tensor:
        """[cell, 1], and one harmless step for an empty cell."""
        return self.left[0].clamp(min=1) * self.step

    @cached_property
    def _shares(self) -> tuple[Tensor, Tensor]:
        share = self.left / self.left[0].clamp(min=1)
        return share, 1 - share

    @cached_property
    def real(self) -> Tensor:
        """[position + 1, cell, 1]: 1 where a step starts, else 0. A product costs far less than a `where`."""
        return self.left.clamp(max=1)

    @cached_property
    def _half_steps(self) -> Tensor:
        return 0.5 * self.step * self.real[:-1]

    @cached_property
    def parabola(self) -> Tensor:
        """[position + 1, cell, 1]: zero at both ends of each cell, with a second derivative of −1."""
        return 0.5 * self.left * (self.left[0] - self.left) * self.step.square()

    def line(self, start: Tensor, end: Tensor) -> Tensor:
        """Straight paths. Exact at both ends, so that known states stay as they were given."""
        return self._shares[0] * start + self._shares[1] * end

    def ends(self, knots: Tensor) -> Tensor:
        """The state at which each cell ends."""
        return torch.where(self.live, following(knots), knots)

    def with_knots(self, path: Tensor, knots: Tensor) -> Tensor:
        """The path with new knots, and the same states between them."""
        return torch.cat([knots, self.real[1:] * path[:, 1:] + (1 - self.real[1:]) * self.ends(knots)], 1)

    def transition(self, equation: Equation, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the root of the covariance one step after x."""
        return x + equation.drift(x) * self.step, equation.root(x) * self.step.sqrt()[..., None]

    def log_step(self, equation: Equation, x: Tensor, after: Tensor) -> Tensor:
        deviation = (after - x) - equation.drift(x) * self.step
        log_density = algebra.normal_log_density(deviation / self.step.sqrt(), equation.root(x))
        return equation.domain.confine(log_density - 0.5 * x.shape[-1] * self.step.log()[:, 0], after)

    def log_density(self, equation: Equation, path: Tensor) -> Tensor:
        """[chain, 1, cell]."""
        steps = self.log_step(equation, path[:, :-1], path[:, 1:])
        return (steps * self.real[:-1, :, 0]).sum(1, keepdim=True)

    def log_girsanov(self, equation: Equation, path: Tensor, root: Tensor) -> Tensor:
        """The part of `log_density` that holds the drift: the sum of fᵀ (S Sᵀ)⁻¹ (x' − x − f h / 2)."""
        x, precision = path[:, :-1], algebra.precision_of(root)
        drift = equation.drift(x)
        miss = (path[:, 1:] - x) - drift * self._half_steps
        if precision.shape[1] > 1:
            return algebra.total(drift * algebra.matvec(precision, miss)).sum(1, keepdim=True)
        # One S for the whole cell comes out of the sum.
        return algebra.total(
            algebra.total(precision * (drift[..., None] * miss[..., None, :]).sum(1, keepdim=True))
        )
