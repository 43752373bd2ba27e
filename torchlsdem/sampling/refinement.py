"""From one resolution's sampler to the next's: each step is halved, and what was learned carries over."""

import torch

from torchlsdem.adaptation.chains import Chains, Findings
from torchlsdem.adaptation.feasible import inside
from torchlsdem.engine.trees import mapped
from torchlsdem.sampling.sampler import Sampler

KEPT_EXPERIENCE = 100  # how many runs a tuning counts for at the next resolution


@torch.no_grad()
def refined(coarse: Sampler, findings: Findings | None = None) -> Sampler:
    """The coarse one can go on, but without the cross-resolution move."""
    target, old = coarse.target, coarse.chains
    fine = Sampler(
        target.node_model,
        coarse.settings,
        coarse.resolution + 1,
        coarse.in_drift,
        coarse.shard,
        filters=coarse.filters,
    )
    unpadded = old.state._replace(path=target.to_nodes(old.state.path))
    state = fine.cross.refine(unpadded, fine.rng)
    straight = fine.target.from_nodes(fine.cross.interpolate(unpadded.path))
    state = state._replace(path=inside(fine.target, state.path, straight))
    reference = mapped(
        lambda part: fine.cross.interpolate(target.to_nodes(part)), old.approximation.reference
    )
    approximation = old.approximation._replace(reference=reference.from_nodes(fine.target))

    tunings = {name: move.refined(old.tunings[name]) for name, move in coarse.current_sweep.moves.items()}
    updates = {name: min(count, KEPT_EXPERIENCE) for name, count in old.updates.items()}
    chains = Chains(
        state, approximation, findings or old.findings, tunings, updates=updates, outweighed=old.outweighed
    )
    fine.begin(chains, coarse.hand_over_pool())
    return fine
