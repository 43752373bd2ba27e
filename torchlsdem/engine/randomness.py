"""The one source of random numbers, which is passed to whatever needs some."""

from dataclasses import dataclass

import numpy as np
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

    def resume(self, kind: str, state: Tensor) -> None:
        """From a generator's saved state. One of another kind of device can only give this one a seed."""
        if kind == self.device.type:
            self.generator.set_state(state.cpu())
        else:
            self.generator.manual_seed(int(np.random.SeedSequence(state.tolist()).generate_state(1)[0]))

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device=self.device)

    def normal_by_node(self, like: Tensor) -> Tensor:
        """For [chain, row, lane, q], laid out as the vector loops read it."""
        return self.normal(like.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)

    def uniform(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=dtype, device=self.device)

    def gamma(self, shape: Tensor) -> Tensor:
        return torch._standard_gamma(shape.contiguous(), generator=self.generator)
