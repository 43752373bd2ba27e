"""Time a whole Python process on given cores, with empty caches. Pinning needs Linux.

The process starts from a small launcher, which is this file run as a script. Linux counts a parent's memory
in its child's peak, so a child of the experiment itself would seem at least as large as the experiment.
"""

import json
import os
import site
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

_CACHES = (
    "HOME",
    "TMPDIR",
    "XDG_CACHE_HOME",
    "XDG_CONFIG_HOME",
    "XDG_DATA_HOME",
    "MPLCONFIGDIR",
    "TORCH_HOME",
    "TORCHINDUCTOR_CACHE_DIR",
    "TRITON_CACHE_DIR",
    "CUDA_CACHE_PATH",
    "TORCHLSDEM_CACHE",
)
_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TORCHINDUCTOR_COMPILE_THREADS")


class Usage(NamedTuple):
    seconds: float  # wall time, from start to exit
    peak_gib: float  # resident memory


class ProcessFailed(RuntimeError):
    """The message ends with the last lines of the process's output."""


def run_python(
    arguments: Sequence[str | Path],
    log: Path,
    *,
    cores: int = 1,
    empty_path: bool = False,
    checkout: Path | None = None,
) -> Usage:
    """Run `python ARGUMENTS`, with its output in `log`. With `empty_path` it can find no compiler.

    A `checkout` comes first on its import path, in place of the working directory.
    """
    allowed = sorted(os.sched_getaffinity(0))
    if not 1 <= cores <= len(allowed):
        raise ValueError(f"cores must be from 1 to {len(allowed)}, not {cores}")
    launcher = [sys.executable, __file__, json.dumps(allowed[-cores:])]
    with tempfile.TemporaryDirectory() as scratch, log.open("w") as output:
        launched = subprocess.run(
            [*launcher, *arguments],
            env=_environment(Path(scratch), cores, empty_path, checkout),
            stdout=subprocess.PIPE,
            stderr=output,
        )
    if launched.returncode:
        last_lines = "\n".join(log.read_text(errors="replace").splitlines()[-5:])
        raise ProcessFailed(f"The process ended with status {launched.returncode}. From {log}:\n{last_lines}")
    return Usage(*json.loads(launched.stdout))


def _environment(scratch: Path, cores: int, empty_path: bool, checkout: Path | None) -> dict[str, str]:
    # Packages from `pip install --user` must still be found under another HOME.
    environment = os.environ | dict.fromkeys(_THREADS, str(cores)) | {"PYTHONUSERBASE": site.getuserbase()}
    for name in (*_CACHES, "PATH") if empty_path else _CACHES:
        (scratch / name).mkdir()
        environment[name] = str(scratch / name)
    if checkout:
        folders = filter(None, [str(checkout.resolve()), os.environ.get("PYTHONPATH")])
        # Without PYTHONSAFEPATH, `python -m` would put the working directory ahead of these.
        environment |= {"PYTHONPATH": os.pathsep.join(folders), "PYTHONSAFEPATH": "1"}
    unset = ["JAX_COMPILATION_CACHE_DIR", *(["CC", "CXX"] if empty_path else [])]
    return {name: value for name, value in environment.items() if name not in unset}


def _launch(cores: str, *arguments: str) -> int:
    os.sched_setaffinity(0, json.loads(cores))
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=sys.stderr)
    _, status, resources = os.wait4(process.pid, 0)
    print(json.dumps(Usage(time.perf_counter() - began, resources.ru_maxrss / 2**20)))
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode if process.returncode >= 0 else 128 - process.returncode


if __name__ == "__main__":
    sys.exit(_launch(*sys.argv[1:]))
