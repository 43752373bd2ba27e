"""A chain that has stalled far from any mode in warm-up starts again from another chain's state.

Out there the curvature is unlike that of the other chains. With their metric the chain rejects everything,
and with one of its own it shrinks that until it only creeps. Either way it never arrives. The force tells
such a chain from one that has settled on another solution, which must stay for the verdict to find: in the
units of a sound metric, the squared force near a mode is about the number of coordinates.
"""

import torch
from torch import Tensor

from torchlsdem.adaptation.chains import Chains, Moment
from torchlsdem.engine.trees import mapped
from torchlsdem.moves.hamiltonian import Trajectory
from torchlsdem.moves.whitened import WhitenedMove

STALLED = 0.01  # a chain's expected squared jump over the chains' mean, in most coordinates
FAR = 25.0  # the squared force for each coordinate, in the metric of the chain that moves most
PATIENCE = 5  # how many more iterations it may stall in than it moves in, while it is that far


def restart_stalled_chains(chains: Chains, moment: Moment) -> Chains:
    """Judges by the whitened move, since others can move a chain's population while all else is stuck."""
    sweep = moment.sweep_for(chains.findings)
    name = next(iter(sweep.of_kind(WhitenedMove)), None)
    have_one_target = sweep.target.problem.replicates is None and not chains.findings.holds_level_sds
    if name is None or not have_one_target:
        return chains
    assert isinstance(report := chains.reports[name], Trajectory)
    jumps = (report.positions[:, -1] - report.positions[:, 0]).square().nan_to_num(0, 0)
    jumps = jumps * report.probability[:, None]
    pace = (jumps / jumps.mean(0)).nan_to_num(0).quantile(0.5, 1)
    metric = mapped(lambda part: part[pace.argmax(0, True)], chains.tunings[name].integrator.metric)
    has_arrived = metric.white_forces(report.forces[:, :1]).square().mean((1, 2)) < FAR
    stalled = torch.where(has_arrived, 0, chains.stalled + torch.where(pace < STALLED, 1, -1)).clamp(min=0)
    behind, sources = sweep.target.shard.agree(
        [each.nonzero()[:, 0].tolist() for each in (stalled >= PATIENCE, has_arrived)]
    )
    chains = chains._replace(stalled=stalled)
    return restarted(chains, behind, (sources * len(behind))[: len(behind)]) if behind and sources else chains


def restarted(chains: Chains, behind: list[int], sources: list[int]) -> Chains:
    """The chains, with each of those `behind` replaced by a copy of its source, state and tuning alike."""

    def copied(by_chain: Tensor) -> Tensor:
        by_chain = by_chain.clone(memory_format=torch.preserve_format)
        by_chain[behind] = by_chain[sources]
        return by_chain

    return mapped(copied, chains._replace(reports={}))  # type: ignore[no-any-return]
