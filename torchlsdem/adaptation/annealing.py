"""Which of two solutions is the more probable, by annealed importance sampling (Neal 2001).

Chain i has a centre m_i and a root R_i of its metric. Its θ is dragged to the like place in chain j's:

    θ* = m_j + R_j R_i⁻¹ (θ − m_i)

It goes in small steps with the noise fixed, and between two the paths and effects move at the θ of the
moment. The *work* W is the sum of the steps' changes in log density, plus log (det R_j / det R_i). The mean
of e^W is the posterior mass of the region that i's solution is carried to, over its own. The poorer the
centres, roots and steps, the further the mean of a few drags falls short of the odds, as a rule. So it serves
as a lower bound, and the drags from j to i as an upper one. The log odds are taken to lie midway.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlsdem.adaptation.chains import Chains, Interrupted, Moment
from torchlsdem.engine.algebra import log_det, matvec
from torchlsdem.engine.randomness import Randomness
from torchlsdem.moves.filtered import FilteredEffectsMove
from torchlsdem.moves.path import PathMove
from torchlsdem.moves.sweep import Sweep
from torchlsdem.moves.whitened import WhitenedEffectsMove, WhitenedMove

DECISIVE = math.log(20)  # log odds
WIDEST = 3 * DECISIVE  # the most that the gap between the bounds counts for
WORTH_WEIGHING = 100.0  # the squared distance between two centres, in the metric of either
# The distance between two chains' means, over the sum of their SDs: in any parameter of the readings, and in
# the matrix that says which indicators a factor follows.
DISAGREE, FOLLOW_OTHERS = 1.5, 3.0
DRAGS = 6  # Fewer do where the lower bound is overwhelming.
ANNEALING_STEPS = 32  # in one drag


class Solutions(NamedTuple):
    """One for each chain."""

    coordinates: Tensor  # of θ: those that are dragged
    centres: Tensor  # [chain, coordinate]
    whitening: Tensor  # R⁻¹, [chain, coordinate, coordinate]
    follows_others: Tensor  # [chain, chain]: whether their factors follow different indicators

    @classmethod
    def of(cls, chains: Chains, sweep: Sweep) -> "Solutions":
        """The readings' parameters stay behind if the chains agree on them, since their centres add noise."""
        target, space, ((name, move),) = sweep.target, sweep.target.space, sweep.of_kind(WhitenedMove).items()
        mean, sd = chains.history.moments()
        separation = (mean - mean[:, None]).abs() / (sd + sd[:, None])
        of_readings = space.positions(target.evaluator.names("measurement").__contains__)
        agree = target.shard.agree(not (separation[..., space.index(of_readings)] > DISAGREE).any())
        positions = move.positions - move.population.means - (of_readings if agree else frozenset())
        inverse = chains.tunings[name].integrator.metric.whitening()[..., move.places_of(positions)]
        whitening, index = torch.linalg.cholesky_ex(inverse.mT @ inverse).L.mT, space.index(positions)
        of_matrix = {k for k in of_readings if len(space.cells[k][0].declaration.shape) == 2}
        follows_others = (separation[..., space.index(of_matrix)] > FOLLOW_OTHERS).any(2)
        return cls(index, *target.shard.decide(mean[:, index], whitening, follows_others))

    def of_chains(self, chains: list[int]) -> "Solutions":
        follows_others = self.follows_others[chains][:, chains]
        return Solutions(self.coordinates, self.centres[chains], self.whitening[chains], follows_others)


def weigh_pairs(chains: Chains, moment: Moment, rivals: list[int]) -> tuple[Chains, dict[int, float], bool]:
    """The chains after the sweeps between drags, those whose rival's solution is decisively more probable
    with the log odds, and whether any pair is left in doubt. A chain is its rival's rival."""
    sweep = moment.sweep_for(chains.findings)
    shard, solutions = sweep.target.shard, Solutions.of(chains, sweep)
    theirs, works = solutions.of_chains(rivals), []
    distances = matvec(solutions.whitening, theirs.centres - solutions.centres).square().sum(1)
    is_open = torch.maximum(distances, distances[rivals]) > WORTH_WEIGHING
    # Factors that can follow either of two clusters call for another model, which the verdict will offer.
    is_open &= ~solutions.follows_others[:, rivals].diagonal()
    has_lost, losing_odds = torch.zeros_like(is_open), torch.zeros_like(distances)
    for _ in range(DRAGS):
        if not shard.agree(bool(is_open.any())):
            break
        if any(shard.poll(moment.is_stopped())):
            raise Interrupted
        works.append(work(chains, sweep, moment.rng, solutions, theirs))
        lower = torch.stack(works).logsumexp(0) - math.log(len(works))
        upper = -lower[rivals]
        log_odds = lower + (upper - lower).clamp(max=WIDEST) / 2
        losing_odds = torch.where(has_lost, losing_odds, log_odds)
        has_lost |= is_open & (log_odds > DECISIVE if len(works) == DRAGS else lower > WIDEST)
        is_even = (lower > -DECISIVE) & (upper < DECISIVE)
        is_open &= ~(has_lost | has_lost[rivals] | is_even)
        for name in sweep.moves:
            chains = chains.moved(sweep, name, moment.rng)
    losers = {chain: float(losing_odds[chain]) for chain in has_lost.nonzero()[:, 0].tolist()}
    return chains, *shard.agree((losers, bool(is_open.any())))


def work(
    chains: Chains,
    sweep: Sweep,
    rng: Randomness,
    own: Solutions,
    theirs: Solutions,
    steps: int = ANNEALING_STEPS,
) -> Tensor:
    """[chain]: W for one drag."""
    start, target, index, (move,) = (
        chains.state,
        sweep.target,
        own.coordinates,
        sweep.of_kind(WhitenedMove).values(),
    )
    at_fixed_theta = [
        *sweep.of_kind(PathMove),
        *sweep.of_kind(WhitenedEffectsMove),
        *sweep.of_kind(FilteredEffectsMove),
    ]
    white = matvec(own.whitening, start.theta[:, index] - own.centres)
    offset = torch.linalg.solve_triangular(theirs.whitening, white[..., None], upper=True)[..., 0]
    end = start.theta.index_copy(1, index, theirs.centres + offset)
    is_allowed = target.space.log_prior(end).isfinite()
    stride = torch.where(is_allowed[:, None], end - start.theta, 0) / steps
    total = log_det(own.whitening) - log_det(theirs.whitening)
    for _ in range(steps):
        coordinates = move.about(chains.state, chains.approximation)
        before = coordinates.at(chains.state.theta)
        after = coordinates.at(chains.state.theta + stride, before.held)
        total = total + target.total(move.log_posterior(after) - move.log_posterior(before))[0]
        chains = chains._replace(state=after.state)
        for name in at_fixed_theta:
            chains = chains.moved(sweep, name, rng)
    return torch.where(is_allowed & total.isfinite(), total, -torch.inf)
