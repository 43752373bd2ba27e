"""The child's side of `proof.py`: it runs loops on memory that it is given, and prints that memory."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from typing import NamedTuple

from torchlsdem.engine.backends.cpu.linking import compiled

THREADS = 3


class Job(NamedTuple):
    text: str
    memory: bytes
    table: list[int]
    addresses: list[int]  # the entries of the table that count from the start of the memory
    workspace: bytes


def main(jobs: list[tuple]) -> None:
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetErrorMode(0x8003)  # A crash is to open no dialog.
    for job in jobs:
        print("\nmemory", _run(Job(*job)).hex())


def _run(job: Job) -> bytes:
    code, memory = compiled(job.text), ctypes.create_string_buffer(job.memory, len(job.memory))
    table, ready = (ctypes.c_int64 * len(job.table))(*job.table), Barrier(THREADS)
    for entry in job.addresses:
        table[entry] += ctypes.addressof(memory)

    def work(_: int) -> None:
        workspace = ctypes.create_string_buffer(job.workspace)
        ready.wait()
        code.run(ctypes.addressof(table), ctypes.addressof(workspace))

    # A new thread has touched little of its stack, so a large frame that skips the guard page crashes.
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(work, range(THREADS)))
    return memory.raw
