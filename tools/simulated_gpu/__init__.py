"""A simulated GPU, on which the package runs unchanged with `device = "cuda"`. It says nothing of speed.

    tensors      a device of its own for torch, which refuses to mix with the CPU's as CUDA does
    runtime      torch.cuda's streams, graphs and generators
    library      the driver, which the real launcher calls through ctypes
    translation  the very PTX that a driver would be given, as code for this processor

It runs threads one after another, and stops one that strays from its tensors. It follows NVIDIA's and torch's
documentation, and cannot show where either differs from that. `install` is for the rest of the process.
"""

from functools import cache

from simulated_gpu import library, runtime, tensors
from simulated_gpu.state import GPU
from torchlsdem.engine.backends.cuda import driver

__all__ = ["GPU", "install"]


@cache
def install() -> None:
    tensors.install()
    runtime.install()
    driver.load_library = library.load
