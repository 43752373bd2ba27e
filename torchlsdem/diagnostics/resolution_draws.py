"""What a run has gathered at one resolution."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlsdem.diagnostics import convergence, solutions


@dataclass
class ResolutionDraws:
    labels: pd.DataFrame
    resolution: int
    steps: int
    warmup: int
    iteration: int = 0  # iterations done, warm-up included
    warmup_seconds: float = 0.0
    sampling_seconds: float = 0.0
    accepted: dict[str, float] = field(default_factory=dict)  # by move, summed over kept iterations
    attempts: dict[str, int] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    stiffness: float = 0.0  # the mean of |J| h when it was last looked at, if the drift is not linear
    # When they were last looked at, the random effects that had not converged: id, effect and R-hat.
    unsettled: list[tuple[str, int, float]] = field(default_factory=list)
    # The parameters of a drift to which a network is added. Only the sum has to converge.
    confounded: list[str] = field(default_factory=list)
    superchains: int = 0  # if many chains began in so many groups
    _chunks: list[np.ndarray] = field(default_factory=list)
    _statistics: pd.DataFrame | None = None

    @property
    def warming(self) -> bool:
        return self.iteration < self.warmup

    @property
    def kept(self) -> int:
        """Draws a chain so far."""
        return max(self.iteration - self.warmup, 0)

    @property
    def draws(self) -> np.ndarray:
        """[chain, draw, label]. There must be at least one draw."""
        if len(self._chunks) > 1:
            self._chunks = [np.concatenate(self._chunks, axis=1)]
        return self._chunks[0]

    def add(self, draws: np.ndarray, acceptance: dict[str, list[float]]) -> None:
        """Count a batch of iterations, which lies wholly inside warm-up or wholly after it."""
        if not self.warming:
            self._chunks.append(draws)
            self._statistics = None
            for move, rates in acceptance.items():
                self.attempts[move] = self.attempts.get(move, 0) + len(rates)
                # One by one, so that rounding does not depend on where batches end.
                for rate in rates:
                    self.accepted[move] = self.accepted.get(move, 0.0) + rate
        self.iteration += draws.shape[1]

    def statistics(self) -> pd.DataFrame:
        if self._statistics is None:
            self._statistics = convergence.statistics(self.labels, self.draws, self.superchains)
        return self._statistics

    def judged(self) -> pd.DataFrame:
        """The rows of `statistics` that decide the run."""
        table = self.statistics()
        return table[~table["parameter"].isin(self.confounded)].reset_index(drop=True)

    @property
    def judged_draws(self) -> np.ndarray:
        """[chain, draw, row of `judged`]."""
        is_confounded = self.labels["parameter"].isin(self.confounded).to_numpy()
        return self.draws[..., convergence.is_judged(self.labels) & ~is_confounded]

    @property
    def converged(self) -> bool:
        return convergence.unconverged(self.judged()).empty and not self.unsettled and not self.strays()

    def strays(self) -> int:
        """How many chains lie apart from the rest. Unlike the usual R-hat, the nested one can miss a few."""
        if not self.superchains or self.kept < 2:
            return 0
        return len(self.draws) - len(solutions.solutions_of_many(self.judged_draws)[0])

    def solutions(self) -> list[np.ndarray]:
        """The chains of each. Few draws count as one."""
        if self.kept < solutions.FEWEST:
            return [np.arange(len(self.draws))]
        return (solutions.solutions_of_many if self.superchains else solutions.solutions)(self.judged_draws)

    def describe(self) -> dict[str, Any]:
        """This resolution's entry in run.json."""
        return {
            **self.notes,
            "resolution": self.resolution,
            "steps": self.steps,
            "stiffness": self.stiffness,
            "warmup": self.warmup,
            "draws": self.kept,
            "superchains": self.superchains,
            "warmup_seconds": self.warmup_seconds,
            "sampling_seconds": self.sampling_seconds,
            "acceptance": {move: total / self.attempts[move] for move, total in self.accepted.items()},
        }

    def state_dict(self) -> dict[str, Any]:
        plain = [item.name for item in fields(self) if item.name != "labels" and item.name[0] != "_"]
        draws = [torch.from_numpy(self.draws)] if self.kept else []
        return {name: getattr(self, name) for name in plain} | {"draws": draws}

    @classmethod
    def restore(cls, labels: pd.DataFrame, state: dict[str, Any]) -> "ResolutionDraws":
        plain = {name: value for name, value in state.items() if name != "draws"}
        return cls(labels, **plain, _chunks=[chunk.numpy() for chunk in state["draws"]])
