"""What the simulated GPU is doing, and has done."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import torch


@dataclass
class Capture:
    """Like a real graph it keeps what was allocated for it, and only points at the rest."""

    stream: int
    generators: list[torch.Generator]
    steps: list[Callable[[], Any]] = field(default_factory=list)
    launches: Counter[str] = field(default_factory=Counter)
    own: dict[int, torch.UntypedStorage] = field(default_factory=dict)  # by address
    borrowed: list[Any] = field(default_factory=list)  # weak references
    is_spoiled: bool = False


@dataclass
class Gpu:
    stream: int = 0  # torch's current one
    capture: Capture | None = None
    is_lost: bool = False  # After a stray address, every call fails.
    launches: Counter[str] = field(default_factory=Counter)  # by operation, and "kernel" for the engine's
    graphs: int = 0  # replays
    transfers: int = 0  # to or from the host
    loaded: list[str] = field(default_factory=list)  # PTX
    exposed: WeakValueDictionary[int, torch.UntypedStorage] = field(default_factory=WeakValueDictionary)
    generators: WeakValueDictionary[int, Any] = field(default_factory=WeakValueDictionary)  # by `_cdata`
    total_memory: int = 16 * 2**30

    @property
    def capturing(self) -> Capture | None:
        return self.capture if self.capture and self.capture.stream == self.stream else None

    def check(self) -> None:
        if self.is_lost:
            raise torch.AcceleratorError("CUDA error: an illegal memory access was encountered")

    def wait(self) -> None:
        self.check()
        if self.capture:
            self.capture.is_spoiled = True
            raise torch.AcceleratorError("CUDA error: operation not permitted when stream is capturing")


GPU = Gpu()
