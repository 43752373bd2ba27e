"""Which subjects a process samples, and on what engine."""

from dataclasses import replace

import torch

from torchlsdem.engine.capacity import available_threads
from torchlsdem.engine.devices import choose_device
from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.ranks import ALONE, Shard
from torchlsdem.errors import InputError
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.schemes import Scheme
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
    if shard.ranks > 1:
        scheme = replace(scheme, problem=scheme.problem.of_subjects(own_subjects(scheme, shard)))
    device = choose_device(settings.device, shard)
    engine = Engine(device, settings.compile is not False, settings.threads or available_threads())
    return NodeModel(Evaluator(scheme.problem, device, getattr(torch, settings.dtype)), scheme, engine)
