"""A sampler as tensors and plain values, for a checkpoint, and back. Paths lose their padding."""

from collections import Counter
from typing import Any

from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.engine.trees import mapped, plain, rebuilt
from torchlsdem.moves.bend import Bend
from torchlsdem.moves.move import Approximation
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import State
from torchlsdem.sampling.feasible import reference_at
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.review import MixingReview
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.settings import Settings
from torchlsdem.sampling.sweep import OptionalMoves


def snapshot(sampler: Sampler) -> dict[str, Any]:
    to_nodes, (reference, *rest) = sampler.target.to_nodes, sampler.approximation
    learned = mapped(to_nodes, reference), *rest, sampler.context.optional, sampler.review, sampler.tunings
    return {
        "resolution": sampler.resolution,
        "in_drift": sorted(sampler.in_drift),
        "warmup": sampler.warmup,
        "state": plain(sampler.state._replace(path=to_nodes(sampler.state.path))),
        "learned": plain(learned),
        "outweighed": sampler.outweighed,
        "counts": dict(sampler.counts),
        "pools": [vars(sampler.source), vars(sampler.pool)],
        "generator": (sampler.device.type, sampler.rng.generator.get_state()),
    }


def restored(
    node_model: NodeModel, settings: Settings, saved: dict[str, Any], shard: Shard = ALONE
) -> Sampler:
    """Without what warm-up had `learned`, the sampler starts untuned from the saved state."""
    sampler = Sampler(node_model, settings, saved["resolution"], frozenset(saved["in_drift"]), shard)
    moved, target = mapped(lambda tensor: tensor.to(sampler.device), saved), sampler.target
    state = State(*moved["state"])
    state = state._replace(path=target.from_nodes(state.path))
    if moved["learned"] is None:
        approximation = Approximation(
            reference_at(target, state.path), EffectsLikelihood.flat(state), state.theta
        )
        sampler.begin(state, approximation, OptionalMoves())
    else:
        reference, effects, theta, optional, review, tunings = moved["learned"]
        effects = [*effects, *EffectsLikelihood.flat(state)[len(effects) :]]  # An older run has no `shift`.
        approximation = Approximation(
            Reference(*reference).from_nodes(target), EffectsLikelihood(*effects), theta
        )
        optional = OptionalMoves(*optional)
        sampler.begin(state, approximation, optional._replace(bend=optional.bend and Bend(*optional.bend)))
        sampler.review, sampler.tunings = MixingReview(*review), rebuilt(sampler.tunings, tunings)
    sampler.warmup, sampler.counts = saved["warmup"], Counter(saved["counts"])
    sampler.source, sampler.pool = (Pool(**pool) for pool in moved["pools"])
    sampler.outweighed = saved.get("outweighed", [])
    sampler.rng.resume(*saved["generator"])
    return sampler
