"""A warm-up iteration: each move runs and is adapted, and the default method learns its approximation."""

import torch
from torch import Tensor

from torchlsdem.moves.move import Approximation, Progress
from torchlsdem.sampling.approximation import PROBES, follow_effects, follow_paths, probe
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.review import WATCHED
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.search import SETTLED, advance_search
from torchlsdem.sampling.stragglers import restart_stragglers
from torchlsdem.sampling.sweep import OptionalMoves, in_order

# Stragglers are looked for from so many iterations on, and up to this share of warm-up. That leaves two
# chains time to part after they start from one state.
FIRST_LOOK, BETWEEN_LOOKS, LAST_LOOK = 40, 10, 0.7
TO_PART = 45  # iterations, which are time enough in a longer warm-up too


@torch.no_grad()
def warm(sampler: Sampler, iteration: int) -> dict[str, Tensor]:
    """As `Sampler.sweep`."""
    share = (iteration + 1) / sampler.warmup
    acceptance = sampler.cross_resolution(iteration) or _run_and_adapt(sampler, share)
    if sampler.settings.method == "auto":
        _learn(sampler, iteration, share)
        has_time = share < LAST_LOOK or sampler.warmup - iteration > TO_PART
        if iteration >= FIRST_LOOK and iteration % BETWEEN_LOOKS == 0 and has_time:
            restart_stragglers(sampler)
        _review(sampler, iteration)
        advance_search(sampler, iteration)
    return acceptance


def tune(sampler: Sampler, iterations: int) -> None:
    """A warm-up of its own, outside the run's count of iterations."""
    warmup, source = sampler.warmup, sampler.source
    sampler.warmup, sampler.source = iterations, Pool()
    for iteration in range(iterations):
        warm(sampler, iteration)
    sampler.warmup, sampler.source = warmup, source


def moves_needed(sampler: Sampler) -> OptionalMoves:
    """Judged from the iterations that the sampler's review has watched."""
    if sampler.settings.method == "paper":
        return OptionalMoves()
    return sampler.shard.agree(sampler.review.needed(sampler.context, sampler.tunings["whole_path"]))


def _run_and_adapt(sampler: Sampler, share: float) -> dict[str, Tensor]:
    acceptance = {}
    for name in in_order(sampler.moves, sampler.context):
        report, progress = sampler.apply(name), _progress(sampler, name, share)
        sampler.tunings[name] = sampler.moves[name].adapt(sampler.tunings[name], report, progress)
        acceptance[name] = report.acceptance
    return acceptance


def _learn(sampler: Sampler, iteration: int, share: float) -> None:
    target, state, (reference, effects, _) = sampler.target, sampler.state, sampler.approximation
    if sampler.context.learns_effects and iteration % max(2, sampler.warmup // PROBES) == 0:
        seen = probe(target, sampler.context.population, state, sampler.approximation)
        effects = follow_effects(effects, seen, _progress(sampler, "probe", share))
    reference = follow_paths(target, reference, state.path, _progress(sampler, "reference", share))
    sampler.approximation = Approximation(reference, effects, state.theta)


def _review(sampler: Sampler, iteration: int) -> None:
    opens, closes = (share * sampler.warmup for share in WATCHED)
    is_early = iteration < (SETTLED if sampler.context.optional.search else opens)
    sampler.review = sampler.review.after(sampler.state.theta, restart=is_early)
    if iteration == int(closes) and (needed := moves_needed(sampler)) != sampler.context.optional:
        sampler.begin(sampler.state, sampler.approximation, needed)


def _progress(sampler: Sampler, name: str, share: float) -> Progress:
    sampler.counts[name] += 1
    return Progress(sampler.counts[name], share)
