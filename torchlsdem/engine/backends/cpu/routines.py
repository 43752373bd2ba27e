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
from functools import cache

from torchlsdem.engine.backends.cpu import proof
from torchlsdem.engine.backends.cpu.assembly import HEADER, Assembler
from torchlsdem.engine.backends.cpu.linking import Compiled, compiled, load_llvm
from torchlsdem.engine.compiler.graph import CompilerFailure
from torchlsdem.engine.compiler.loops import Loop

WORK_PER_THREAD = 1_000_000  # operations; waking a thread for fewer does not pay
_KEPT = 256  # compiled functions, for later fits in the same process
_compiled: OrderedDict[bytes, Compiled] = OrderedDict()
_compiling = threading.Lock()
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
            return f"llvmlite cannot be used ({_summary(error)})"
    return None


@cache
def _proof() -> str | None:
    return proof.failure_in_child()


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: " + str(error).strip().partition("\n")[0]


class Routine:
    """A loop as machine code."""

    def __init__(self, loop: Loop, width: int) -> None:
        assembler = Assembler(loop, width)
        self.width, self._size, key = width, assembler.size, hashlib.sha256(assembler.text.encode()).digest()
        with _compiling:
            try:
                _compiled[key] = _compiled.pop(key) if key in _compiled else compiled(assembler.text)
            except Exception as error:  # llvmlite raises many kinds.
                raise CompilerFailure(f"a loop on this machine ({_summary(error)})") from error
            self._function, self._owner = _compiled[key]
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)

    @staticmethod
    def header(chains: int, groups: int, rows: int) -> list[int]:
        """How a table opens."""
        return [0, chains * groups, chains * groups, groups, rows]

    def __call__(self, entries: array, threads: int) -> None:
        (table, _), (_, _, units, _, rows) = entries.buffer_info(), entries[: len(HEADER)]
        entries[HEADER.index("taken")] = 0
        threads = min(threads, units, units * rows * self._size // WORK_PER_THREAD)
        if threads <= 1:
            return self._function(table)
        entries[HEADER.index("share")] = max(units // (8 * threads), 1)
        helpers = []
        with suppress(RuntimeError):  # There are none once the main thread has ended.
            for _ in range(threads - 1):
                helpers.append(_workers(os.getpid()).submit(self._function, table))
        try:
            self._function(table)  # ctypes lets go of the interpreter's lock
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """By process, since a forked one inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchlsdem")
