"""A Hamiltonian move's metric: a root R, such that R Rᵀ is near the covariance of the law that it samples.

Another kind, as in `low_rank_metric.py`, is a named tuple with the methods of `Metric`. A move takes its kind
from its `TuningGoals`.

The dense one is learned from the trajectories themselves. Each leapfrog step gives a difference in position s
and a difference in gradient g, and for a Gaussian g = −H s. So H solves H (Σ s sᵀ) H = Σ g gᵀ, which has
exactly one positive definite solution. That is the curvature of the conditional law that the move samples,
needs no converged draws, and stays positive where the Hessian does not.
"""

from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchlsdem.engine import algebra


class Metric(Protocol):
    """Its tensors lead with the move's batch shape. Vectors are [..., d], and stacks of them [..., k, d]."""

    @classmethod
    def first(cls, widths: Tensor) -> Self:
        """From guesses at the SDs."""

    def velocity(self, momentum: Tensor) -> Tensor:
        """R times a vector."""

    def white_forces(self, forces: Tensor) -> Tensor:
        """Rᵀ times each of a stack."""

    def white_lengths(self, displacements: Tensor) -> Tensor:
        """The length of R⁻¹ times each of a stack, [..., k]."""

    def whitening(self) -> Tensor:
        """R⁻¹, [..., d, d]."""

    def having_seen(self, displacements: Tensor, force_changes: Tensor, keep: float, pools: bool) -> Self:
        """With these stacks of pairs noted, and so much kept of earlier ones. R is as it was."""

    def refitted(self, pairs: float) -> tuple[Self, Tensor]:
        """With R fitted to about so many noted pairs. Also the largest curvature in the old R's units."""

    def with_block(self, index: Tensor, block: Self) -> Self:
        """With another's R for these coordinates."""


class UnitMetric(NamedTuple):
    """For coordinates that are white already. It learns nothing."""

    @classmethod
    def first(cls, widths: Tensor) -> "UnitMetric":
        return cls()

    def velocity(self, momentum: Tensor) -> Tensor:
        return momentum

    def white_forces(self, forces: Tensor) -> Tensor:
        return forces


class DenseMetric(NamedTuple):
    root: Tensor
    position_squares: Tensor  # Σ s sᵀ
    gradient_squares: Tensor  # Σ g gᵀ

    @classmethod
    def first(cls, widths: Tensor) -> "DenseMetric":
        root = torch.diag_embed(widths)
        return cls(root, torch.zeros_like(root), torch.zeros_like(root))

    def velocity(self, momentum: Tensor) -> Tensor:
        return (self.root @ momentum[..., None])[..., 0]

    def white_forces(self, forces: Tensor) -> Tensor:
        return forces @ self.root

    def white_lengths(self, displacements: Tensor) -> Tensor:
        return torch.linalg.solve_ex(self.root, displacements.mT).result.norm(dim=-2)  # type: ignore[no-any-return]

    def whitening(self) -> Tensor:
        return torch.linalg.inv_ex(self.root).inverse  # type: ignore[no-any-return]

    def having_seen(
        self, displacements: Tensor, force_changes: Tensor, keep: float, pools: bool
    ) -> "DenseMetric":
        pairs = zip(self[1:], (displacements, force_changes), strict=True)
        sums = [keep * old + new.mT @ new for old, new in pairs]
        return DenseMetric(self.root, *(each.mean(0).expand_as(each) if pools else each for each in sums))

    def refitted(self, pairs: float) -> tuple["DenseMetric", Tensor]:
        root, inverse, eye = self.root, self.whitening(), algebra.identity(self.root)

        def shrunk(matrix: Tensor) -> Tensor:  # toward its diagonal, the more so the fewer the pairs
            return matrix + eye * (matrix * (0.3 * len(eye) / pairs) + 1e-12)

        positions = shrunk(inverse @ self.position_squares @ inverse.mT)
        gradients = shrunk(root.mT @ self.gradient_squares @ root)
        lower = torch.linalg.cholesky_ex(positions).L
        values, vectors = algebra.eigh((lower.mT @ gradients @ lower).nan_to_num(1.0, 1.0, 1.0))
        change = lower @ vectors * values.clamp(min=1e-300)[..., None, :] ** -0.25
        # The symmetric root keeps the axes where they were, and no direction widens over tenfold at once.
        values, vectors = algebra.eigh((change @ change.mT).nan_to_num(1.0, 1.0, 1.0))
        values = values.clamp(1e-8, 100)
        root = root @ (vectors * values.sqrt()[..., None, :]) @ vectors.mT
        return self._replace(root=root), 1 / values[..., 0]

    def with_block(self, index: Tensor, block: "DenseMetric") -> "DenseMetric":
        root = self.root.clone()
        root[..., index[:, None], index] = block.root
        return self._replace(root=root)
