"""The one source of random numbers, which is passed to whatever needs some."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Randomness:
    generator: torch.Generator
    device: torch.device

    @classmethod
    def seeded(cls, seed: int, device: torch.device) -> "Randomness":
        # The meta device has no generator of its own.
        return cls(torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed), device)

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device=self.device)

    def integer(self, below: int) -> Tensor:
        return torch.randint(below, (), generator=self.generator, device=self.device)

    def gamma(self, shape: Tensor) -> Tensor:
        return torch._standard_gamma(shape.contiguous(), generator=self.generator)
