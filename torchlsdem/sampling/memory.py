"""A forecast of the memory that sampling needs, from sizes alone."""

import torch

from torchlsdem.engine.capacity import available_memory
from torchlsdem.engine.padding import padded_lanes
from torchlsdem.errors import InputError
from torchlsdem.model.networks import NetworkSize
from torchlsdem.model.problem import Problem
from torchlsdem.paths.grid import Gaps
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.sampling.settings import Settings

# Numbers that are alive at once for each node: of each chain and entry of a covariance, and of the data that
# all chains share. These and the rest are fitted to measured peaks.
PER_CHAIN = {"surrogate": 30, "filter": 8, "torch": 240}
SHARED = {"auto": 80, "paper": 200}
# Bytes for each row of the data, to record the paths' bands: for its times, and for each state and indicator.
BANDS, BANDS_EACH = 200, 120
# A CUDA graph has a pool of its own, and copies of its arguments and results. This one is not measured.
WITH_GRAPHS = 3
MATRICES = 6  # in the random effects, of each subject and chain

# For each node of each chain, and each of a network's evaluations there: the numbers that plain torch keeps
# for each of its units. A loop keeps none, but adds up each lane's gradient in the weights on its own.
BY_UNIT, BY_WEIGHT_AND_LANE = 8, 24
BY_WEIGHT = 30_000  # bytes for each weight and chain: its metric, its trajectories and its first draws
BY_FROZEN_WEIGHT = 6000  # bytes, for compiling
USUAL_TRAINING = 2**29  # bytes for the nodes that training works on at once


def compiles_loops(problem: Problem, settings: Settings, on_gpu: bool) -> bool:
    """A GPU's thread has no room for a wide layer, which torch multiplies for all nodes at once."""
    if settings.compile == "auto":
        return not (on_gpu and NetworkSize.of(problem).is_wide)
    return settings.compile


def _by_node(problem: Problem, settings: Settings, kind: str) -> int:
    """Bytes for each node of each chain."""
    q, units = len(problem.factors), NetworkSize.of(problem).units
    numbers = PER_CHAIN[kind] * q * (q + 1) // 2 + (kind == "torch") * BY_UNIT * 2 * q * units
    return numbers * (8 if settings.dtype == "float64" else 4)


def nodes_at_once(node_model: NodeModel, settings: Settings) -> int:
    """For training, which takes a large batch in parts. It refuses a subject that would not fit alone."""
    scheme, weights = (
        node_model.scheme,
        sum(weight.start.numel() for weight in node_model.scheme.problem.weights),
    )
    nodes, has_loops = scheme.gaps().nodes_by_subject(), node_model.engine.backend.has_loops
    each = _by_node(scheme.problem, settings, "surrogate" if has_loops else "torch")
    each += int(has_loops * BY_WEIGHT_AND_LANE * weights / nodes.mean())
    fixed = nodes.sum() * SHARED["auto"] * 8 + BY_FROZEN_WEIGHT * NetworkSize.of(scheme.problem).weights
    limit = (
        available_memory(node_model.evaluator.device)
        if settings.max_memory is None
        else settings.max_memory * 2**30
    )
    if (needed := fixed + each * nodes.max()) > limit:
        raise InputError(
            f"Training needs about {needed / 2**30:.3g} GiB. The limit is {limit / 2**30:.3g} GiB. Use a "
            "longer `step` or a smaller network, or raise `max_memory`."
        )
    return int(min((limit - fixed) / 2, USUAL_TRAINING) // each)


def memory_needed(
    steps: int, problem: Problem, settings: Settings, filters: bool, on_gpu: bool = False
) -> int:
    """In bytes, beyond those of the program itself and its compiled code."""
    q, subjects, (rows, indicators) = len(problem.factors), len(problem.panel.ids), problem.y.shape
    kind = "filter" if filters else "surrogate"
    kind = kind if compiles_loops(problem, settings, on_gpu) else "torch"
    per_chain = _by_node(problem, settings, kind) * (WITH_GRAPHS if on_gpu and kind != "torch" else 1)
    shared = SHARED[settings.method] * (8 if settings.dtype == "float64" else 4)
    paths = (steps + subjects) * (settings.chains * per_chain + shared)
    weights = sum(weight.start.numel() for weight in problem.weights)
    by_weight = BY_WEIGHT + (kind != "torch") * BY_WEIGHT_AND_LANE * padded_lanes(subjects)
    paths += weights * settings.chains * by_weight + BY_FROZEN_WEIGHT * NetworkSize.of(problem).weights
    effects = subjects * settings.chains * MATRICES * 8 * len(problem.effects) ** 2
    return int(paths + effects + rows * (BANDS + BANDS_EACH * (q + indicators)))


def check_memory(
    gaps: Gaps, resolution: int, problem: Problem, settings: Settings, filters: bool, device: torch.device
) -> None:
    steps, on_gpu = int(gaps.count(resolution).sum()), device.type == "cuda"
    needed = memory_needed(steps, problem, settings, filters, on_gpu)
    needs = f"Resolution {resolution} has {steps:,} steps, and with {settings.chains} chains needs about"
    needs, changes = (
        f"{needs} {needed / 2**30:.3g} GiB.",
        "a longer `step`, fewer `resolutions` or fewer `chains`",
    )
    changes += ', or sampled = "last_layer"' * (NetworkSize.of(problem).is_wide and not problem.held)
    if on_gpu and needed > (free := available_memory(device)):
        raise InputError(
            f"{needs} The GPU has {free / 2**30:.3g} GiB free. Use {changes}, spread the subjects over "
            'several GPUs with torchrun, or set device = "cpu".'
        )
    limit = available_memory(device) if settings.max_memory is None else settings.max_memory * 2**30
    if needed > limit:
        raise InputError(
            f"{needs} The limit is {limit / 2**30:.3g} GiB. Use {changes}, or raise `max_memory`."
        )
