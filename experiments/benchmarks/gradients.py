"""What a gradient costs with many states, where every subject has its own levels, rates and variances.

python -m experiments.benchmarks.gradients [--states 3 6 12]

The data are simulated: 128 subjects of 200 irregular readings with noise, and four chains. The times are in
nanoseconds for each row of each chain, and the best of five.

filter      a value and its gradient by the Kalman filter, at given levels, with each subject's set-up
integrated  the same with the levels integrated out, as the sampler has it
whitened    all of a leapfrog step of the population's parameters, with the subjects carried along
peer        the loop alone of a Kalman filter written by hand in C, if the outside data have reference/many.py
first_s     seconds from binding the model until every move has run once, with nothing compiled before
warm_s      seconds of the first iteration of warm-up after that, which also probes each subject's curvature
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable

import pandas as pd
import torch

import torchlsdem as lsdem
from experiments.shared import many_states
from experiments.shared.common import argument_parser, log_hparams
from experiments.shared.outside_data import OUTSIDE
from experiments.shared.suite_simulators import table_of
from torchlsdem.engine.backends.llvm import disk
from torchlsdem.model.binding import bind
from torchlsdem.moves.hamiltonian import differentiated
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.start import first_sampler

SUBJECTS, ROWS, CHAINS = 128, 200, 4


def nanoseconds(function: Callable[[], object]) -> float:
    times = []
    for _ in range(6):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return 1e9 * min(times[1:]) / (SUBJECTS * ROWS * CHAINS)


def ours(q: int, seed: int, device: str) -> dict[str, float]:
    names, generator = many_states.names_of(q), torch.Generator().manual_seed(seed)
    gaps = 0.2 + 1.8 * torch.rand(SUBJECTS, ROWS - 1, generator=generator, dtype=torch.float64)
    items = torch.randn(q, SUBJECTS, ROWS, generator=generator, dtype=torch.float64).numpy()
    data = lsdem.read(
        table_of(gaps.numpy(), **dict(zip(names, items, strict=True))), id="id", time="time", indicators=names
    )
    random, log = ["level", "rate", "diffusion_var"], ["rate", "diffusion_var"]
    model, began = (
        lsdem.Model("ou", factors={x: [x] for x in names}, random=random, log=log),
        time.perf_counter(),
    )
    settings = Settings(chains=CHAINS, seed=seed, device=device, threads=1)
    sampler = first_sampler(choose_scheme(bind(model, data), settings.scheme), settings)
    sampler.plan(100, 1)
    sampler.sweep(0)
    first = time.perf_counter() - began
    sampler.warm(0)
    warm, state, sweep = time.perf_counter() - began - first, sampler.state, sampler.current_sweep
    move, target = sweep.moves["whitened"], sweep.target

    def by_filter(point: object) -> None:
        theta, effects = (part.clone().requires_grad_() for part in state[:2])
        sums = target.sums(state._replace(theta=theta, effects=effects), point, False)
        torch.autograd.grad(sum(part.sum() for part in sums), (theta, effects))

    coordinates, point = move.about(state, sampler.chains.approximation), target.point(state)
    held = coordinates.at(state.theta).held
    force = differentiated(
        lambda theta, *_: (move.log_posterior(coordinates.at(theta, held, False)), (), None)
    )
    return {
        "filter": nanoseconds(lambda: by_filter(None)),
        "integrated": nanoseconds(lambda: by_filter(point)),
        "whitened": nanoseconds(lambda: force(state.theta, False, None)),
        "first_s": first,
        "warm_s": warm,
    }


def peer(q: int) -> float:
    if not (script := OUTSIDE / "reference" / "many.py").is_file():
        return float("nan")
    printed = subprocess.run(
        [sys.executable, script, str(q)], capture_output=True, text=True, check=True
    ).stdout
    return float(re.findall(r"(\d+) ns a row in the loop", printed)[0])


def main() -> None:
    parser = argument_parser(__doc__, "gradients")
    parser.set_defaults(device="cpu")
    parser.add_argument("--states", nargs="+", type=int, default=[3, 6, 12])
    given = parser.parse_args()
    os.environ[disk.VARIABLE] = "off"
    torch.set_num_threads(1)
    table = pd.DataFrame({q: ours(q, given.seed, given.device) | {"peer": peer(q)} for q in given.states}).T
    table["filter_over_peer"] = table["filter"] / table["peer"]
    print(table.rename_axis("states").to_string(float_format="{:.3g}".format))
    log_hparams(
        given, {f"filter_over_peer/{q}": ratio for q, ratio in table["filter_over_peer"].items()}, echo=False
    )


if __name__ == "__main__":
    main()
