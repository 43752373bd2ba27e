"""A loop along the rows of a lane, as a back end is given it: what it reads, carries and writes."""

from dataclasses import dataclass, field

import numpy as np

from torchlsdem.engine.compiler.graph import Phase, Scalar, ancestors


@dataclass(frozen=True)
class Operand:
    """A tensor that the loop reads or writes, with a node's entries in `scalars`, or else in one array."""

    scalars: np.ndarray
    phase: Phase  # when it is read, or written
    is_written: bool = False
    wide: bool = True

    @property
    def is_shared(self) -> bool:
        """Whether all of a chain's lanes read the same entries."""
        return not (self.wide or self.is_written)

    @property
    def is_array(self) -> bool:
        return self.scalars.shape == (1,) and bool(self.scalars[0].size)


@dataclass(frozen=True)
class Carried:
    """A value that passes from one row to the next."""

    current: Scalar
    first: Scalar
    following: Scalar
    last: Scalar | None = None  # the unknown that stands for it after the loop


@dataclass
class Loop:
    operands: list[Operand] = field(default_factory=list)
    carried: list[Carried] = field(default_factory=list)

    @property
    def has_arrays(self) -> bool:
        return any(node.size and node.wide for node in ancestors(self.results()))

    def results(self) -> list[Scalar]:
        written = [
            scalar for operand in self.operands if operand.is_written for scalar in operand.scalars.flat
        ]
        return written + [scalar for c in self.carried for scalar in (c.current, c.first, c.following)]
