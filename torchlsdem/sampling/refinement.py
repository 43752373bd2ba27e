"""From one resolution's sampler to the next's: each step is halved, and what was learned carries over."""

from collections import Counter

import torch

from torchlsdem.engine.trees import mapped
from torchlsdem.moves.path import PathMove
from torchlsdem.sampling.feasible import inside
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.sweep import OptionalMoves

KEPT_EXPERIENCE = 100  # how many runs a tuning counts for at the next resolution


@torch.no_grad()
def refined(coarse: Sampler, optional: OptionalMoves | None = None) -> Sampler:
    """The coarse one can go on, but without the cross-resolution move."""
    target = coarse.target
    fine = Sampler(target.node_model, coarse.settings, coarse.resolution + 1, coarse.in_drift, coarse.shard)
    fine.source, coarse.source, coarse.pool = coarse.pool, Pool(), Pool()
    fine.outweighed = coarse.outweighed
    _carry_tunings(coarse, fine)

    unpadded = coarse.state._replace(path=target.to_nodes(coarse.state.path))
    state = fine.cross.refine(unpadded, fine.rng)
    straight = fine.target.from_nodes(fine.cross.interpolate(unpadded.path))
    state = state._replace(path=inside(fine.target, state.path, straight))
    reference = mapped(
        lambda part: fine.cross.interpolate(target.to_nodes(part)), coarse.approximation.reference
    )
    approximation = coarse.approximation._replace(reference=reference.from_nodes(fine.target))
    fine.begin(state, approximation, optional or coarse.context.optional)
    if not fine.source.states:
        del fine.cross  # It holds three copies of the data.
    return fine


def _carry_tunings(coarse: Sampler, fine: Sampler) -> None:
    # A path move's blocks change with the resolution, so it is tuned afresh.
    kept = [name for name, move in coarse.moves.items() if not isinstance(move, PathMove)]
    fine.tunings = {name: coarse.tunings[name] for name in kept}
    learned = (*kept, "probe", "reference")
    fine.counts = Counter({name: min(coarse.counts[name], KEPT_EXPERIENCE) for name in learned})
    if scales := coarse.tunings.get("scales"):  # Twice the steps tell twice as much of the diffusion.
        integrator = scales.integrator._replace(root=scales.integrator.root / 2**0.5)
        fine.tunings["scales"] = scales._replace(integrator=integrator)
