"""Recorders keep what a draw does not hold. What is large is summed or thinned, so that it stays bounded.

To add one, subclass `Recorder` and list it in `recorders.recorders_for`. Its arrays at the finest resolution
are saved with the run, and a fit offers them as `fit.records[name]`.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlsdem.sampling.sampler import Sampler


class Recorder(ABC):
    """A new one is made for each resolution. It must not use the sampler's random generators."""

    name: ClassVar[str]

    @abstractmethod
    def record(self, sampler: Sampler, draw: int) -> None:
        """Called after each kept draw, counted from 0. Should not read from the device."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """The result, as numeric arrays."""

    @abstractmethod
    def merge(self, parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The result for all subjects, from the `arrays` of several ranks, in the order of their subjects."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, for the checkpoint."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict`, whose tensors come back on the CPU."""


class ThinnedRecorder(Recorder):
    """Keeps evenly spaced values of `measure`. Whenever they pass the limits, every other one is dropped."""

    most_draws = 500  # a chain
    fewest_draws = 16  # room for so many is granted whatever they weigh
    most_bytes = 64 * 2**20

    def __init__(self) -> None:
        self._stride = 1
        self._values: list[Tensor] = []

    @abstractmethod
    def measure(self, sampler: Sampler) -> Tensor:
        """The quantity to keep, [chain, ...]."""

    def record(self, sampler: Sampler, draw: int) -> None:
        if draw % self._stride:
            return
        value = self.measure(sampler).detach().clone()
        if self._values and self._values[0].device != value.device:
            self._values = [earlier.to(value.device) for earlier in self._values]
        self._values.append(value)
        room = min(max(self.most_bytes // max(value.nbytes, 1), self.fewest_draws), self.most_draws)
        if len(self._values) > room:
            self._values, self._stride = self._values[::2], 2 * self._stride

    def arrays(self) -> dict[str, np.ndarray]:
        """`values` is [chain, kept draw, ...], and `draw` gives each one's place among the fit's draws."""
        values = torch.stack(self._values, dim=1).cpu().numpy()
        return {"values": values, "draw": self._stride * np.arange(len(self._values))}

    def merge(self, parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        # A rank with more subjects may have thinned further. The others have all the draws that it kept.
        draws = min((part["draw"] for part in parts), key=len)
        values = [part["values"][:, np.isin(part["draw"], draws)] for part in parts]
        return {"values": self.combine(values), "draw": draws}

    def combine(self, values: list[np.ndarray]) -> np.ndarray:
        """The ranks' `values` as one array. Override this unless the subjects lie along axis 2."""
        return np.concatenate(values, axis=2)

    def state_dict(self) -> dict[str, Any]:
        return {
            "stride": self._stride,
            "values": torch.stack(self._values) if self._values else torch.empty(0),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stride, self._values = state["stride"], list(state["values"])
