"""Gaussian Markov chains in logarithmic depth, by odd–even reduction.

The log density is −x·P·x / 2 + shift·x with P block tridiagonal. Given the even states, the odd ones are
independent, and integrating them out leaves a chain of half the length. Repeating this gives a Cholesky
factor of P in a permuted order, and so an invertible map between standard normal noise and x.

Tensors are [chain, slot, lane, ...]. Lanes are independent chains whose length is a power of two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.model.algebra import cholesky, invert_root, log_det, matmul, matvec
from torchlsdem.paths.shift import following, preceding


class Level(NamedTuple):
    """Odd states given their neighbours: rootᵀ x = noise + centre − before x_before − after x_after."""

    root: Tensor
    inverse: Tensor
    centre: Tensor
    before: Tensor
    after: Tensor

    def pull(self, even: Tensor) -> Tensor:
        return self.centre - matvec(self.before, even) - matvec(self.after, following(even, 1))


@dataclass(frozen=True)
class Tridiagonal:
    """The first slot of every lane is held at zero, with zero noise."""

    levels: list[Level]

    @classmethod
    def factor(cls, diagonal: Tensor, link: Tensor, shift: Tensor) -> "Tridiagonal":
        """`link` is the block of P between a slot and the next, and is zero in the last slot."""
        levels = []
        while diagonal.shape[1] > 1:
            (diagonal, odd), (link, odd_link), (shift, odd_shift) = map(_split, (diagonal, link, shift))
            root = cholesky(odd)
            inverse = invert_root(root)
            centre, before, after = (
                matvec(inverse, odd_shift),
                matmul(inverse, link.mT),
                matmul(inverse, odd_link),
            )
            levels.append(Level(root, inverse, centre, before, after))
            diagonal = diagonal - matmul(before.mT, before) - preceding(matmul(after.mT, after), 1)
            shift = shift - matvec(before.mT, centre) - preceding(matvec(after.mT, centre), 1)
            link = -matmul(before.mT, after)
        return cls(levels)

    def colour(self, noise: Tensor) -> Tensor:
        odd_noises = []
        for _ in self.levels:
            noise, odd = _split(noise)
            odd_noises.append(odd)
        x = torch.zeros_like(noise)
        for level, odd in zip(reversed(self.levels), reversed(odd_noises), strict=True):
            x = _merge(x, matvec(level.inverse.mT, odd + level.pull(x)))
        return x

    def mean(self) -> Tensor:
        first = self.levels[0].centre
        return self.colour(first.new_zeros(len(first), 2 * first.shape[1], *first.shape[2:]))

    def whiten(self, x: Tensor) -> Tensor:
        parts = []
        for level in self.levels:
            x, odd = _split(x)
            parts.append(matvec(level.root.mT, odd) - level.pull(x))
        return _weave(parts)

    def log_dets(self) -> Tensor:
        """[chain, slot, lane]: each slot's share of log |∂ noise / ∂ x|."""
        return _weave([log_det(level.root) for level in self.levels])

    def log_det(self) -> Tensor:
        """[chain], in float64."""
        return torch.stack(
            [log_det(level.root).sum((1, 2), dtype=torch.float64) for level in self.levels]
        ).sum(0)


def _split(tensor: Tensor) -> tuple[Tensor, ...]:
    """The even slots and the odd ones."""
    chains, slots, *rest = tensor.shape
    return tuple(
        half.view(chains, -1, *rest) for half in tensor.reshape(chains * slots // 2, 2, -1).unbind(1)
    )


def _merge(even: Tensor, odd: Tensor) -> Tensor:
    chains, slots, *rest = odd.shape
    halves = [half.expand(odd.shape).reshape(chains * slots, -1) for half in (even, odd)]
    return torch.stack(halves, 1).view(chains, -1, *rest)


def _weave(parts: list[Tensor]) -> Tensor:
    whole = torch.zeros_like(parts[-1])
    for odd in reversed(parts):
        whole = _merge(whole, odd)
    return whole
