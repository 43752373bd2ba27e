"""Which subjects a process samples, and on what engine."""

from dataclasses import replace

import torch

from torchlsdem.engine.capacity import available_threads
from torchlsdem.engine.devices import choose_device
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.errors import InputError, warn
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.schemes import Scheme
from torchlsdem.sampling.device_choice import device_choice
from torchlsdem.sampling.memory import compiles_loops
from torchlsdem.sampling.settings import Settings


def own_subjects(scheme: Scheme, shard: Shard) -> range:
    """A run of subjects with this rank's share of the nodes."""
    if len(nodes := scheme.gaps().nodes_by_subject()) < shard.ranks:
        raise InputError(
            f"There are {shard.ranks} processes for {len(nodes)} subject(s), and a subject cannot be "
            f"split between processes. Start at most {len(nodes)}."
        )
    return shard.share(nodes)


def node_model_for(scheme: Scheme, settings: Settings, shard: Shard = ALONE) -> NodeModel:
    """For this rank's subjects."""
    device = choose_device(device_choice(scheme, settings, shard).name, shard)
    if shard.ranks > 1:
        scheme = replace(scheme, problem=scheme.problem.of_subjects(own_subjects(scheme, shard)))
    compiles, culprit = (
        compiles_loops(scheme.problem, settings, device.type == "cuda"),
        scheme.traits.mistraced,
    )
    if compiles and culprit:
        warn(
            f"Compiled, {culprit} gives other values than it does as written, so this fit runs as plain "
            "torch: just as exact, but slower. The usual causes are a write through .data or .detach(), and "
            "a `try` that hides an error. Set compile = false to skip the attempt."
        )
    engine = Engine(device, compiles and not culprit, settings.threads or available_threads())
    return NodeModel(Evaluator(scheme.problem, device, getattr(torch, settings.dtype)), scheme, engine)
