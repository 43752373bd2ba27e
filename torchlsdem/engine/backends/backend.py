"""What the engine asks of a back end. A new one is a subclass here, and an entry in `kernels.BACKENDS`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

from torchlsdem.engine.recurrence import Recurrence

Results = tuple[Any, Any]  # a recurrence's carries and results
# From the start and the arguments. If the flag is false, only the gradient of the results is needed.
Runner = Callable[[Any, tuple[Any, ...], bool], Results]
# Told why a runner cannot go on, it gives that call's results, and takes over the kernel's later calls.
FallBack = Callable[[Exception, Any, tuple[Any, ...]], Results]


@dataclass(frozen=True)
class Backend(ABC):
    name: ClassVar[str]  # as run.json gives it
    # Whether a kernel is one loop of its own. Visiting rows in turn is then cheap, and torch's threads idle.
    has_loops: ClassVar[bool] = False
    # Whether its runners give each launch to `replay.record_loop`. A replay would miss any that they do not.
    is_replayable: ClassVar[bool] = False

    threads: int
    building: Callable[[], AbstractContextManager[None]]  # times what it holds as compiling

    def obstacle(self) -> str | None:
        """Why it can run nothing in this process, or None if it can."""
        return None

    @abstractmethod
    def runner(self, recurrence: Recurrence, fall_back: FallBack) -> Runner:
        """A function whose results torch can differentiate. Nothing is compiled until it is called."""
