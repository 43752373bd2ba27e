"""How large a model's networks are, frozen ones included, which decides what a node costs."""

from typing import NamedTuple

from torchlsdem.model.problem import Problem

WIDE = 1000  # weights, beyond which a node's cost is mostly the networks'


class NetworkSize(NamedTuple):
    weights: int
    units: int  # the outputs of all layers

    @classmethod
    def of(cls, problem: Problem, *parts: str) -> "NetworkSize":
        """Of these parts of the model, or else of all."""
        tensors = [t for name in parts or problem.parts for t in problem.parts[name].parameters()]
        return cls(sum(each.numel() for each in tensors), sum(len(each) for each in tensors if each.ndim > 1))

    @property
    def is_wide(self) -> bool:
        return self.weights > WIDE

    @property
    def cost(self) -> float:
        """Of a node, roughly, as a multiple of one with no network."""
        return 1 + self.weights / WIDE
