"""The suite's kernels and the plain cohort's launches, in processes that each have a simulated GPU."""

import math
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
import simulated_gpu

from gpu_checks.assembling import ARCHITECTURES, Assembled, assembled
from gpu_checks.iterations import iterations

MOST_LAUNCHES = 250
# Bytes that a kernel may spill, by the model's states, with a network as one more. From two on, what a
# gradient keeps of one row is more than a thread's 255 registers hold.
MOST_SPILLED = {1: 0, 2: 2048, 3: 3072}
MOST_WORKERS = 8


def _row(found: Assembled) -> dict[str, object]:
    row = {"model": found.model, "states": found.states, "kernels": len(found.usages)}
    row |= {
        f"registers_{each}": max(usage[each].registers for usage in found.usages) for each in ARCHITECTURES
    }
    spilled = [max(each.spilled for each in usage.values()) for usage in found.usages]
    local = max(each.local for usage in found.usages for each in usage.values())
    return row | {"spilling": sum(map(bool, spilled)), "spilled_bytes": max(spilled), "local_bytes": local}


def check(names: list[str], workers: int) -> tuple[dict[str, bool], str]:
    """Prints two tables. Gives which checks passed, and a sentence on the launches."""
    workers, context = min(workers, MOST_WORKERS), multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as known,
        ProcessPoolExecutor(workers, context, simulated_gpu.install) as pool,
    ):
        counted = pool.map(iterations, ["plain_paper", "plain"])
        models = list(pool.map(partial(assembled, known=Path(known)), names[::-1]))[
            ::-1
        ]  # The last are slowest.
        launches = pd.DataFrame([each for part in counted for each in part])
    kernels = pd.DataFrame(map(_row, models))
    print(
        "\nThe most of any kernel, from ptxas. `spilling` counts kernels.",
        kernels.to_string(index=False),
        sep="\n",
    )
    print(
        "\nAn iteration on the plain cohort",
        launches.to_string(index=False, float_format="{:g}".format),
        sep="\n",
    )
    for found in models:
        for fault in found.faults:
            print(f"{found.model}: {fault}")
    bounds = [MOST_SPILLED.get(found.states + found.has_network, math.inf) for found in models]
    most = launches.groupby("method")["launches"].max().map(math.ceil)
    passed = {
        "every kernel equals plain torch, and runs in a graph": not any(found.faults for found in models),
        "spills are within their bounds": not (kernels["spilled_bytes"] > bounds).any(),
        f"launches are at most {MOST_LAUNCHES}": most.max() <= MOST_LAUNCHES,
        "an iteration is one graph, and waits for nothing": launches.eval(
            "graphs == 1 and transfers == 0"
        ).all(),
    }
    by_method = f"{most['paper']} for the paper's method and {most['auto']} for the default"
    return passed, f"An iteration is at most {most.max()} launches: {by_method}."
