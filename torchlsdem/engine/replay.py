"""Calling a function again by repeating its operations, without its Python.

On small data a move spends far longer in Python and autograd than in its loops. So one call is recorded: each
tensor operation and each loop, with the memory that it used. Later calls copy their arguments into that
memory and run the list. They give the same bits, random numbers included.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlsdem.engine.dispatch import ThreadMode
from torchlsdem.engine.trees import leaves, mapped

READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
_current = threading.local()


def record_loop(run: Callable[[], None], tensors: list[Tensor]) -> None:
    """Adds a loop to the recording that is under way, if any, which keeps the tensors' memory alive."""
    if recording := getattr(_current, "recording", None):
        recording.steps.append(run)
        recording.held += [tensor.untyped_storage() for tensor in tensors]


def spoil_recording() -> None:
    """Says that the call which is being recorded, if any, cannot be repeated from its record."""
    if recording := getattr(_current, "recording", None):
        recording.is_repeatable = False


class Repeated(ABC):
    """A function on arguments of its own, into which each call's are copied. Its results are copied out."""

    kept = 4  # of one function, for arguments of different shapes or plain values

    def __init__(self, function: Callable[..., Any], arguments: Any) -> None:
        super().__init__()
        self.function, self.arguments, self.calls = function, mapped(torch.empty_like, arguments), 0
        self._inputs, self._copied = leaves(self.arguments), [None] * len(leaves(arguments))

    @abstractmethod
    def run(self) -> Any:
        """The results for `arguments`. The first call must be a plain one: it compiles, and fills caches."""

    def __call__(self, arguments: Any) -> Any:
        given, self.calls = leaves(arguments), self.calls + 1
        for own, tensor, last in zip(self._inputs, given, self._copied, strict=True):
            if tensor is not last:
                own.copy_(tensor)
        self._copied, results = given, self.run()  # type: ignore[assignment]
        same = {id(own): tensor for own, tensor in zip(self._inputs, given, strict=True)}
        return mapped(lambda x: same[id(x)] if id(x) in same else x.clone(), results)


class Recording(Repeated, ThreadMode):
    def __init__(self, function: Callable[..., Any], arguments: Any) -> None:
        super().__init__(function, arguments)
        self.steps: list[Callable[[], Any]] = []
        self.held: list[Any] = []
        self.is_repeatable = True

    def run(self) -> Any:
        if self.calls == 1 or not self.is_repeatable:
            self._results = self.function(*self.arguments)
        elif self.calls == 2:
            _current.recording = self
            try:
                with self:
                    self._results = self.function(*self.arguments)
            finally:
                _current.recording = None
        else:
            for step in self.steps:
                step()
        return self._results

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        if READS_VALUES & set(operation.tags):
            self.is_repeatable = False
        elif not (operation.is_view or name in ("_unsafe_view", "empty_strided", "empty_like", "empty")):
            args, kwargs, outputs = mapped(Tensor.detach, (args, kwargs or {}, leaves(result)))
            place = len(self.steps)
            again = partial(operation, *args, **kwargs)
            self.steps.append(
                again if name.endswith("_") else partial(self._first_repeat, place, again, outputs)
            )
        return result

    def _first_repeat(self, place: int, again: partial[Any], outputs: list[Tensor]) -> None:
        """Settles how a step is repeated: straight into its old memory if torch can, else through a copy."""

        def copying() -> None:
            for output, value in zip(outputs, leaves(again()), strict=True):
                output.copy_(value)

        try:
            (output,) = outputs
            function = getattr(torch._C._VariableFunctions, again.func.overloadpacket.__name__)  # type: ignore[attr-defined]
            self.steps[place] = partial(function, *again.args, **again.keywords, out=output)
            self.steps[place]()
        except (AttributeError, TypeError, ValueError):
            self.steps[place] = copying
            copying()


class Replayed:
    """A function whose operations depend only on its arguments' shapes and plain values.

    Arguments are hashable but for their tensors, which nothing may change in place. One that turns out to
    read a tensor's value is simply called each time.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        repeated: Callable[[Callable[..., Any], Any], Repeated] = Recording,
    ) -> None:
        self.function, self._repeated = function, repeated
        self._known: dict[Any, Repeated] = {}

    @torch.no_grad()
    def __call__(self, *arguments: Any) -> Any:
        key = mapped(lambda tensor: (tensor.shape, tensor.dtype), arguments)
        repeated = self._known.pop(key) if key in self._known else self._repeated(self.function, arguments)
        self._known[key] = repeated
        if len(self._known) > repeated.kept:
            del self._known[next(iter(self._known))]
        return repeated(arguments)
