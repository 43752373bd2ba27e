"""A chain that is left behind in warm-up starts again from another chain's state.

Chains share a metric once they have had time to meet. Where one is still far out, that metric suits it so
badly that it rejects everything, and never arrives. The force tells such a chain from one that has settled on
another solution, which must stay where it is: in the metric's units, the squared force near any mode is about
the number of coordinates.
"""

import torch
from torch import Tensor

from torchlsdem.adaptation.chains import Chains, Moment
from torchlsdem.engine.trees import mapped
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.sweep import Sweep
from torchlsdem.moves.whitened import WhitenedMove

FAR = 25.0  # the squared force for each coordinate
STALLED = 0.01  # a chain's squared jumps over the liveliest's, in most coordinates
REJECTED = 1e-3  # a probability of acceptance


def restart_far_chains(chains: Chains, moment: Moment) -> Chains:
    """Judged from the last whitened move, once the chains share its metric."""
    sweep = moment.sweep_for(chains.findings)
    for name in sweep.of_kind(WhitenedMove, lambda move: move.goals.pooled):
        if isinstance(report := chains.reports.get(name), Trajectory):
            metric = chains.tunings[name].integrator.metric
            has_arrived = metric.white_forces(report.forces[:, :1]).square().mean((1, 2)) < FAR
            chains = _restarted_from(
                chains, sweep, ~has_arrived & (report.probability < REJECTED), has_arrived
            )
    return chains


def restart_stalled_chains(chains: Chains, sweep: Sweep) -> Chains:
    """While each chain has a metric of its own, one that is far out shrinks it and so barely moves."""
    jumps = torch.as_tensor(chains.history.jumps)
    is_stalled = (jumps / jumps.amax(0)).nanquantile(0.5, 1) < STALLED
    return _restarted_from(chains, sweep, is_stalled, ~is_stalled)


def _restarted_from(chains: Chains, sweep: Sweep, is_behind: Tensor, is_source: Tensor) -> Chains:
    """The very same `chains` if none is restarted."""
    behind, sources = sweep.target.shard.agree(
        [each.nonzero()[:, 0].tolist() for each in (is_behind, is_source)]
    )
    if not (behind and sources):
        return chains
    return restarted(chains, behind, [sources[k % len(sources)] for k in range(len(behind))])


def restarted(chains: Chains, behind: list[int], sources: list[int]) -> Chains:
    """Each of those chains takes its source's state, and all that it has learned."""

    def copied(by_chain: Tensor) -> Tensor:
        by_chain = by_chain.clone(memory_format=torch.preserve_format)
        by_chain[behind] = by_chain[sources]
        return by_chain

    state, approximation, tunings = mapped(copied, (chains.state, chains.approximation, chains.tunings))
    return chains._replace(state=state, approximation=approximation, tunings=tunings)
