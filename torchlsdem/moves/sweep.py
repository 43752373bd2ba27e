"""The moves of one iteration, ready to run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from torchlsdem.moves.move import Move, Reports
from torchlsdem.paths.target import State, Target

Kind = TypeVar("Kind", bound=Move)


@dataclass(frozen=True)
class Sweep:
    """A move's name is its label in saved runs, and the key of its tuning."""

    target: Target
    moves: Mapping[str, Move]
    order: tuple[str, ...]  # in which a move may come more than once
    calls: Mapping[str, Callable[..., tuple[State, Reports]]]  # each move, or a replay of it
    drift: frozenset[int]  # the coordinates of θ that enter the drift alone, and have no random effect
    moves_theta: bool = True

    def of_kind(self, kind: type[Kind], test: Callable[[Kind], Any] = lambda _: True) -> dict[str, Kind]:
        return {name: move for name, move in self.moves.items() if isinstance(move, kind) and test(move)}
