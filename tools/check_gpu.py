"""Check that torchlsdem samples the right posterior on your GPU, and time it against one CPU core.

python tools/check_gpu.py                     the first GPU
python tools/check_gpu.py --device cuda:1
python tools/check_gpu.py -k papers_method    other arguments go to pytest

It runs every test that takes a device: the Kalman comparisons, Geweke's test of each move, and resuming
across devices. Most run compiled, and fail if a kernel falls back to plain torch. Then it times
a few cases of experiments/benchmarks/scaling.py, on two GPUs too if there are as many.
Run it from a clone, in an environment with a CUDA build of torch and `pip install -e '.[dev]'`.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import torch
from run import ROOT, summarize

from torchlsdem.engine.devices import choose_device
from torchlsdem.errors import InputError
from torchlsdem.sampling.settings import Settings

SCALING = "experiments.benchmarks.scaling"
ON_ONE_GPU, ON_TWO_GPUS = ["base", "subjects_1790"], ["mix_ranks_2"]  # its cases


def succeeds(*arguments: str) -> bool:
    print("\n$ python", *arguments, flush=True)
    return subprocess.call([sys.executable, *arguments], cwd=ROOT) == 0


def benchmark(device: str, cases: list[str], folder: Path) -> bool:
    return succeeds("-m", SCALING, "--device", device, "--out", str(folder), "--cases", *cases)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cuda", help="cuda, cuda:1, or cpu to try this script")
    parser.add_argument("--cases", nargs="+", default=ON_ONE_GPU, help="of the benchmark")
    parser.add_argument("--out", type=Path, default=Path("runs/check_gpu"), help="default: %(default)s")
    given, for_pytest = parser.parse_known_args()
    try:
        device = choose_device(Settings(device=given.device).device)
    except InputError as error:
        parser.error(str(error))
    is_gpu, out = device.type == "cuda", given.out.absolute()
    print(f"torch {torch.__version__} on {torch.cuda.get_device_name(device) if is_gpu else device}")

    passed = {
        "tests": succeeds("-m", "pytest", "-q", "--only-device-tests", f"--device={device}", *for_pytest),
        f"benchmark on {device}": benchmark(str(device), given.cases, out / device.type),
    }
    if is_gpu:
        passed["benchmark on cpu"] = benchmark("cpu", given.cases, out / "cpu")
    if is_gpu and torch.cuda.device_count() > 1:
        passed["benchmark on two GPUs"] = benchmark("cuda", ON_TWO_GPUS, out / "two_gpus")
    return summarize(passed)


if __name__ == "__main__":
    sys.exit(main())
