"""Compiling a loop for a GPU, and launching it on torch's current stream.

Its tensors were allocated for that stream, or are ordered with it as torch's own operations need them to be.
So torch may reuse their memory as soon as they are dropped: whatever does so runs after the kernel.
"""

import threading
from array import array

import torch
from torch import Tensor

from torchlsdem.engine.backends.cuda.driver import Driver
from torchlsdem.engine.backends.cuda.ptx import ptx_of
from torchlsdem.engine.backends.cuda.threads import BLOCK, HEADER, ThreadWriter
from torchlsdem.engine.backends.operands import Routine, Size
from torchlsdem.engine.compiler.graph import BYTES, CompilerFailure, Phase, Unsupported
from torchlsdem.engine.compiler.loops import Loop
from torchlsdem.errors import summary_of

# A map has a thread for each node up to so many, which is about what the largest GPUs hold at once. Past
# that a thread takes a run of rows, and works out just once what they share.
AMPLE_THREADS = 2**18
MOST_OWN_BYTES = 2**28  # for all of a map's threads: their parts of its sums, and their workspaces
MOST_PARAMETER_BYTES = 4096  # before CUDA 12.1
_compiling = threading.Lock()


class Launch(Routine):
    def __init__(self, loop: Loop, is_map: bool, driver: Driver, device: torch.device) -> None:
        super().__init__(loop, 1)
        self._is_map, self._driver, self._device = is_map, driver, device
        writer = ThreadWriter(loop)
        self._workspace = 0 if writer.has_own_workspace else writer.schedule.size
        if 8 * len(writer.used) > MOST_PARAMETER_BYTES:
            raise Unsupported("so many arguments for a GPU")
        with _compiling:
            try:
                self.ptx = ptx_of(writer.text)
            except Exception as error:  # llvmlite raises many kinds.
                raise CompilerFailure(f"a loop for the GPU ({summary_of(error)})") from error
            self._kernel, self._used = driver.load(self.ptx), writer.used
        self.constants = torch.frombuffer(writer.schedule.constants + bytes(8), dtype=torch.uint8).to(device)
        sums = [x for each in loop.operands if each.phase == Phase.AFTER for x in each.scalars.flat]
        each_thread = self._workspace + sum(max(x.size, 1) * BYTES[x.kind] for x in sums)
        self._ample = min(AMPLE_THREADS, MOST_OWN_BYTES // max(each_thread, 1))

    def _run(self, size: Size) -> int:
        """The rows that a thread takes."""
        chains, rows, lanes = size
        return min(-(-chains * rows * lanes // self._ample), rows) if self._is_map else rows

    def runs(self, size: Size) -> int:
        return -(-size[1] // self._run(size))

    def header(self, size: Size) -> list[int]:
        (chains, rows, lanes), runs = size, self.runs(size)
        if (threads := chains * runs * lanes) >= 2**31:
            raise Unsupported("so many lanes for a GPU")
        return [threads, lanes, runs, self._run(size), rows, self.constants.data_ptr(), 0]

    def __call__(self, entries: array, tensors: list[Tensor]) -> None:
        if self._workspace:
            workspaces = self.constants.new_empty(entries[0] * self._workspace)
            entries[HEADER.index("workspaces")] = workspaces.data_ptr()
        stream = torch.cuda.current_stream(self._device).cuda_stream
        parameter = array("q", [entries[place] for place in self._used])
        self._driver.launch(self._kernel, -(-entries[0] // BLOCK), BLOCK, stream, parameter)
