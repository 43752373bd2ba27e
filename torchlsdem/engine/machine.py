"""Compiling a loop for this processor, and running it on several threads.

Each unit of work writes results of its own, so neither the number of threads nor their timing changes a bit.
"""

import ctypes
import hashlib
import os
import sys
import threading
from array import array
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

from torchlsdem.engine.assembly import HEADER, Assembler, Loop
from torchlsdem.engine.elementary import LIBRARY

WORK_PER_THREAD = 1_000_000  # operations; waking a thread for fewer does not pay
_KEPT = 256  # compiled functions, for later fits in the same process
_compiled: OrderedDict[bytes, tuple[Callable[[Any], None], Any]] = OrderedDict()
_compiling = threading.Lock()


class Routine:
    """A loop as machine code."""

    def __init__(self, loop: Loop, width: int) -> None:
        assembler = Assembler(loop, width)
        self.width, self._size, key = width, assembler.size, hashlib.sha256(assembler.text.encode()).digest()
        with _compiling:
            _compiled[key] = _compiled.pop(key) if key in _compiled else _compile(assembler.text)
            self._function, self._owner = _compiled[key]  # The code lives as long as its owner.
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


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*LIBRARY, "atan2"):
        llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    return llvm


def _compile(text: str) -> tuple[Callable[[Any], None], Any]:
    """The graph has no repeated or dead work left, so LLVM's optimizer is skipped."""
    llvm = _llvm()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    features = llvm.get_host_cpu_features().flatten()
    machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
    module = llvm.parse_assembly(text)
    module.triple = target.triple
    module.verify()
    owner = llvm.create_mcjit_compiler(module, machine)
    owner.finalize_object()
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(owner.get_function_address("run")), owner
