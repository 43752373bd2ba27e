"""The search for both explanations of why subjects differ: levels of their own, or a very slow process.

Each can be a mode of the posterior, and chains that start alike all find the same one, be it the less
probable. So a linear model with random levels begins its warm-up with a search.

    window 1   The levels' SDs stay where they start: large in half of the chains, and tiny in the others.
    window 2   They are let go, and each chain settles, with a metric of its own.
    window 3   The chains' means show where they have settled.

Chains that have settled apart are then weighed in pairs, as in a tournament, and one that is outweighed
starts again from its rival's state. Solutions of like probability all stay, for the verdict to find.
"""

import torch
from torch import Tensor

from torchlsdem.adaptation.annealing import weigh_pairs
from torchlsdem.adaptation.chains import WINDOW, Chains, Moment, Outweighed, last_decision
from torchlsdem.adaptation.restarts import restarted
from torchlsdem.moves.whitened import WhitenedMove
from torchlsdem.paths.joint import effects_only_shift
from torchlsdem.paths.population import Population
from torchlsdem.paths.target import Target
from torchlsdem.transforms.shear import SlowDirection

SEARCHING_WARMUP = 240  # the least that has room for two weighings. A shorter warm-up has no search
MOST_STATES = 3  # With more, a window is too short for each chain to learn a metric of its own.
LARGE, TINY = 3.0, 0.02  # times an SD's usual start


def needs_search(target: Target, in_drift: frozenset[str]) -> bool:
    population = target.node_model.kernels(Population)
    has_rates = target.space.positions(in_drift.__contains__) - population.positions
    is_linear = effects_only_shift(target.node_model.scheme) and not (
        target.problem.weights or target.problem.measurement
    )
    return bool(
        is_linear and has_rates and population.level_sds and len(target.problem.factors) <= MOST_STATES
    )


def with_extreme_sds(target: Target, theta: Tensor) -> Tensor:
    sds = target.space.index(target.node_model.kernels(Population).level_sds)
    factors = theta.new_tensor([LARGE, TINY] * len(theta))[: len(theta), None]
    extreme = theta.index_copy(1, sds, theta[:, sds] * factors)
    for _ in range(20):  # The user's prior may forbid so extreme a value.
        is_allowed = target.space.log_prior(extreme).isfinite()
        extreme = torch.where(is_allowed[:, None], extreme, torch.lerp(extreme, theta, 0.3))
    return torch.where(is_allowed[:, None], extreme, theta)


def search(chains: Chains, moment: Moment) -> Chains:
    """The stage at the end of each window. It does nothing unless the chains began with a search."""
    if chains.findings.holds_level_sds:
        return _released(chains, moment)
    return _weighed(chains, moment) if chains.findings.searching and moment.done > 2 * WINDOW else chains


def _released(chains: Chains, moment: Moment) -> Chains:
    """The whitened move gains the SDs. It is tuned afresh, from the metric that it had for the rest."""
    ((name, held),) = moment.sweep_for(chains.findings).of_kind(WhitenedMove).items()
    learned = chains.tunings[name].integrator.metric
    chains = moment.with_findings(chains, chains.findings._replace(holds_level_sds=False))
    free = moment.sweep_for(chains.findings).of_kind(WhitenedMove)[name]
    tuning = chains.tunings[name]
    metric = tuning.integrator.metric.with_block(free.places_of(held.positions), learned)
    tuning = tuning._replace(integrator=tuning.integrator._replace(metric=metric))
    return chains._replace(tunings={**chains.tunings, name: tuning})


def _weighed(chains: Chains, moment: Moment) -> Chains:
    """Ends the search, unless doubt remains and a later weighing can settle it."""
    sweep = moment.sweep_for(chains.findings)
    chains, is_in_doubt = _tournament(chains, moment)
    if is_in_doubt and moment.done + WINDOW <= last_decision(moment.length):
        return chains
    slow = sweep.target.shard.agree(SlowDirection.at(sweep.target.space, chains.state.theta.mean(0)))
    return moment.with_findings(chains, chains.findings._replace(searching=False, slow_direction=slow))


def _tournament(chains: Chains, moment: Moment) -> tuple[Chains, bool]:
    """The chains after each has met the best solution, and whether any weighing was left in doubt."""
    numbers, is_in_doubt = range(len(chains.state.theta)), False
    bits = list(range(numbers[-1].bit_length()))
    # A chain with no rival in some round hears of the best solution only on the way back.
    for bit in bits if len(numbers) == 2 ** len(bits) else bits + bits[-2::-1]:
        rivals = [rival if (rival := chain ^ 2**bit) in numbers else chain for chain in numbers]
        chains, losers, is_open = weigh_pairs(chains, moment, rivals)
        centres = chains.history.moments()[0].tolist()
        left = tuple(Outweighed(centres[chain], log_odds) for chain, log_odds in losers.items())
        chains = restarted(chains, list(losers), [rivals[chain] for chain in losers])
        chains, is_in_doubt = chains._replace(outweighed=chains.outweighed + left), is_in_doubt or is_open
    return chains, is_in_doubt
