"""Coordinates that straighten the ridge of a rate matrix with one very slow direction.

The data fix the slowest eigenvalue λ far more tightly than the matrix's entries, which therefore lie near a
thin curved sheet. With δ the entries less some centre, and H the Hessian of λ there, a move works on

    p = rate + I δᵀ H δ / 2

in which λ is linear but for third-order terms. Adding a multiple of I leaves δᵀ H δ as it is, so this is a
shear: it is undone by subtracting the same, and its Jacobian is 1.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlsdem.model.space import ParameterSpace
from torchlsdem.paths.target import State
from torchlsdem.transforms.transform import Joint, Transform

SLOWER = 4.0  # by what factor than every other direction, for a shear to be worth having


class SlowDirection(NamedTuple):
    """In plain numbers, with the matrix flattened."""

    positions: list[int]
    centre: list[float]
    hessian: list[list[float]]

    @classmethod
    def at(cls, space: ParameterSpace, theta: Tensor) -> "SlowDirection | None":
        """None unless the dynamics has one matrix, free of bounds, with one slow direction at this θ."""
        q = len(space.problem.factors)
        positions = [
            position
            for position, (parameter, cell) in enumerate(space.cells)
            if parameter.declaration.part == "dynamics"
            and parameter.declaration.shape == (q, q)
            and not (cell.term or parameter.is_log(cell.entry) or np.isfinite([cell.lower, cell.upper]).any())
        ]
        if q == 1 or len(positions) != q * q or len(space.constraints_of(set(positions)).offset):
            return None
        centre = theta[positions].cpu().numpy()
        values, right = np.linalg.eig(centre.reshape(q, q))
        slowest, *others = values.real.argsort()
        if not values[others[0]].real > SLOWER * abs(values[slowest]):
            return None
        # Second-order perturbation: λ gains Σ (l₀ δ r_k) (l_k δ r₀) / (λ₀ − λ_k), for left and right vectors.
        left, gaps = np.linalg.pinv(right), values[slowest] - values[others]
        terms = left[slowest], right[:, others] / gaps, left[others], right[:, slowest]
        half = np.einsum("a,bk,kc,d->abcd", *terms).real.reshape(q * q, q * q)
        return cls(positions, centre.tolist(), (half + half.T).tolist())


class Shear(Transform[None]):
    part = "theta"

    def __init__(self, space: ParameterSpace, slow: SlowDirection) -> None:
        self.index, self.centre = space.tensor(slow.positions), space.tensor(slow.centre)
        eye = np.eye(len(space.problem.factors)).ravel()
        across = np.eye(len(eye)) - np.outer(eye, eye) / eye.sum()  # Rounding must leave nothing along I.
        self.hessian, self.eye = space.tensor(across @ np.array(slow.hessian) @ across), space.tensor(eye)

    def law(self, state: State, joint: Joint | None) -> None:
        return None

    def whiten(self, law: None, state: State) -> Tensor:
        return state.theta.index_add(1, self.index, self._height(state.theta) * self.eye)

    def unwhiten(self, law: None, state: State) -> tuple[Tensor, Tensor]:
        theta = state.theta.index_add(1, self.index, -self._height(state.theta) * self.eye)
        return theta, theta.new_zeros(len(theta))

    def _height(self, theta: Tensor) -> Tensor:
        change = theta.index_select(1, self.index) - self.centre
        return 0.5 * torch.sum(change @ self.hessian * change, 1, keepdim=True)
