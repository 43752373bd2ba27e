"""Check that torchlsdem samples the right posterior on your GPU, and time it against one CPU core.

python tools/check_gpu.py                     the first GPU
python tools/check_gpu.py --device cuda:1
python tools/check_gpu.py --offline           every check that needs no GPU, on a simulated one
python tools/check_gpu.py --all               every test that takes a device, and not just some

The tests set each kind of kernel beside plain torch, and run Geweke's test and the Kalman comparisons for
both methods. They fail if a kernel falls back. On a GPU the table of speeds follows, and with two GPUs a fit
on both. Offline, every kernel of the suite's models is run and then assembled by ptxas, and an iteration's
launches are counted. Run it from a clone, after `pip install -e '.[dev]'`. Other arguments go to pytest.
"""

import argparse
import os
import subprocess
import sys
import tempfile

import torch
from run import ROOT, summarize

sys.path.append(str(ROOT))

from gpu_checks import assembling, models, offline

from torchlsdem.engine.capacity import available_threads
from torchlsdem.engine.devices import choose_device
from torchlsdem.errors import InputError
from torchlsdem.sampling.settings import Settings

ON_TWO_GPUS = "mix_ranks_2"  # a case of the scaling benchmark
_GEWEKE, _KALMAN = "tests/moves/test_geweke.py::", "tests/exact/test_posteriors.py::"
_MOVES = ["rbbs_step", "rbbs_block", "scales", "drift", "whole_path", "short_path", "whitened"]
TESTS = [
    "tests/gpu",
    *(f"{_GEWEKE}test_the_joint_law_is_kept[constrained-euler-{move}]" for move in _MOVES),
    *(
        f"{_GEWEKE}test_the_joint_law_is_kept[effects-linearized-{move}]"
        for move in ("effects", "population")
    ),
    f"{_GEWEKE}test_the_guided_surrogate_keeps_it_too[constrained-linearized-whitened]",
    f"{_GEWEKE}test_the_filters_moves_keep_it[shifts-whitened]",
    f"{_GEWEKE}test_a_dropped_term_is_noticed[the proposal of a block]",
    *(f"{_KALMAN}test_the_default_method[one_factor-{kind}]" for kind in ("default", "surrogate")),
    f"{_KALMAN}test_the_papers_method[one_factor-euler]",
    "tests/exact/test_path_draws.py::test_a_pool_of_exact_coarse_draws_gives_the_fine_posterior[0.3]",
    "tests/sampling/test_devices.py::test_a_run_goes_to_the_cpu_and_back",
    "tests/sampling/test_devices.py::test_a_whole_fit_stays_compiled",
]
MOST_WORKERS = 4  # for the tests, which all use the one GPU


def succeeds(*arguments: str) -> bool:
    return subprocess.call([sys.executable, "-m", *arguments], cwd=ROOT) == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cuda", help="cuda or cuda:1")
    parser.add_argument("--offline", action="store_true", help="use a simulated GPU")
    parser.add_argument("--all", action="store_true", help="run every test that takes a device")
    parser.add_argument("--models", nargs="+", choices=models.NAMES, default=models.NAMES, metavar="NAME")
    parser.add_argument("--cases", nargs="+", default=[], help="of the table of speeds; by default all")
    parser.add_argument("--out", default="runs/check_gpu", help="default: %(default)s")
    given, for_pytest = parser.parse_known_args()
    if given.offline and not assembling.find_ptxas():
        parser.error("ptxas was not found. `pip install nvidia-cuda-nvcc-cu12` brings it.")
    try:
        device = (
            "simulated"
            if given.offline
            else choose_device(Settings(device=given.device.replace("auto", "cuda")).device)
        )
    except InputError as error:
        parser.error(f"{error} --offline needs no GPU.")
    is_gpu = not given.offline and device.type == "cuda"
    print(
        f"torch {torch.__version__} on {torch.cuda.get_device_name(device) if is_gpu else device}", flush=True
    )

    workers, out = available_threads(), os.path.abspath(given.out)
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    pytest = ["pytest", "-q", f"--device={device}", f"-n={min(workers, MOST_WORKERS)}", "--dist=worksteal"]
    passed = {"tests": succeeds(*pytest, *(["--only-device-tests"] if given.all else TESTS), *for_pytest)}
    if given.offline:
        with tempfile.TemporaryDirectory() as os.environ["TORCHLSDEM_CACHE"]:
            found, launches = offline.check(given.models, workers)
        status = summarize(passed | found)
        print(launches)
        return status
    cases = ["--cases", *given.cases] * bool(given.cases)
    passed["speeds"] = succeeds(
        "experiments.benchmarks.gpu_speed", f"--device={device}", f"--out={out}", *cases
    )
    if torch.cuda.device_count() > 1:
        scaling = ["experiments.benchmarks.scaling", "--device=cuda", f"--out={out}", "--cases", ON_TWO_GPUS]
        passed["two GPUs"] = succeeds(*scaling)
    return summarize(passed)


if __name__ == "__main__":
    sys.exit(main())
