"""One process's share of the subjects, and all that the processes of a job say to each other.

Subjects are independent given θ, so each rank keeps its own subjects' paths and random stream, and a density
of θ is a sum over ranks. Whatever all ranks must hold in common, rank 0 decides and sends. They never rely on
computing the same number twice, which machines that round differently would not do.

Every rank must make the same calls in the same order, and none from inside a kernel. With one
process, each call hands back its argument.
"""

import atexit
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed

from torchlsdem.errors import DiskError, InputError, is_disk_fault

Value = TypeVar("Value")

PATIENCE = timedelta(minutes=30)  # with a silent rank, which may be compiling or writing


@dataclass(frozen=True)
class Shard:
    rank: int = 0
    ranks: int = 1

    @classmethod
    def join(cls) -> "Shard":
        """This process's place in the job that torchrun started, if there is one."""
        if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
            return cls()
        if not distributed.is_initialized():
            has_nccl = torch.cuda.is_available() and distributed.is_nccl_available()
            with _talking():
                distributed.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo", timeout=PATIENCE)
            atexit.register(lambda: distributed.is_initialized() and distributed.destroy_process_group())
        return cls(distributed.get_rank(), distributed.get_world_size())

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, work: np.ndarray) -> range:
        """A run of items with this rank's part of their work. Every rank gets at least one."""
        middles, start, stop = work.cumsum() - work / 2, 0, 0
        for left in range(self.ranks, self.ranks - self.rank - 1, -1):
            start = stop
            fair = int(np.searchsorted(middles, work[:start].sum() + work[start:].sum() / left))
            stop = min(max(fair, start + 1), len(work) - left + 1)
        return range(start, stop)

    def seed(self, *keys: int) -> int:
        """Of this rank's own random stream for these keys. What all ranks share is drawn from rank 0's."""
        return int(np.random.SeedSequence([*keys, self.rank]).generate_state(1)[0])

    def total(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Each tensor's sum over the ranks."""
        return self._exchange(tensors, distributed.all_reduce) if self.ranks > 1 else tensors

    def differentiable_total(self, tensor: Tensor) -> Tensor:
        """A total that every rank's own terms may depend on. All must then take their gradients together."""
        return _Total.apply(tensor, self) if self.ranks > 1 else tensor  # type: ignore[no-untyped-call]

    def decide(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Rank 0's tensors."""
        if self.ranks == 1:
            return tensors
        return self._exchange(tensors, lambda message: distributed.broadcast(message, 0))

    def agree(self, value: Value) -> Value:
        """Rank 0's plain value."""
        box = [value]
        if self.ranks > 1:
            with _talking():
                distributed.broadcast_object_list(box, 0)
        return box[0]

    def poll(self, value: Value) -> list[Value]:
        """Every rank's small plain value, in the order of the ranks."""
        values = [value] * self.ranks
        if self.ranks > 1:
            with _talking():
                distributed.all_gather_object(values, value)
        return values

    def collect(self, value: Value) -> list[Value]:
        """As `poll`, for large values: only rank 0 gets them, and the others an empty list."""
        values = [value] * self.ranks if self.leads else []
        if self.ranks > 1:
            with _talking():
                distributed.gather_object(value, values or None, 0)
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """All ranks leave at once, and one's InputError is raised by all. They must not talk inside."""
        try:
            yield
        except InputError as error:
            self.poll((str(error), is_disk_fault(error)))
            raise
        for rank, (message, is_disk) in enumerate(self.poll(("", False))):
            if message:
                raise (DiskError if is_disk else InputError)(f"On rank {rank}: {message}")

    @staticmethod
    def _exchange(tensors: tuple[Tensor, ...], send: Callable[[Tensor], Any]) -> tuple[Tensor, ...]:
        """In one message, since messages this small cost by their number."""
        message = torch.cat([tensor.flatten().double() for tensor in tensors])
        with _talking():
            send(message)
        parts = message.split([tensor.numel() for tensor in tensors])
        return tuple(
            part.view(tensor.shape).to(tensor.dtype, copy=True)
            for part, tensor in zip(parts, tensors, strict=True)
        )


ALONE = Shard()


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tensor: Tensor, shard: Shard) -> Tensor:
        context.shard = shard
        return shard.total(tensor)[0]

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return context.shard.total(*gradients)[0], None


@contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0]
        raise ConnectionError(
            "Another process of this job has stopped or cannot be reached, so this one stops too. What was "
            "saved is whole: start the same number of processes again, with --resume (resume=True in "
            f"Python). ({reason})"
        ) from error
