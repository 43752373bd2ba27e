"""Where a compiled sweep's time goes, in units of one compiled drift evaluation over all nodes.

The model and the data are the benchmark's, at resolution 1 with four chains. Run it on a quiet machine.
"""

import time
from collections.abc import Callable

import cohort
import numpy as np
import torch
from common import argument_parser, log_hparams

import torchlsdem as lsdem
from torchlsdem.model.problem import Problem
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.settings import Settings

WARMUP = 200


def milliseconds(function: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times))


@torch.no_grad()
def main() -> None:
    parser = argument_parser(__doc__, "sweep_profile")
    parser.add_argument("--data", help="a 'plain' cohort's CSV; by default one is simulated")
    arguments = parser.parse_args()
    readings = arguments.data or cohort.simulate(179, "plain", arguments.seed).readings
    data = lsdem.read(readings, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    fixed = {"intercept": 0, "initial_mean": 0, "initial_var": 1}
    model = lsdem.Model(lsdem.DualOU(daytime="wake"), prior_set="paper", fixed=fixed)
    settings = Settings(
        step=cohort.STEP, resolutions=1, compile=True, device=arguments.device, seed=arguments.seed
    )
    sampler = Sampler.start(Problem(model, data), settings)
    sampler.plan(WARMUP, 1)
    for iteration in range(WARMUP):
        sampler.warm(iteration)

    state, tunings = sampler.state, sampler.tunings
    drift = sampler.compiler(
        lambda state: sampler.target.given_parameters(state).equation.drift(state.path[:, :-1])
    )
    unit, costs = milliseconds(lambda: drift(state), 50), {}
    for stage in sampler.stages:
        tuning = tunings[stage.name] | sampler.shared
        once = milliseconds(lambda move=stage.move, tuning=tuning: move(state, tuning, sampler.rng), 15)
        costs[f"{stage.name}_in_drifts"] = once / stage.every / unit
    log_hparams(arguments, {"drift_milliseconds": unit, **costs, "sweep_in_drifts": sum(costs.values())})


if __name__ == "__main__":
    main()
