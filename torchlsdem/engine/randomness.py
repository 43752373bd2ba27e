"""The one source of random numbers, which is passed to whatever needs some."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlsdem.engine.dispatch import ThreadMode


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

    def poisson(self, expected: Tensor) -> Tensor:
        return torch.poisson(expected.contiguous(), generator=self.generator)


def seeded(seed: int) -> ThreadMode:
    """A context for code that takes no generator, such as `.sample()`.

    Its draws on the CPU are those that would follow `torch.manual_seed(seed)`, but torch's global generator,
    which other threads may be using, is neither read nor changed.
    """
    return _OwnGenerator(torch.Generator().manual_seed(seed))


class _OwnGenerator(ThreadMode):
    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.generator = generator

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (drawing := _with_generator(operation)) and kwargs.get("generator") is None:
            place = _argument_names(drawing).index("generator")
            device = kwargs.get("device") or next((x.device for x in args if isinstance(x, Tensor)), None)
            if len(args) <= place and device in (None, self.generator.device):
                return drawing(*args, **(kwargs | {"generator": self.generator}))
        return operation(*args, **kwargs)


@cache
def _with_generator(operation: Any) -> Any:
    """The overload of a random operation that takes a generator too. None for any other operation."""
    if torch.Tag.nondeterministic_seeded not in operation.tags:
        return None
    packet, wanted = operation.overloadpacket, {*_argument_names(operation), "generator"}
    overloads = [operation, *(getattr(packet, name) for name in packet.overloads())]
    return next((each for each in overloads if set(_argument_names(each)) == wanted), None)


def _argument_names(operation: Any) -> list[str]:
    return [argument.name for argument in operation._schema.arguments]
