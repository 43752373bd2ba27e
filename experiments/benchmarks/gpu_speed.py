"""An iteration on a GPU against one on a single CPU core, on simulated plain cohorts.

python -m experiments.benchmarks.gpu_speed
python -m experiments.benchmarks.gpu_speed --cases 179 179_chains_256

A sampler warms up briefly on the GPU and is then copied to the CPU, so that both run the same moves with the
same tuning. An iteration includes all that is recorded of it. Exits with status 1 if a kernel fell back to
plain torch, or a sweep did not run as a graph.

Columns
threads      of a scan: the chains times the subjects
gpu_ms       an iteration of all chains, once everything is compiled and captured
cpu_ms       the same on one core
speed_up     the ratio of the two
compiling_s  on the GPU, with the comparisons of first use
gpu_gib      the most that torch reserved there
estimate_gib the forecast of that, by which a study is refused
"""

import itertools
import sys
import time
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import torch

import torchlsdem as lsdem
from experiments.shared import cohort
from experiments.shared.common import argument_parser, log_hparams
from torchlsdem.engine.devices import choose_device, torch_threads
from torchlsdem.model.binding import bind
from torchlsdem.paths.schemes import choose_scheme
from torchlsdem.sampling.memory import memory_needed
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.records import EVERY, recorders_for
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.snapshots import restored, snapshot
from torchlsdem.sampling.start import first_sampler

WARMUP, UNTIMED, LEAST_SECONDS = 60, 3, 2.0


class Case(NamedTuple):
    subjects: int
    chains: int = 4
    method: str = "auto"


CASES = {
    "179": Case(179),
    "179_paper": Case(179, method="paper"),
    "179_chains_256": Case(179, 256),
    "1790": Case(1790),
    "17900": Case(17900),
}


def milliseconds(sampler: Sampler) -> float:
    recorders, draws = recorders_for(sampler.problem), itertools.count()

    def advance(count: int) -> None:
        for draw in itertools.islice(draws, count):
            sampler.sweep(draw)
            for recorder in recorders:
                recorder.record(sampler, draw)
            drawn = sampler.draw()
        drawn.cpu()  # This waits for the GPU.

    with torch_threads(sampler.engine, 0):
        advance(UNTIMED)
        began = time.perf_counter()
        advance(EVERY)
        while time.perf_counter() - began < LEAST_SECONDS:
            advance(EVERY)
    return 1e3 * (time.perf_counter() - began) / (next(draws) - UNTIMED)


def measure(case: Case, device: torch.device, seed: int = 0) -> dict[str, Any]:
    readings = cohort.simulate(case.subjects, "plain", seed).readings
    data = lsdem.read(readings, id="id", time="time", indicators=cohort.INDICATORS, standardize=False)
    model = lsdem.Model(lsdem.DualOU("wake"), fixed={"intercept": 0, "initial_mean": 0, "initial_var": 1})
    step = cohort.STEP if case.method == "paper" else None
    settings = Settings(case.method, step, chains=case.chains, seed=seed, device=str(device), threads=1)
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats(device)
    sampler = first_sampler(choose_scheme(bind(model, data), settings.scheme, step), settings)
    sampler.tune(WARMUP)
    on_cpu = replace(settings, device="cpu")
    cpu_ms = milliseconds(restored(node_model_for(sampler.scheme, on_cpu), on_cpu, snapshot(sampler)))
    gpu_ms, ran = milliseconds(sampler), sampler.engine.describe()
    return case._asdict() | {
        "threads": case.subjects * case.chains,
        "gpu_ms": gpu_ms,
        "cpu_ms": cpu_ms,
        "speed_up": cpu_ms / gpu_ms,
        "compiling_s": sampler.engine.seconds,
        "gpu_gib": torch.cuda.max_memory_reserved(device) / 2**30,
        "estimate_gib": memory_needed(sampler.steps, sampler.problem, settings, False, on_gpu=True) / 2**30,
        "engine": ran["engine"],
        "graphs": ran.get("graphs", False),
    }


def main() -> int:
    parser = argument_parser(__doc__, "gpu_speed")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    try:
        device = choose_device(given.device.replace("auto", "cuda"))
    except lsdem.InputError as error:
        parser.error(str(error))
    if device.type != "cuda":
        parser.error("--device must name a GPU.")
    table = pd.DataFrame([measure(CASES[name], device, given.seed) for name in given.cases], given.cases)
    print(
        torch.cuda.get_device_name(device),
        table.to_string(index=False, float_format="{:.3g}".format),
        sep="\n",
    )
    log_hparams(given, {f"speed_up/{name}": ratio for name, ratio in table["speed_up"].items()}, echo=False)
    table.to_csv(given.out / "gpu_speed.csv", index=False)
    return int(not (table["graphs"] & (table["engine"] == "cuda")).all())


if __name__ == "__main__":
    sys.exit(main())
