"""The moves of one iteration, ready to run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.move import Approximation, Move, Reports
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

    @cached_property
    def whole(self) -> Callable[..., tuple[State, dict[str, Reports]]]:
        """All moves in their order, called as one is, but with a tuple of the tunings of `moves`."""
        return self.target.as_one(partial(_in_order, self.moves, self.calls, self.order))

    def of_kind(self, kind: type[Kind], test: Callable[[Kind], Any] = lambda _: True) -> dict[str, Kind]:
        return {name: move for name, move in self.moves.items() if isinstance(move, kind) and test(move)}


def _in_order(
    moves: Mapping[str, Move],
    calls: Mapping[str, Callable[..., tuple[State, Reports]]],
    order: tuple[str, ...],
    state: State,
    tunings: tuple[Any, ...],
    approximation: Approximation,
    rng: Randomness,
) -> tuple[State, dict[str, Reports]]:
    by_name, reports = dict(zip(moves, tunings, strict=True)), {}
    for name in order:
        state, reports[name] = calls[name](state, by_name[name], approximation, rng)
    return state, {name: moves[name].brief(report) for name, report in reports.items()}
