"""Whether the class that a run is opened with is the equation that was fitted.

A run stores no code, and a class's name shows neither an edit nor an argument. So the run keeps what the
methods gave at some probes, with all that they were given there. An older run has only the density of the
state in its checkpoint.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torchlsdem.engine.kernels import Engine
from torchlsdem.engine.ranks import ALONE
from torchlsdem.errors import InputError, warn
from torchlsdem.model.dynamics.equation import Equation
from torchlsdem.model.dynamics.sde import Dynamics
from torchlsdem.model.evaluation import Evaluator
from torchlsdem.model.own_code import own_parts
from torchlsdem.model.own_measurement import PREFIX
from torchlsdem.model.probes import CPU, Probe, disagree, methods_of
from torchlsdem.model.problem import Problem
from torchlsdem.paths.node_model import NodeModel
from torchlsdem.paths.schemes import Scheme
from torchlsdem.paths.target import Target
from torchlsdem.runs.checkpoint import read_checkpoint
from torchlsdem.runs.resume import is_saved_density, saved_settings, state_of
from torchlsdem.sampling.snapshots import saved_state

EQUATION = "equation"  # the record's name
SIZE, REACH = (3, 17, 19), 3.0
GIVEN = ("parameters", "inputs", "weights")
PREFIXES = {"dynamics": "", "measurement": PREFIX}  # of their entries in the record
CONSTRUCTED = {"dynamics": "constructed_with", "measurement": "measurement_constructed_with"}

Record = dict[str, np.ndarray]


@torch.no_grad()
def record_of(problem: Problem) -> Record:
    """Empty if the user's code fails at a probe, which must not cost them a finished run."""
    with suppress(Exception):
        record: Record = {}
        for part in problem.parts:
            equation, x, *_ = Probe.of(Evaluator(problem, CPU, torch.float64), REACH, SIZE, part)
            given = {f"{kind}.{k}": each for kind in GIVEN for k, each in getattr(equation, kind).items()}
            found = given | {"states": x} | _results(problem, part, equation, x)
            record |= {PREFIXES[part] + name: tensor.contiguous().numpy() for name, tensor in found.items()}
        return record
    return {}


@torch.no_grad()
def change_from(record: Record, problem: Problem) -> str:
    """The method of the dynamics or the measurement that is not as recorded. Empty if there is none."""
    evaluator = Evaluator(problem, CPU, torch.float64)
    for part in problem.parts:
        saved = _under(PREFIXES[part], {name: torch.tensor(array) for name, array in record.items()})
        module = cast(Dynamics, getattr(evaluator, part))
        equation = Equation(module, evaluator.domain, *(_under(f"{kind}.", saved) for kind in GIVEN))
        found = _results(problem, part, equation, saved["states"])
        for key in [*found, *(key for key in saved if key.startswith("result."))]:
            with suppress(KeyError, RuntimeError):  # A result may be missing, or have another shape.
                if not disagree(*torch.broadcast_tensors(found[key], saved[key])):
                    continue
            return key.split(".")[1]
    return ""


def _under(prefix: str, tensors: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    return {key.removeprefix(prefix): each for key, each in tensors.items() if key.startswith(prefix)}


def _results(problem: Problem, part: str, equation: Equation, x: torch.Tensor) -> dict[str, torch.Tensor]:
    methods = methods_of(problem, part)
    if part == "dynamics":
        methods["domain"] = lambda equation, x: (equation.domain.contains(x).double(),)
        daytime = json.dumps(problem.dynamics.daytime, sort_keys=True, default=dict).encode()
        methods["daytime"] = lambda *_: (torch.tensor(list(daytime), dtype=torch.float64),)
    return {
        f"result.{name}.{k}": result
        for name, method in methods.items()
        for k, result in enumerate(method(equation, x))
    }


def own_code(problem: Problem) -> tuple[dict[str, Any], dict[str, Record]]:
    """What a run keeps of a user's classes: its entries in run.json, and its record, if it has any."""
    entries = {CONSTRUCTED[part]: own._constructed_with for part, own in own_parts(problem).items()}
    return entries, {EQUATION: record} if entries and (record := record_of(problem)) else {}


@torch.no_grad()
def change_from_checkpoint(folder: Path, run: Mapping[str, Any], scheme: Scheme) -> str:
    """As `change_from`, for a run that has no record."""
    try:
        saved = read_checkpoint(folder)
    except InputError:
        saved = {}
    if "state" not in saved or saved.get("ranks", 1) > 1:
        warn(
            f"Nothing in {folder} can show that this is the equation that was fitted. Make sure that the "
            "class, and the arguments of its constructor, are as they were."
        )
        return ""
    settings = saved_settings(run)
    state = state_of(saved, scheme, ALONE)
    engine = Engine(CPU, settings.compile is not False and not scheme.traits.mistraced, quiet=True)
    node_model = NodeModel(Evaluator(scheme.problem, CPU, getattr(torch, settings.dtype)), scheme, engine)
    target = Target(node_model, scheme.gaps().grid(state["sampler"]["resolution"]))
    density = target.log_joint(saved_state(target, state["sampler"]["chains"]))
    return "" if is_saved_density(density, state) else "drift, diffusion or priors"
