"""Draws kept from one resolution, to be proposed at the next.

A chain only ever takes its own draws. Pools copy their Monte Carlo error into the next resolution, and a
shared pool would give all chains the same error, where R-hat could not see it.
"""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlsdem.paths.target import State, Target


@dataclass
class Pool:
    capacity: int = 0
    every: int = 1
    states: list[State] = field(default_factory=list)  # with unpadded paths
    taken: list[Tensor] = field(default_factory=list)  # [chain]: how often each was accepted

    @classmethod
    def sized(cls, target: Target, state: State, draws: int, gibibytes: float) -> "Pool":
        size = sum(tensor.nbytes for tensor in state._replace(path=target.to_nodes(state.path)))
        capacity = max(1, int(gibibytes * 2**30 / max(target.shard.poll(size))))
        return cls(capacity, max(1, -(-draws // capacity)))

    def offer(self, target: Target, state: State, draw: int) -> None:
        if self.capacity and draw % self.every == 0:
            self.states.append(state._replace(path=target.to_nodes(state.path)))
            self.taken.append(torch.zeros_like(state.theta[:, 0], dtype=torch.int64))
            if len(self.states) > self.capacity:  # The run went on for longer than was planned.
                self.states, self.taken, self.every = self.states[::2], self.taken[::2], 2 * self.every

    def notes(self) -> dict[str, Any]:
        taken = torch.stack(self.taken)
        repeats = int((taken - 1).clamp(min=0).sum())
        return {"pool_size": len(taken), "pool_accepted": int(taken.sum()), "pool_repeats": repeats}
