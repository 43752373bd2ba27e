"""A metric for thousands of coordinates: a scale for each, and a few directions that are stiffer than those.

    R = diag(scales) (I + U diag(shrinkage − 1) Uᵀ)        with orthonormal axes U

That suits a network, whose curvature is its prior's in all but the directions that the data inform. So the
scales are the prior's SDs, and stay. Whatever change of the force they do not foresee lies in those
directions: a refit takes its principal axes, and lets the dense metric's rule work within them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.moves.metric import DenseMetric

RANK = 64
PAIRS = 192  # the latest, which it keeps


class LowRankMetric(NamedTuple):
    scales: Tensor  # [..., d]
    axes: Tensor  # [..., d, rank]
    shrinkage: Tensor  # [..., rank], at most 1
    displacements: Tensor  # [..., pair, d], and 0 until there are so many
    force_changes: Tensor

    @classmethod
    def first(cls, widths: Tensor) -> "LowRankMetric":
        *batch, size = widths.shape
        rank, none = min(RANK, size // 2), widths.new_zeros(*batch, PAIRS, size)
        axes = torch.eye(size, rank, dtype=widths.dtype, device=widths.device).expand(*batch, -1, -1)
        return cls(widths, axes, torch.ones_like(widths[..., :rank]), none, none)

    def _along_axes(self, stack: Tensor, factors: Tensor) -> Tensor:
        return stack + (stack @ self.axes * (factors - 1)[..., None, :]) @ self.axes.mT

    def _white(self, displacements: Tensor) -> Tensor:
        return self._along_axes(displacements / self.scales[..., None, :], 1 / self.shrinkage)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.scales * self._along_axes(momentum[..., None, :], self.shrinkage)[..., 0, :]

    def white_forces(self, forces: Tensor) -> Tensor:
        return self._along_axes(forces * self.scales[..., None, :], self.shrinkage)

    def white_lengths(self, displacements: Tensor) -> Tensor:
        return self._white(displacements).norm(dim=-1)  # type: ignore[no-any-return]

    def having_seen(
        self, displacements: Tensor, force_changes: Tensor, keep: float, pools: bool
    ) -> "LowRankMetric":
        """Chains never pool, since each has its own order of a network's units."""
        kept = (
            torch.cat([new, keep**0.5 * old], -2)[..., :PAIRS, :]
            for new, old in ((displacements, self.displacements), (force_changes, self.force_changes))
        )
        return LowRankMetric(*self[:3], *kept)

    def refitted(self, pairs: float) -> tuple["LowRankMetric", Tensor]:
        moved, turned = (
            self.displacements / self.scales[..., None, :],
            self.force_changes * self.scales[..., None, :],
        )
        unforeseen, rank = turned + moved, self.shrinkage.shape[-1]
        mixtures = algebra.eigh(unforeseen @ unforeseen.mT)[1][..., -rank:]
        basis = torch.linalg.qr(unforeseen.mT @ mixtures.flip(-1)).Q
        inverse = self._along_axes(basis.mT, 1 / self.shrinkage)
        values, vectors = algebra.eigh(inverse @ inverse.mT)
        basis = basis @ vectors
        dense = DenseMetric.first(values.rsqrt()).having_seen(moved @ basis, turned @ basis, 0.0, False)
        dense, stiffest = dense.refitted(min(pairs, PAIRS))
        values, vectors = algebra.eigh(dense.root @ dense.root.mT)
        return self._replace(axes=basis @ vectors, shrinkage=values.clamp(1e-16, 1).sqrt()), stiffest
