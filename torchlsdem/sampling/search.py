"""The search for both accounts of subjects who differ: levels of their own, or a very slow process.

Each account can be a mode of the posterior, and chains that start alike all find the same one, be it the less
probable. So a linear model with random levels begins its warm-up with a search.

    held   The levels' SDs stay where they start: large in half of the chains, and tiny in the others.
    free   They are let go, and each chain learns a metric of its own.

Chains that have settled apart are then weighed in pairs, as in a tournament, and one that is outweighed
starts again from its rival's state. Solutions of like probability all stay, for the verdict to find.
"""

import torch
from torch import Tensor

from torchlsdem.moves.bend import Bend
from torchlsdem.paths.joint import effects_only_shift
from torchlsdem.paths.population import Population
from torchlsdem.paths.target import Target
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.schedule import SEARCHING_WARMUP
from torchlsdem.sampling.stragglers import restart, restart_stalled
from torchlsdem.sampling.weighing import Solutions, outweighed

RELEASE = 45  # the iteration
WEIGHINGS = (125, 155, 185)  # The later ones are for chains that were left in doubt.
SETTLED = 95  # the iteration from which a chain's mean counts toward the first
LARGE, TINY = 3.0, 0.02  # times an SD's usual start


def searches(sampler: Sampler) -> bool:
    settings, target = sampler.settings, sampler.target
    population = target.node_model.kernels(Population)
    has_time = settings.warmup is None or settings.warmup >= SEARCHING_WARMUP
    has_rates = target.space.positions(sampler.in_drift.__contains__) - population.positions
    is_shared = settings.method == "auto" and settings.chains > 1 and sampler.problem.replicates is None
    is_linear = effects_only_shift(sampler.scheme) and not sampler.problem.weights
    return bool(has_time and is_shared and is_linear and has_rates and population.level_sds)


def with_extreme_sds(target: Target, theta: Tensor) -> Tensor:
    sds = target.space.index(target.node_model.kernels(Population).level_sds)
    factors = theta.new_tensor([LARGE, TINY] * len(theta))[: len(theta), None]
    extreme = theta.index_copy(1, sds, theta[:, sds] * factors)
    for _ in range(20):  # The user's prior may forbid so extreme a value.
        is_allowed = target.space.log_prior(extreme).isfinite()
        extreme = torch.where(is_allowed[:, None], extreme, torch.lerp(extreme, theta, 0.3))
    return torch.where(is_allowed[:, None], extreme, theta)


def advance_search(sampler: Sampler, iteration: int) -> None:
    stage = sampler.context.optional.search
    assert not stage or sampler.warmup >= SEARCHING_WARMUP, "The settings must give so short a warm-up."
    if stage == "held" and iteration == RELEASE:
        _release(sampler)
    elif stage == "free" and iteration in WEIGHINGS:
        is_in_doubt = restart_stalled(sampler) or _weigh(sampler)
        sampler.review = sampler.review.after(sampler.state.theta, restart=True)
        if not is_in_doubt or iteration == WEIGHINGS[-1]:
            _enter(
                sampler, "", sampler.shard.agree(Bend.at(sampler.target.space, sampler.state.theta.mean(0)))
            )


def _release(sampler: Sampler) -> None:
    """The whitened move gains the SDs. It is tuned afresh, from the metric that it had for the rest."""
    held, root = sampler.context.whitened, sampler.tunings.pop("whitened").integrator.root
    del sampler.counts["whitened"]
    _enter(sampler, "free")
    tuning = sampler.tunings["whitened"]
    kept = sampler.target.space.index({sorted(sampler.context.whitened).index(k) for k in held})
    tuning.integrator.root[:, kept[:, None], kept] = root


def _weigh(sampler: Sampler) -> bool:
    """Whether doubt remains."""
    solutions, chains = Solutions.of(sampler), range(sampler.settings.chains)
    in_doubt, centres = [], sampler.layout(sampler.review.moments()[0]).tolist()
    bits = list(range(chains[-1].bit_length()))
    # A chain with no rival in some round hears of the best solution only on the way back.
    for bit in bits if len(chains) == 2 ** len(bits) else bits + bits[-2::-1]:
        rivals = [rival if (rival := chain ^ 2**bit) in chains else chain for chain in chains]
        losers, is_open = outweighed(sampler, solutions, rivals)
        in_doubt.append(is_open)
        sampler.outweighed += [{"centre": centres[k], "log_odds": odds} for k, odds in losers.items()]
        restart(sampler, list(losers), [rivals[chain] for chain in losers])
        heirs = [rivals[chain] if chain in losers else chain for chain in chains]
        solutions, centres = solutions.of_chains(heirs), [centres[chain] for chain in heirs]
    return any(in_doubt)


def _enter(sampler: Sampler, stage: str, bend: Bend | None = None) -> None:
    sampler.begin(
        sampler.state, sampler.approximation, sampler.context.optional._replace(search=stage, bend=bend)
    )
