"""A chain that is left behind in warm-up starts again from another chain's state.

Chains share a metric once they have had time to meet. Where one is still far out, that metric suits it so
badly that it rejects everything, and never arrives. The force tells such a chain from one that has settled on
another solution, which must stay where it is: in the metric's units, the squared force near any mode is about
the number of coordinates.
"""

import torch
from torch import Tensor

from torchlsdem.engine.trees import mapped
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.whitened import WhitenedMove
from torchlsdem.sampling.sampler import Sampler

FAR = 25.0  # the squared force for each coordinate
STALLED = 0.01  # a chain's squared jumps over the liveliest's, in most coordinates
REJECTED = 1e-3  # a probability of acceptance


def restart_stragglers(sampler: Sampler) -> None:
    """Judged from the last whitened move."""
    move, report = sampler.moves.get("whitened"), sampler.reports.get("whitened")
    if not (isinstance(move, WhitenedMove) and isinstance(report, Trajectory) and move.goals.pooled):
        return
    force = (report.forces[:, :1] @ sampler.tunings["whitened"].integrator.root).square().mean((1, 2))
    is_behind = ~(force < FAR) & (report.probability < REJECTED)
    chains = [flags.nonzero()[:, 0].tolist() for flags in (is_behind, force < FAR)]
    behind, arrived = sampler.shard.agree(chains)
    if behind and arrived:
        restart(sampler, behind, [arrived[k % len(arrived)] for k in range(len(behind))])


def restart_stalled(sampler: Sampler) -> bool:
    """While each chain has a metric of its own, one that is far out shrinks it and so barely moves.
    Says whether there was such a chain."""
    jumps = torch.as_tensor(sampler.review.sums[2])
    is_stalled = (jumps / jumps.amax(0)).nanquantile(0.5, 1) < STALLED
    stalled, moving = sampler.shard.agree(
        [flags.nonzero()[:, 0].tolist() for flags in (is_stalled, ~is_stalled)]
    )
    if moving:
        restart(sampler, stalled, [moving[k % len(moving)] for k in range(len(stalled))])
    return bool(stalled)


def restart(sampler: Sampler, behind: list[int], sources: list[int]) -> None:
    """Each of those chains takes its source's state, and all that it has learned."""

    def restarted(by_chain: Tensor) -> Tensor:
        by_chain = by_chain.clone(memory_format=torch.preserve_format)
        by_chain[behind] = by_chain[sources]
        return by_chain

    sampler.state, sampler.approximation, sampler.tunings = mapped(
        restarted, (sampler.state, sampler.approximation, sampler.tunings)
    )
