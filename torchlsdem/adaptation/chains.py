"""All that warm-up changes, as one immutable value, and the moment at which a stage is given it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Size, Tensor

from torchlsdem.engine.randomness import Randomness
from torchlsdem.engine.trees import leaves
from torchlsdem.moves.move import Approximation, Progress, Reports
from torchlsdem.moves.sweep import Sweep
from torchlsdem.paths.schemes import Scheme
from torchlsdem.paths.target import State
from torchlsdem.transforms.shear import SlowDirection

WINDOW = 45  # iterations: enough to judge how chains mix, and for two from one state to part


def last_decision(length: int) -> int:
    """The iteration of a warm-up after which no chain restarts and no move is added, so that both settle."""
    return min(3 * length // 4, length - WINDOW)


class Findings(NamedTuple):
    """What warm-up has seen that changes the sweep of the default method."""

    short_blocks: bool = False  # the surrogate is too poor to propose whole subjects from
    # Where the whitened paths hold the drift back: how often it and the paths move, each given the other.
    drift_rounds: int = 0
    # Whether proposals keep the true steps. A nonlinear equation with short blocks or drift rounds needs it.
    guided: bool = False
    searching: bool = False  # whether chains may be at different solutions, and so must tune apart
    holds_level_sds: bool = False  # as the search does at first
    slow_direction: SlowDirection | None = None  # of the rates, if the search has ended at one
    table: int | None = None  # which of the scheme's tables of steps gives forces and proposals
    slow_first_states: bool = False  # whether their law mixes slowly, for want of subjects
    low_rank: bool = False  # whether many weights get such a metric. An older run's is dense

    @classmethod
    def first(cls, scheme: Scheme) -> "Findings":
        """Small faults in the readings' stand-ins add up along a subject, and then θ waits for its path."""
        is_normal = all(group.is_normal or group.is_mixture for group in scheme.problem.families)
        is_normal = is_normal and scheme.problem.measurement is None
        return cls(
            short_blocks=not is_normal,
            table=0 if scheme.tables else None,
            low_rank=bool(scheme.problem.weights),
        )


class History(NamedTuple):
    """Sums over the latest iterations, [chain, coordinate]: of θ, its square, and its squared jump."""

    seen: int = 0
    last: Tensor | None = None
    sums: Tensor | float = 0.0
    squares: Tensor | float = 0.0
    jumps: Tensor | float = 0.0

    def after(self, theta: Tensor) -> "History":
        if self.last is None:
            return History(last=theta)
        jump = theta - self.last
        if not isinstance(self.squares, Tensor) or not isinstance(self.jumps, Tensor):
            return History(1, theta, theta, theta.square(), jump.square())
        squares, jumps = self.squares.addcmul(theta, theta), self.jumps.addcmul(jump, jump)
        return History(self.seen + 1, theta, self.sums + theta, squares, jumps)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Each chain's mean and SD."""
        assert isinstance(self.sums, Tensor) and isinstance(self.squares, Tensor)
        mean = self.sums / self.seen
        return mean, (self.squares / self.seen - mean.square()).clamp(min=0).sqrt()


class Outweighed(NamedTuple):
    """A solution that the search took a chain from."""

    centre: list[float]  # θ
    log_odds: float  # against it


class Chains(NamedTuple):
    """Nothing in it is ever changed in place, so an earlier value can always be gone back to."""

    state: State
    approximation: Approximation
    findings: Findings = Findings()
    tunings: Mapping[str, Any] = {}  # by move
    reports: Mapping[str, Reports] = {}  # each move's last
    updates: Mapping[str, int] = {}  # how often each tuning, and each part of the approximation, has learned
    history: History = History()
    stalled: Tensor | int = 0  # [chain]: the count toward a restart
    outweighed: tuple[Outweighed, ...] = ()

    def moved(self, sweep: Sweep, name: str, rng: Randomness) -> "Chains":
        state, report = sweep.calls[name](self.state, self.tunings[name], self.approximation, rng)
        return self._replace(state=state, reports={**self.reports, name: report})

    def swept(self, sweep: Sweep, rng: Randomness) -> "Chains":
        tunings = tuple(self.tunings[name] for name in sweep.moves)
        state, reports = sweep.whole(self.state, tunings, self.approximation, rng)
        return self._replace(state=state, reports=reports)

    def ready_for(self, sweep: Sweep) -> "Chains":
        """The chains with a first tuning for each move that has none, or that has changed its size."""
        first = {name: move.start(self.state) for name, move in sweep.moves.items()}
        fresh = {name: new for name, new in first.items() if _shapes(new) != _shapes(self.tunings.get(name))}
        updates = {name: count for name, count in self.updates.items() if name not in fresh}
        return self._replace(tunings=first | dict(self.tunings) | fresh, updates=updates)

    def counting(self, name: str, moment: "Moment") -> tuple["Chains", Progress]:
        """The chains with one more update counted under that name, and how far it has come."""
        count = self.updates.get(name, 0) + 1
        return self._replace(updates={**self.updates, name: count}), Progress(count, moment.share)


def _shapes(tuning: Any) -> list[Size]:
    return [tensor.shape for tensor in leaves(tuning)]


class Moment(NamedTuple):
    """An iteration of warm-up, and the means to act in it."""

    done: int  # iterations, this one included
    length: int  # of the warm-up
    sweep_for: Callable[[Findings], Sweep]
    rng: Randomness
    is_stopped: Callable[[], bool] = lambda: False  # A long stage asks, and raises `Interrupted`.

    @property
    def share(self) -> float:
        """The share of warm-up that is done after this iteration."""
        return self.done / self.length

    def with_findings(self, chains: Chains, findings: Findings) -> Chains:
        """The chains with these findings, and ready for the sweep that follows from them."""
        return chains._replace(findings=findings).ready_for(self.sweep_for(findings))


class Interrupted(BaseException):
    """The iteration was given up, and nothing of it is to be kept."""
