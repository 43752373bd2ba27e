"""Compiling a loop for this processor, and running it on several threads.

Each unit of work writes results of its own, so neither the number of threads nor their timing changes a bit.
"""

import hashlib
import os
import threading
from array import array
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial

import numpy as np
from torch import Tensor

from torchlsdem.engine.backends.cpu import proof
from torchlsdem.engine.backends.cpu.assembly import HEADER, Assembler
from torchlsdem.engine.backends.cpu.linking import Compiled, compiled, load_llvm, this_processor
from torchlsdem.engine.backends.operands import Routine, Size
from torchlsdem.engine.compiler.graph import CompilerFailure
from torchlsdem.engine.compiler.loops import Loop
from torchlsdem.engine.compiler.schedule import ALIGNMENT, Section
from torchlsdem.engine.replay import record_loop
from torchlsdem.errors import summary_of

WORK_PER_THREAD = 1_000_000  # operations; waking a thread for fewer does not pay
_KEPT = 256  # compiled functions, for later fits in the same process
_compiled: OrderedDict[bytes, Compiled] = OrderedDict()
_compiling = threading.Lock()
_own = threading.local()  # a thread's workspace, which all loops share
if hasattr(os, "register_at_fork"):  # A fork waits, since the thread that would let go is not copied.
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


def obstacle() -> str | None:
    """Why this process cannot run compiled loops at all, or None if it can."""
    with _compiling:
        if not proof.is_tried() and (failure := _proof()):
            return failure
        try:
            load_llvm()
        except Exception as error:  # A damaged installation can raise anything.
            return f"llvmlite cannot be used ({summary_of(error)})"
    return None


@cache
def _proof() -> str | None:
    return proof.failure_in_child()


@cache
def _has_wide_registers() -> bool:
    with _compiling:
        return "+avx512f" in this_processor().features


def lanes_in_register() -> int:
    return 16 if _has_wide_registers() else 8


class VectorRoutine(Routine):
    """A loop as machine code."""

    def __init__(self, loop: Loop, width: int, threads: int) -> None:
        super().__init__(loop, width)
        assembler = Assembler(loop, width, 2048 if _has_wide_registers() else 512)
        self._threads, self._work = threads, assembler.work
        key = hashlib.sha256((text := assembler.text).encode()).digest()
        self._space, self._constants = (
            assembler.schedule.size,
            np.array(assembler.schedule.constants, np.uint8),
        )
        with _compiling:
            try:
                _compiled[key] = _compiled.pop(key) if key in _compiled else compiled(text)
            except Exception as error:  # llvmlite raises many kinds.
                raise CompilerFailure(f"a loop on this machine ({summary_of(error)})") from error
            self._function, self._owner = _compiled[key]
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)

    def header(self, size: Size) -> list[int]:
        chains, rows, groups = *size[:2], size[2] // self.width
        return [0, chains * groups, chains * groups, groups, rows]

    def __call__(self, entries: array, tensors: list[Tensor]) -> None:
        self._share_out(entries)
        record_loop(partial(self._share_out, entries), tensors)

    def _share_out(self, entries: array) -> None:
        (table, _), (_, _, units, _, rows) = entries.buffer_info(), entries[: len(HEADER)]
        entries[HEADER.index("taken")] = 0
        work = rows * self._work[Section.DURING] + self._work[Section.BEFORE] + self._work[Section.AFTER]
        if (threads := min(self._threads, units, units * work // WORK_PER_THREAD)) <= 1:
            return self._run(table)
        entries[HEADER.index("share")] = max(units // (8 * threads), 1)
        helpers = []
        with suppress(RuntimeError):  # There are none once the main thread has ended.
            for _ in range(threads - 1):
                helpers.append(_workers(os.getpid()).submit(self._run, table))
        try:
            self._run(table)  # ctypes lets go of the interpreter's lock
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()

    def _run(self, table: int) -> None:
        if not (size := self._space + len(self._constants)):
            return self._function(table, None)
        if len(getattr(_own, "workspace", ())) < size:
            memory = np.empty(size + ALIGNMENT, np.uint8)
            _own.workspace = memory[-memory.ctypes.data % ALIGNMENT :]
            _own.address = _own.workspace.ctypes.data
        _own.workspace[self._space : size] = self._constants
        self._function(table, _own.address)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """By process, since a forked one inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchlsdem")
