"""Whether the default method needs its optional moves. It never drops one.

A warm-up asks once, and the draws at one resolution are asked before the next begins.
"""

import torch

from torchlsdem.adaptation.chains import WINDOW, Chains, Findings, Moment
from torchlsdem.moves.first_states import of_first_states
from torchlsdem.moves.path import BLOCK, PathMove
from torchlsdem.moves.sweep import Sweep
from torchlsdem.paths.guided import can_be_guided

SLOW_PCN_STEP = 0.7  # a pCN step size under which a subject's path changes slowly
SLOW_SHARE = 0.1  # of the long subjects: if more have such a step size, paths move in short blocks too
HELD_BACK = 0.45  # the autocorrelation of a parameter that counts as slow
# The second round adds little on average. It shortens the rare long stays at a large power, which set the
# time to a verdict.
MOST_ROUNDS = 2


def add_needed_moves(chains: Chains, moment: Moment) -> Chains:
    return moment.with_findings(chains, needed_moves(chains, moment.sweep_for(chains.findings)))


def needed_moves(chains: Chains, sweep: Sweep) -> Findings:
    """The findings so far, with what the chains' history adds to them."""
    found, history, target = chains.findings, chains.history, sweep.target
    whole = sweep.of_kind(PathMove, lambda move: move.longest is None)
    if not whole or history.seen < WINDOW / 2:
        return found
    traits, (name,) = target.node_model.scheme.traits, whole
    mean, square, jumps = (
        torch.as_tensor(total).mean(0) / history.seen
        for total in (history.sums, history.squares, history.jumps)
    )
    is_held_back = 1 - jumps / (2 * (square - mean.square())) > HELD_BACK
    of_first = is_held_back[target.space.index(of_first_states(target))]
    are_few = sum(target.shard.poll(target.subjects)) < len(of_first)
    first = found.slow_first_states or (are_few and bool(of_first.any()))
    # For a linear equation the whitened move is on the marginal posterior already.
    is_nonlinear = not (traits.linear_drift and traits.steady_noise)
    is_slow = is_nonlinear and bool(is_held_back[target.space.index(sweep.drift)].any())
    is_long_lane = target.lanes.data.real.sum(1, True) > 2 * BLOCK * 2 ** (target.grid.resolution - 1)
    has_small_step = chains.tunings[name].step_sizes[0] < SLOW_PCN_STEP
    excess = ((has_small_step.double() - SLOW_SHARE) * is_long_lane).sum()
    is_stuck = sum(target.shard.poll(float(excess))) > 0
    short_blocks, rounds = found.short_blocks or is_stuck, min(found.drift_rounds + is_slow, MOST_ROUNDS)
    guided = is_nonlinear and (short_blocks or rounds > 0) and can_be_guided(target.node_model)
    return target.shard.agree(
        found._replace(short_blocks=short_blocks, drift_rounds=rounds, guided=guided, slow_first_states=first)
    )
