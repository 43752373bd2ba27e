"""Each model's kernels on the simulated GPU, and what NVIDIA's assembler makes of them."""

import hashlib
import os
import re
import shutil
import subprocess
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from simulated_gpu import GPU

from gpu_checks import models
from torchlsdem.engine.backends.cuda.fused import driver_of

ARCHITECTURES = ("sm_75", "sm_80", "sm_90")


class Usage(NamedTuple):
    registers: int
    spilled: int  # bytes that a thread stores for want of registers
    local: int  # bytes of a thread's local memory, for its arrays and those


class Assembled(NamedTuple):
    model: str
    states: int
    has_network: bool
    usages: list[dict[str, Usage]]  # for each kernel, by architecture
    faults: list[str]


def find_ptxas() -> str | None:
    """That of the package nvidia-cuda-nvcc-cu12, or else of a toolkit."""
    folders = spec.submodule_search_locations if (spec := find_spec("nvidia")) else []
    path = os.pathsep.join(str(Path(folder, "cuda_nvcc", "bin")) for folder in folders)
    return shutil.which("ptxas", path=path) or shutil.which("ptxas")


def usage_of(ptx: str, architecture: str, known: Path) -> Usage:
    """Models share many kernels, so what ptxas said is kept in the folder `known`."""
    record = known / f"{hashlib.sha256(ptx.encode()).hexdigest()}.{architecture}"
    if not record.exists():
        with tempfile.TemporaryDirectory(dir=known) as scratch:
            source, said = Path(scratch, "kernel.ptx"), Path(scratch, "said")
            source.write_text(ptx)
            command = [find_ptxas(), "-v", f"-arch={architecture}", source, "-o", Path(scratch, "kernel")]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"ptxas refused a kernel for {architecture}: {done.stderr}")
            said.write_text(done.stderr + done.stdout)
            said.replace(record)
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores", r"(\d+) bytes stack frame"
    return Usage(*(sum(map(int, re.findall(pattern, record.read_text()))) for pattern in patterns))


def assembled(name: str, known: Path) -> Assembled:
    """Any fallback is a fault, so each kernel has also passed its comparison with plain torch."""
    driver_of.cache_clear()
    GPU.loaded.clear()
    with warnings.catch_warnings(action="ignore"):
        sampler = models.exercised(name, "cuda")
    described = sampler.engine.describe()
    faults = [
        *described["fallbacks"],
        *[described["graph_failure"] or "no graph"] * (not described["graphs"]),
    ]
    usages = [{each: usage_of(ptx, each, known) for each in ARCHITECTURES} for ptx in GPU.loaded]
    return Assembled(name, len(sampler.problem.factors), bool(sampler.problem.weights), usages, faults)
