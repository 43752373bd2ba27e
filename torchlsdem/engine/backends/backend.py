"""What the engine asks of a back end. A new one is a subclass here, and an entry in `kernels.BACKENDS`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from torchlsdem.engine.compiler.graph import Unsupported
from torchlsdem.engine.recurrence import Recurrence

Results = tuple[Any, Any]  # a recurrence's carries and results
# From the start and the arguments. If the flag is false, only the gradient of the results is needed.
Runner = Callable[[Any, tuple[Any, ...], bool], Results]
# Told why a runner cannot go on, it gives that call's results, and takes over the kernel's later calls.
FallBack = Callable[[Exception, Any, tuple[Any, ...]], Results]


class FaultyKernel(Unsupported):
    """A loop was compiled, but would not run or gave wrong numbers. The message says which."""


@dataclass(frozen=True)
class Backend(ABC):
    name: ClassVar[str]  # as run.json gives it
    # Whether a kernel is one loop of its own. Visiting rows in turn is then cheap, and torch's threads idle.
    has_loops: ClassVar[bool] = False

    device: torch.device
    threads: int
    building: Callable[[], AbstractContextManager[None]]  # times what it holds as compiling

    def obstacle(self) -> str | None:
        """Why it can run nothing in this process, or None if it can."""
        return None

    def replayed(self, function: Callable[..., Any], numbers: int) -> Callable[..., Any]:
        """A move, without its Python after the first calls, if that pays on arrays of so many numbers."""
        return function

    def as_one(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function that calls several `replayed` ones, as a single replay if that is any quicker."""
        return function

    def forget_replays(self) -> None:  # noqa: B027
        """Called when a kernel falls back, whose loops a replay might go on running."""

    def describe(self) -> dict[str, Any]:
        """What it adds to run.json."""
        return {}

    @abstractmethod
    def runner(self, recurrence: Recurrence, fall_back: FallBack) -> Runner:
        """A function whose results torch can differentiate. Nothing is compiled until it is called."""
