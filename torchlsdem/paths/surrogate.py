"""A Gaussian stand-in for the paths given the parameters, and the whitening map that it defines.

Over a cell of n steps and duration T the drift is linearized, f(x) ≈ f̄ + J (x − x̄), and evaluated where
the Euler steps start on average: a share c = (n − 1) / 2n of the way from one knot to the next. So

    x' − x − T [f̄ + J ((1 − c) x + c x' − x̄)]  ~  N(0, T S Sᵀ)

which is exact for a linear drift and one step. With the readings this makes the knots a Gaussian Markov
chain. Bridges fill the cells. The result is a bijection between Gaussian noise and paths, and its weight,
the true density over the surrogate's, corrects every approximation made here.

J is a secant across the reference's spread, not a derivative: it then suits the range that the path
covers, stays finite at a cusp, and asks nothing of the equation but its values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlsdem.model import algebra
from torchlsdem.model.algebra import matmul, matvec
from torchlsdem.model.equation import Equation
from torchlsdem.paths.belief import cut_loose
from torchlsdem.paths.bridge import BentBridge, Bridge, BrownianBridge, plain_bridge
from torchlsdem.paths.lanes import Lanes
from torchlsdem.paths.shift import following, preceding
from torchlsdem.paths.target import Conditional
from torchlsdem.paths.tridiagonal import Tridiagonal


class Reference(NamedTuple):
    """Where the knots tend to be, [chain, 1, knot, q]. Warm-up learns it; it must not follow the chain."""

    mean: Tensor
    spread: Tensor

    @classmethod
    def of(cls, tuning: Mapping[str, Any]) -> "Reference":
        return cls(tuning["mean"], tuning["spread"])


class Noise(NamedTuple):
    knots: Tensor  # [chain, slot, lane, q], zero where a knot is pinned
    cells: Tensor  # the bridge's


@dataclass(frozen=True)
class Surrogate:
    law: Conditional
    lanes: Lanes
    base: Tensor  # the knots are this plus a Gaussian deviation
    pinned: Tensor  # [knot, q]: known, or first in a lane
    chain: Tridiagonal
    bridge: Bridge

    @classmethod
    def build(cls, law: Conditional, reference: Reference, lanes: Lanes, knots: Tensor) -> "Surrogate":
        """Only the pinned ones of `knots` are read.

        A state with no indicator goes wherever the parameters send it, however far from the reference. The
        surrogate is then linearized a second time, about its own mean.
        """
        surrogate, domain = cls._about(law, reference, lanes, knots), law.target.domain
        if not law.target.problem.structure.has_hidden:
            return surrogate
        mean = surrogate.base + lanes.unfold(surrogate.chain.mean())
        mean = torch.where((mean > domain.lower) & (mean < domain.upper), mean, reference.mean)
        return cls._about(law, reference._replace(mean=mean), lanes, knots)

    @classmethod
    def _about(cls, law: Conditional, reference: Reference, lanes: Lanes, knots: Tensor) -> "Surrogate":
        target, cells = law.target, law.target.cells
        pinned = target.known | lanes.held
        base = torch.where(pinned, knots, reference.mean)
        across, share = cells.ends(base) - base, 0.5 - 0.5 / cells.left[0].clamp(min=1)
        equation, middle = law.equation.at_each((cells.count - 1).clamp(min=0) // 2), base + share * across
        drift, slope = linearize(equation, middle, reference.spread)

        bridge = plain_bridge(cells, law.equation, base)
        if target.bent and isinstance(bridge, BrownianBridge):
            bridge = BentBridge(bridge, drift - matvec(slope, middle), slope)

        whiten = algebra.invert_root(equation.root(middle)) * (cells.live * cells.duration.rsqrt())[..., None]
        eye, slope = algebra.identity(base), slope * cells.duration[..., None]
        here = matmul(whiten, eye + (1 - share)[..., None] * slope)
        there = matmul(whiten, eye - share[..., None] * slope)
        miss = matvec(whiten, cells.duration * drift - across)

        precision, score = law.measurement.expand(base)
        mean, root = law.initial
        start = algebra.precision_of(root) * target.first[:, None, None]
        diagonal = precision + start + matmul(here.mT, here) + preceding(matmul(there.mT, there))
        shift = score + matvec(start, mean - base) - matvec(here.mT, miss) + preceding(matvec(there.mT, miss))
        cut = pinned[..., None] | following(pinned[None, None])[..., None, :]
        blocks = (
            cut_loose(diagonal, pinned),
            torch.where(cut, 0, -matmul(here.mT, there)),
            torch.where(pinned, 0, shift),
        )
        chain = Tridiagonal.factor(*map(lanes.fold, blocks))
        return cls(law, lanes, base, pinned, chain, bridge)

    def fresh(self, knots: Tensor, cells: Tensor) -> Noise:
        """Noise from standard normals, [chain, slot, lane, q] and [chain, position − 1, knot, q]."""
        return Noise(knots * ~self.pinned[self.lanes.knot], self.bridge.noise(cells))

    def whiten(self, path: Tensor) -> Noise:
        return Noise(self.chain.whiten(self.lanes.fold(path[:, :1] - self.base)), self.bridge.whiten(path))

    def colour(self, noise: Noise) -> Tensor:
        knots = self.base + self.lanes.unfold(self.chain.colour(noise.knots))
        return self.bridge.fill(knots, self.law.target.cells.ends(knots), noise.cells)

    def log_weight(self, path: Tensor) -> Tensor:
        """[chain, 1, knot]: the density of the knots and readings, with the bridges' weights.

        The whole weight adds half the knots' squared noise and takes off the chain's log determinant.
        A move needs only whichever of those it changes.
        """
        return self.law.log_knots(path[:, :1]) + self.bridge.log_weight(path)


def linearize(equation: Equation, x: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The mean drift and its secant slopes, [..., q, q], over x ± spread in each component."""
    q, domain = x.shape[-1], equation.domain
    if domain.bounded:
        x = domain.clean(x)
        spread = torch.minimum(spread, 0.5 * torch.minimum(x - domain.lower, domain.upper - x))
    offsets = spread * algebra.identity(x)[:, None]  # [chain, q, knot, q]
    above, below = equation.drift(x + offsets), equation.drift(x - offsets)
    slope = ((above - below).movedim(1, -1) / (2 * spread[:, 0, :, None]))[:, None]
    return (above + below) / 2 if q == 1 else (above + below).mean(1, keepdim=True) / 2, slope
