"""What an iteration on the plain cohort asks of a GPU, counted on the simulated one."""

from dataclasses import replace
from typing import NamedTuple

from simulated_gpu import GPU

from gpu_checks import models
from torchlsdem.sampling.own_subjects import node_model_for
from torchlsdem.sampling.records import recorders_for
from torchlsdem.sampling.refinement import refined
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.snapshots import restored, snapshot
from torchlsdem.sampling.stopping import FIRST_WARMUP, LATER_WARMUP

SUBJECTS, CHAINS, RESOLUTIONS = 179, 2, 3
DRAWS, COUNTED = 11, 8  # The first three set things up. The paths are recorded at every eighth.


class Iteration(NamedTuple):
    """Means over the draws of a batch, with all that is recorded of them."""

    method: str
    resolution: int
    leapfrog_steps: int
    launches: float  # of the engine's kernels and torch's, in the graph or beside it
    kernels: float  # the engine's among those
    graphs: float
    transfers: int  # to or from the host, within the batch


def iterations(name: str) -> list[Iteration]:
    """Warm-up runs on the CPU, which is far quicker than the simulation, and each sampler then moves over."""
    sampler, found = models.started(name, "cpu", SUBJECTS, chains=CHAINS, cross_probability=0.0), []
    settings = replace(sampler.settings, device="cuda")
    node_model = node_model_for(sampler.scheme, settings)
    sampler.tune(min(FIRST_WARMUP.values()))
    while True:
        found.append(_counted(restored(node_model, settings, snapshot(sampler))))
        if sampler.resolution == RESOLUTIONS:
            return found
        sampler = refined(sampler)
        sampler.tune(min(LATER_WARMUP.values()))


def _counted(sampler: Sampler) -> Iteration:
    recorders = recorders_for(sampler.problem)
    for draw in range(DRAWS):
        if draw == DRAWS - COUNTED:
            GPU.launches.clear()
            GPU.graphs = GPU.transfers = 0
        sampler.sweep(draw), sampler.draw()
        for recorder in recorders:
            recorder.record(sampler, draw)
    counts = [count / COUNTED for count in (GPU.launches.total(), GPU.launches["kernel"], GPU.graphs)]
    transfers, steps = GPU.transfers, sum(sampler.notes()["leapfrog_steps"].values())
    return Iteration(sampler.settings.method, sampler.resolution, steps, *counts, transfers)
