"""Where an iteration's time goes, by move, on the benchmark's plain cohort. Run it on a quiet machine.

python -m experiments.benchmarks.sweep_profile
python -m experiments.benchmarks.sweep_profile --method paper --resolution 4
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from torchlsdem.model.binding import bind
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.refinement import refined
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import first_sampler

WARMUP, REPEATS = 100, 30


def milliseconds(function: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times))


def main() -> None:
    parser = argument_parser(__doc__, "sweep_profile")
    parser.add_argument("--data", help="a 'plain' cohort's CSV; by default one is simulated")
    parser.add_argument("--method", choices=["auto", "paper"], default="auto")
    parser.add_argument("--resolution", type=int, default=1)
    given = parser.parse_args()
    readings = given.data or cohort.simulate(179, "plain", given.seed).readings
    data = lsdem.read(readings, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    fixed = {"intercept": 0, "initial_mean": 0, "initial_var": 1}
    problem = bind(lsdem.Model(lsdem.DualOU(daytime="wake"), fixed=fixed), data)
    step = cohort.STEP if given.method == "paper" else None
    settings = Settings(method=given.method, step=step, device=given.device, seed=given.seed, threads=1)
    torch.set_num_threads(1)
    sampler = first_sampler(choose_scheme(problem, settings.scheme, step), settings)
    sampler.tune(WARMUP)
    while sampler.resolution < given.resolution:
        sampler = refined(sampler)
        sampler.tune(WARMUP // 2)
    sweep, moved = sampler.current_sweep, torch.no_grad()(sampler.chains.moved)
    costs = {f"{name}_ms": milliseconds(partial(moved, sweep, name, sampler.rng)) for name in sweep.moves}
    log_hparams(given, costs | {"iteration_ms": sum(costs.values()), "compiling_s": sampler.engine.seconds})


if __name__ == "__main__":
    main()
