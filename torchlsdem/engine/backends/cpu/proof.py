"""Proving in a child process that compiled loops work, on a platform where the tests have not run.

Machine code that is wrong for its platform ends its process without a word, and a notebook with it. So the
child goes first: it compiles a few sample loops and runs them on threads, and its numbers are checked here.
"""

import pickle
import platform
import subprocess
import sys
from pathlib import Path

from torchlsdem.engine.backends.cpu.proof_loops import sample_loops

TRIED = {("linux", "x86_64")}
SECONDS = 120  # It needs about one, but a virus scanner may first read all of LLVM.
# Not multiprocessing, which would import the user's script again, and which a pool's workers may not use.
_CHILD = """
import pickle, sys
sys.path[:], jobs = pickle.load(sys.stdin.buffer)
from torchlsdem.engine.backends.cpu.proof_child import main
main(jobs)
"""


def is_tried() -> bool:
    return (sys.platform, platform.machine()) in TRIED


def failure_in_child() -> str | None:
    """What went wrong, or None if the loops gave the right numbers."""
    if getattr(sys, "frozen", False) or not sys.executable:  # The former would start the application again.
        return "there is no Python in which to try it first"
    # This package may have been found in a working directory that has since changed.
    samples, path = sample_loops(), [*map(str, sys.path), str(Path(__file__).parents[4])]
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=pickle.dumps((path, [tuple(sample.job) for sample in samples])),
            capture_output=True,
            timeout=SECONDS,
            check=False,
            # Apart from the terminal, or Ctrl-C would look like a crash. Each system ignores the other's way.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except subprocess.TimeoutExpired:
        return f"a trial in another process had not ended after {SECONDS} seconds"
    except OSError as error:
        return f"a trial in another process could not start ({error})"
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2].strip()
        return f"a trial in another process failed ({said or f'it crashed with status {child.returncode}'})"
    # Python's start-up files may print too.
    found = [line.split()[-1] for line in child.stdout.splitlines() if line.startswith(b"memory ")]
    if len(found) != len(samples) or not all(
        sample.is_right(bytes.fromhex(memory.decode())) for sample, memory in zip(samples, found, strict=True)
    ):
        return "a trial in another process gave wrong numbers"
    return None
