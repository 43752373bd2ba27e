"""A linear equation with slope J, drift f and noise Σ at its start, solved over a time h:

    the mean moves by ∫ e^(Js) ds f,  and gains the covariance ∫ e^(Js) Σ e^(Jᵀs) ds

Both integrals run from 0 to h. A series gives them for a short time, and longer ones follow by doubling.
"""

from typing import NamedTuple

from torch import Tensor

from torchlsdem.engine import algebra
from torchlsdem.engine.algebra import matmul, matvec

TERMS = 5


class Span(NamedTuple):
    shift: Tensor
    growth: Tensor  # e^(Jh) − I. The rounding error of e^(Jh) itself would double with each doubling
    covariance: Tensor

    @classmethod
    def over(cls, slope: Tensor, noise: Tensor, h: Tensor, drift: Tensor) -> "Span":
        """For a short `h`, which is [..., 1, 1]."""
        z, time, covariance = slope * h, algebra.identity(drift), noise
        for term in range(TERMS, 0, -1):
            time = algebra.identity(drift) + (z if term == TERMS else matmul(z, time)) * (1 / (term + 1))
            carried = matmul(z, covariance)
            covariance = noise + (carried + carried.mT) * (1 / (term + 1))
        return cls(matvec(time * h, drift), matmul(z, time), covariance * h)

    def then(self, later: "Span") -> "Span":
        decay = algebra.identity(later.growth) + later.growth
        onward = algebra.unpacked(algebra.packed(matmul(matmul(decay, self.covariance), decay.mT)))
        return Span(
            later.shift + matvec(decay, self.shift),
            later.growth + matmul(decay, self.growth),
            later.covariance + onward,
        )
