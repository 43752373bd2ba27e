"""A sampler as tensors and plain values, each under its name, for a checkpoint, and back.

Paths lose their padding. The names are those of the fields of `Chains` and its parts, which are therefore
part of the saved format.
"""

from typing import Any

from torchlsdem.adaptation.chains import Chains, Findings, History, Outweighed
from torchlsdem.adaptation.feasible import reference_at
from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.engine.trees import mapped, plain, rebuilt
from torchlsdem.moves.move import Approximation
from torchlsdem.paths.guided import can_be_guided
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.population import EffectsLikelihood
from torchlsdem.paths.surrogate import Reference
from torchlsdem.paths.target import State, Target
from torchlsdem.sampling.pool import Pool
from torchlsdem.sampling.sampler import Sampler
from torchlsdem.sampling.settings import Settings
from torchlsdem.transforms.shear import SlowDirection


def snapshot(sampler: Sampler) -> dict[str, Any]:
    to_nodes, (state, approximation, *_) = sampler.target.to_nodes, sampler.chains
    unpadded = sampler.chains._replace(
        state=state._replace(path=to_nodes(state.path)),
        approximation=approximation._replace(reference=mapped(to_nodes, approximation.reference)),
    )
    return {
        "resolution": sampler.resolution,
        "in_drift": sorted(sampler.in_drift),
        "filters": sampler.filters,
        "warmup": sampler.warmup,
        "chains": {name: plain(part) for name, part in unpadded._asdict().items() if name != "reports"},
        "source": plain(vars(sampler.source)),
        "pool": plain(vars(sampler.pool)),
        "generator": {"device": sampler.device.type, "state": sampler.rng.generator.get_state()},
    }


def restored(
    node_model: NodeModel, settings: Settings, saved: dict[str, Any], shard: Shard = ALONE
) -> Sampler:
    """If its chains have only their `state`, the sampler starts untuned from that."""
    sampler = Sampler(
        node_model,
        settings,
        saved["resolution"],
        frozenset(saved["in_drift"]),
        shard,
        filters=saved.get("filters", False),
    )
    moved = mapped(lambda tensor: tensor.to(sampler.device), saved)
    source, pool = (
        Pool(**each | {"states": [State(**state) for state in each["states"]]})
        for each in (moved["source"], moved["pool"])
    )
    sampler.begin(_chains(sampler.target, moved["chains"]), source)
    if tunings := moved["chains"].get("tunings"):  # The first ones give them their types.
        tunings = rebuilt(sampler.chains.tunings, tunings)
        sampler.begin(sampler.chains._replace(tunings=tunings, updates=moved["chains"]["updates"]))
    sampler.resume(saved["warmup"], pool, (saved["generator"]["device"], saved["generator"]["state"]))
    return sampler


def saved_state(target: Target, chains: dict[str, Any]) -> State:
    state = State(**chains["state"])
    return state._replace(path=target.from_nodes(state.path))


def _chains(target: Target, saved: dict[str, Any]) -> Chains:
    flat = EffectsLikelihood.flat(state := saved_state(target, saved))
    if (known := saved.get("approximation")) is None:
        return Chains(state, Approximation(reference_at(target, state.path), flat, state.theta))
    reference = Reference(**known["reference"]).from_nodes(target)
    findings = Findings(**saved["findings"])
    findings = findings._replace(
        slow_direction=findings.slow_direction and SlowDirection(**saved["findings"]["slow_direction"]),
        guided=findings.guided and can_be_guided(target.node_model),  # It may resume on another device.
    )
    typed: dict[str, Any] = {
        "state": state,
        "approximation": Approximation(reference, flat._replace(**known["effects"]), known["theta"]),
        "findings": findings,
        "tunings": {},  # Their types come from the moves.
        "history": History(**saved["history"]),
        "outweighed": tuple(Outweighed(**each) for each in saved["outweighed"]),
    }
    return Chains(**saved | typed)
